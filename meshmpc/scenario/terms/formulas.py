"""Costs on a formula f: a stage costs ``weight f²``, ``weight |f|`` or ``weight f``."""

from pydantic import Field, model_validator

from meshmpc.scenario.affine import Affine
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import NO_METER, Hinge, PricedSignal, Scope
from meshmpc.scenario.sections import Section

SHAPES = ("square", "absolute", "linear")


class CostFormula(Section):
    """One formula, under the key that says how it is charged."""

    square: str | None = None
    absolute: str | None = None
    linear: str | None = None
    weight: Numbers = 1.0
    """A number, or a formula in the parameters. Only that of a `linear` cost may be negative."""

    @model_validator(mode="after")
    def _one_shape(self) -> "CostFormula":
        if sum(getattr(self, shape) is not None for shape in SHAPES) != 1:
            raise ValueError("needs exactly one of `square`, `absolute` and `linear`")
        return self


class FormulaKeys(Section):
    """The term for `cost.formulas`."""

    formulas: list[CostFormula] = Field(default=[], max_length=500)

    def write(self, agent: Scope) -> None:
        for index, given in enumerate(self.formulas):
            place = f"{agent.place_of('cost')}.formulas[{index}]"
            shape = next(shape for shape in SHAPES if getattr(given, shape) is not None)
            signal = agent.formula(getattr(given, shape), f"{place}.{shape}")
            weight = agent.amount(given.weight, f"{place}.weight", signed=shape == "linear")
            price, zero = Affine.of(weight), Affine.of(0.0)
            if shape == "square":
                agent.squares.append((signal, weight))
                agent.weighed_inputs.append((signal, weight))
                continue
            if shape == "linear":
                agent.products.append((signal, price, NO_METER))
            else:
                agent.kinks.append(Hinge(signal, zero, zero, price))
            agent.priced.append(PricedSignal(signal, price))
