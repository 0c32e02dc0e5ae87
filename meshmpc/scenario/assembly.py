"""From the rows that terms wrote in named signals to arrays on the stage vector."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.rows.hinges import Hinges
from meshmpc.mpc.rows.inputs import SharedLimits
from meshmpc.mpc.rows.maxima import Maxima
from meshmpc.mpc.rows.meters import Meters
from meshmpc.mpc.rows.products import Products
from meshmpc.mpc.rows.remainders import Formula, Formulas, Remainders
from meshmpc.mpc.rows.squares import Squares
from meshmpc.mpc.schedules import all_values
from meshmpc.scenario.affine import ONE, Affine, Coefficient, number
from meshmpc.scenario.columns import Columns
from meshmpc.scenario.models import Description
from meshmpc.scenario.nonlinear import Curve
from meshmpc.scenario.scope import Hinge, Scope


class Assembly:
    """One agent's terms on one layout. `outputs` are the rows on z that give its outputs."""

    def __init__(
        self, terms: Scope, columns: Columns, outputs: Array, model: Description | None = None
    ) -> None:
        """An agent's own rows need its `model`, whose formulas may have remainders too."""
        self._terms, self._columns, self._outputs, self._model = terms, columns, outputs, model

    def stage_rows(self) -> dict[str, Any]:
        """The fields of a `StageRows`."""
        terms = self._terms
        return {
            "layout": self._columns.layout,
            "cost": self._squares(),
            "products": self._products(),
            "kinks": self._hinges(terms.kinks, are_costs=True),
            "soft": self._hinges(terms.limits, are_costs=False),
            "inputs": terms.inputs,
            "shared": self._sums(),
            "meters": self._meters(),
            "maxima": self._maxima(),
            "profiles": self._columns.profiles,
            "remainders": self._remainders(),
        }

    def numbers(self, signals: Sequence[Affine]) -> Array:
        """Their rows, at the parameters' present values."""
        return np.array(self._rows([each.at(self._terms.parameters) for each in signals]), float)

    def _rows(self, signals: Sequence[Affine]) -> Any:
        return self._columns.rows(signals, self._outputs)

    def _remainders(self) -> Remainders | None:
        terms, columns, model = self._terms, self._columns, self._model
        if not terms.curves.found:
            return None
        each = [self._formula(curve) for curve in terms.curves.found]
        equations, hold = 0, None
        if model and model.has_nonlinear_equations:
            dynamics = model.dynamics(columns)
            equations, hold = columns.layout.states, dynamics.hold
            each[:equations] = [
                e._replace(tangent=row) for e, row in zip(each, dynamics.discrete(), strict=False)
            ]
        typical = columns.origin(terms.everyone, typical=True)
        typical[-1], layout = 1, columns.layout
        named = {name for curve in terms.curves.found for name in curve.expression.names}
        values = {name: value for name, value in terms.parameters.items() if name in named}
        return Remainders(Formulas(each, equations, layout.g, typical, hold, layout.ramps), values)

    def _formula(self, curve: Curve) -> Formula:
        signals = [curve.tangent, *curve.arguments.values()]
        if curve.is_model and self._model:
            tangent, *rows = self._model.rows(curve, signals, self._columns)
        else:
            tangent, *rows = self.numbers([*map(self._terms.inlined, signals)])
        arguments = dict(zip(curve.arguments, rows, strict=True))
        return Formula(curve.expression, curve.place, arguments, tangent, curve.is_model)

    def _squares(self) -> Squares:
        terms = self._terms
        return Squares.of(
            terms.parameters,
            errors=self._rows(terms.errors + [signal for signal, _ in terms.squares]),
            weights=np.array([weight for _, weight in terms.squares], object),
            **terms.blocks,
        )

    def _products(self) -> Products:
        products = self._terms.products
        return Products.of(
            self._terms.parameters,
            quantities=self._rows([quantity for quantity, _, _ in products]),
            prices=self._rows([price for _, price, _ in products]),
            meters=np.array([meter for _, _, meter in products], int),
        )

    def _hinges(self, hinges: Sequence[Hinge], *, are_costs: bool) -> Hinges:
        layout, nothing = self._columns.layout, Affine({})
        given = [each for hinge in hinges for each in (hinge.lower, hinge.upper, hinge.penalty)]
        varying = self._rows([nothing if each.is_constant else each for each in given])
        rows = self._rows([hinge.signal for hinge in hinges])
        return Hinges.of(
            self._terms.parameters,
            rows=rows,
            lower=np.array([self._usual(hinge.lower, np.min) for hinge in hinges], object),
            upper=np.array([self._usual(hinge.upper, np.max) for hinge in hinges], object),
            penalty=np.array([hinge.penalty.constant for hinge in hinges], object),
            varying=varying.reshape(len(hinges), 3, layout.size),
            early=(rows[:, layout.decided] != 0).any(axis=1) | are_costs,
            strictness=np.array([hinge.strictness for hinge in hinges], float),
            meters=np.array([hinge.meter for hinge in hinges], int),
            names=tuple(hinge.name for hinge in hinges),
        )

    def _usual(self, side: Affine, widest: Callable[[Array], Any]) -> Coefficient:
        """A side that varies is usually the widest that the file gives it."""
        if side.is_constant:
            return side.constant
        (source,) = side.coefficients
        return widest(all_values(self._terms.values[source.agent])[:, source.number])

    def _sums(self) -> SharedLimits:
        """A side that varies is taken from its row, which then has zero for a side."""
        found: list[tuple[Affine, float, float, str]] = []
        for hinge in self._terms.sums:
            fixed = [-np.inf, np.inf]
            for index, side in enumerate((hinge.lower, hinge.upper)):
                if side.is_constant:
                    fixed[index] = number(side.constant, self._terms.parameters)
                elif self._is_ever_finite(side):
                    ends = (-np.inf, 0.0) if index else (0.0, np.inf)
                    found.append((hinge.signal - side, *ends, hinge.name))
            if np.isfinite(fixed).any():
                found.append((hinge.signal, fixed[0], fixed[1], hinge.name))
        lower, upper = np.reshape([each[1:3] for each in found], (-1, 2)).T
        rows = self.numbers([each[0] for each in found])
        return SharedLimits(rows, lower, upper, tuple(each[3] for each in found))

    def _is_ever_finite(self, side: Affine) -> bool:
        (source,) = side.coefficients.keys() - {ONE}
        values = self._terms.columns[source.agent].values[:, source.number]
        return source.agent in self._terms.told or bool(np.isfinite(values).any())

    def _meters(self) -> Meters:
        terms, copied = self._terms, self._columns.layout.meter_sources
        sizes = [
            [*terms.everyone[agent].meters.values()][number]
            for agent, numbers in copied.items()
            for number in numbers
        ]
        return Meters.of(
            terms.parameters,
            rows=self._rows(terms.meters),
            titles=tuple(map(terms.titles.get, range(len(terms.meters)))),
            sizes=np.array([*terms.own.meters.values()], float),
            copied_sizes=np.array(sizes, float),
        )

    def _maxima(self) -> Maxima:
        maxima = self._terms.maxima
        candidates = [(i, *pair) for i, each in enumerate(maxima) for pair in each.candidates]
        return Maxima.of(
            self._terms.parameters,
            rows=self._rows([signal for _, signal, _ in candidates]),
            gates=self._rows([gate for _, _, gate in candidates]),
            owners=np.array([owner for owner, _, _ in candidates], int),
            initial=np.array([each.initial for each in maxima], float),
            sizes=np.array([each.size for each in maxima], float),
            meters=np.array([each.meter for each in maxima], int),
            names=tuple(each.name for each in maxima),
        )
