"""How well a policy did over some steps, with the uncertainty of that."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from meshmpc.mpc.arrays import Array

BATCHES = 10


@dataclass(frozen=True)
class Score:
    """Means for one step, each with its standard error."""

    steps: int
    cost: float
    cost_error: float
    violations: float  # the share of steps at which any agent was outside a limit
    violations_error: float

    @classmethod
    def of(cls, costs: Array, violated: Array, episodes: int = 1) -> "Score":
        """What each of several like `episodes` repeats, such as a transient, is no noise."""
        return cls(len(costs), *_mean(costs, episodes), *_mean(violated * 1.0, episodes))


def _mean(values: Array, episodes: int) -> tuple[float, float]:
    """Steps are correlated, so the error comes from the means of batches. It comes from their
    successive differences, so that a load that changes slowly does not count as noise."""
    noise = values
    if episodes > 1 and not len(values) % episodes:
        rows = values.reshape(episodes, -1)
        noise = (rows - rows.mean(axis=0)).ravel() * sqrt(episodes / (episodes - 1))
    means = [batch.mean() for batch in np.array_split(noise, min(BATCHES, len(values)))]
    if len(means) < 2:
        return float(values.mean()), float(abs(values.mean()))
    return float(values.mean()), sqrt(np.mean(np.diff(means) ** 2) / 2 / len(means))
