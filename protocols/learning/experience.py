"""What an agent learns from, and what every recipe offers the agent's loop."""

from typing import Any, NamedTuple, Protocol

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.sensitivity import Plan


class Transition(NamedTuple):
    """One agent's view of one step."""

    step: int
    stage: Array  # z: its state and input, its neighbours' states and its disturbances
    disturbances: Array  # as foreseen, one row for each stage
    next_state: Array
    cost: float
    violated: bool
    error: float  # its share of the TD error, L + γ V(s') - Q(s, a); NaN if a solve failed
    plan: Plan | None  # of Q(s, a)


class Learner(Protocol):
    @property
    def parameters(self) -> Parameters:
        """What is in use."""

    @property
    def policy(self) -> Parameters:
        """What would be handed over now."""

    def nudge(self, step: int) -> Array | None:
        """Exploration: a linear cost on the first input. All agents explore at the same steps."""

    def next_update(self, step: int) -> int:
        """The first step, from this one on, whose lesson may change the parameters or `nudge`."""

    async def learn(self, transition: Transition) -> bool:
        """Take in a step, with the neighbours if an update is due. True if parameters changed."""

    def verdict(self) -> dict[str, Any] | None:
        """The scores of the first policy and of `policy`, if the recipe keeps any."""

    def snapshot(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any]) -> None: ...
