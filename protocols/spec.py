"""All that an agent is told, and the stopping rule that follows from it."""

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.settings import (
    AdmmSettings,
    DeploymentSettings,
    RecipeSettings,
)
from meshmpc.protocols.topology import Place

if TYPE_CHECKING:
    from meshmpc.protocols.learning.recipe import Recipe

DEADLINE = 0.7  # of the period, counted from the measurement
RADIUS = 4  # hops that deployment's stopping test looks at, however large the network is


def start_up_seconds(period: float) -> float:
    """By which the first input may be put off, so that ADMM can converge from a cold start."""
    return min(5.0, 50 * period)


@dataclass(frozen=True)
class AgentSpec:
    """One agent's problem, parameters, place and settings."""

    problem: Problem
    place: Place
    parameters: Parameters
    admm: AdmmSettings
    deployment: DeploymentSettings | None = None  # None in training mode
    recipe: "RecipeSettings | Recipe | None" = None
    seed: int = 0
    episode_steps: int = 100
    episodic: bool = False  # the plant goes back to its start after each episode

    def stop(self, start: float, first: bool = False) -> Stop:
        """For a step whose measurement came at `start`. The plant waits for the `first` input."""
        admm, short, depth = self.admm, self.deployment, self.place.depth
        if short is None:
            if admm.iterations:
                return Stop(inf, admm.iterations)
            return Stop(admm.tolerance, admm.max_iterations, depth)
        period = short.period or inf
        deadline = start + DEADLINE * period + first * start_up_seconds(period)
        if short.iterations:
            return Stop(short.tolerance, short.iterations, inf, deadline)
        return Stop(short.tolerance, admm.max_iterations, min(depth, RADIUS), deadline)
