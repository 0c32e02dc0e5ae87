"""What an agent learns from, and what every recipe offers the agent's loop."""

from typing import Any, NamedTuple, Protocol

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.sensitivity import Plan

BLOCK = 10  # steps between the agents' looks at the network's cost


class Transitions(NamedTuple):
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
    plans: Plan | None  # of Q(s, a)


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


class Learner(Protocol):
    @property
    def parameters(self) -> Parameters:
        """What is in use."""

    @property
    def policy(self) -> Parameters:
        """What would be handed over now."""

    @property
    def candidate(self) -> Parameters:
        """The best that has been learned, even if it has yet to prove better than the start."""

    @property
    def stopped(self) -> str | None:
        """Why it has given up and gone back to `policy`, if it has."""

    def exploration(self, step: int) -> Array | None:
        """Exploration: a linear cost on the first input. All agents explore at the same steps."""

    def next_update(self, step: int) -> int:
        """The first step, from this one on, whose update may change how the agent acts."""

    async def learn(self, steps: Transitions) -> bool:
        """Take in steps, none of them past `next_update`. True if the parameters changed."""

    def verdict(self) -> dict[str, Any] | None:
        """The scores of the first policy and of `policy`, if the recipe keeps any."""

    def snapshot(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any]) -> None: ...
