"""What an agent learns from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.sensitivity import Plan
from meshmpc.protocols.planner import StepSolution

BLOCK = 10  # steps between the agents' looks at the network's cost


@dataclass(frozen=True)
class Transitions:
    """One agent's view of some steps in a row. Every array has one row for each; NaN if unknown."""

    first: int  # step
    stages: Array  # z: its state and input, its neighbours' signals and its disturbances
    disturbances: Array  # as foreseen, by stage
    next_states: Array  # as estimated
    readings: Array  # before the step, and after it
    costs: Array
    violated: Array
    flaws: Array  # from `Screen.flaws`
    errors: Array  # its share of the TD error, L + γ V(s') - Q(s, a)
    plans: Plan | None  # of Q(s, a). Under a perturbation, Q is of the input that was planned
    answers: Sequence[StepSolution]  # that the plans came from
    layout: Layout

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def states(self) -> Array:
        return self.stages[:, self.layout.x]

    @property
    def inputs(self) -> Array:
        """As they were applied."""
        return self.stages[:, self.layout.u]

    @property
    def planned_inputs(self) -> Array:
        return np.nan * self.inputs if self.plans is None else self.plans.inputs[:, 0]


class Sample(NamedTuple):
    """What identification takes from some steps in a row."""

    rows: Array  # (z, x+), as estimated
    readings: Array  # as in `Transitions`
    dither: Array  # the exploration, which no noise has had a part in


def stages_taken(layout: Layout, before: Array, after: Array) -> Array:
    """z as it turned out, from the first rows of what was known at a step and at the next."""
    stages, (ramped, changes) = before.copy(), layout.ramps
    stages[..., layout.decided] = after[..., layout.decided]
    stages[..., changes] = after[..., ramped] - before[..., ramped]
    for column, (source, steps) in enumerate(layout.lags, layout.lagged.start):
        if not steps:
            stages[..., column] = stages[..., source]
    return stages


def foreseen(layout: Layout) -> slice:
    """What a plan takes as given at every stage: disturbances, profiles and biases."""
    return slice(layout.d.start, layout.bias.stop)
