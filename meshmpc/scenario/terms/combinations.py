"""Costs on linear combinations that are given by their coefficients.

Each of `terms` costs ``weight (combination - target)²`` at a stage. Each of the plant's `flows` is
charged ``weight |combination - target|``.
"""

from pydantic import Field

from meshmpc.scenario.affine import Affine
from meshmpc.scenario.scope import Hinge, Scope
from meshmpc.scenario.sections import Combination, Section


class Term(Combination):
    """weight · (combination - target)² in the stage cost; under `flows`, weight · |...|."""

    weight: float = Field(ge=0)
    target: float = 0.0


class SquareKeys(Section):
    """The term for `cost.terms`."""

    terms: list[Term] = Field(default=[], max_length=500)

    def write(self, agent: Scope) -> None:
        for index, term in enumerate(self.terms):
            signal = agent.combination(term, f"{agent.place}.cost.terms[{index}]")
            agent.squares.append((signal - term.target, term.weight))


class FlowKeys(Section):
    """The term for `plant.cost.flows`."""

    flows: list[Term] = Field(default=[], max_length=500)

    def write(self, agent: Scope) -> None:
        for index, flow in enumerate(self.flows):
            signal = agent.combination(flow, f"{agent.place}.cost.flows[{index}]")
            target = Affine.of(flow.target)
            agent.kinks.append(Hinge(signal, target, target, Affine.of(flow.weight)))
