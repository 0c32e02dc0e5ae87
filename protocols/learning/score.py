"""How well a policy did over some steps, with the uncertainty of that."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite, sqrt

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

    @classmethod
    def pooled(cls, scores: Sequence["Score"]) -> "Score":
        steps = sum(score.steps for score in scores)
        return cls(
            steps,
            sum(score.steps * score.cost for score in scores) / steps,
            float(np.hypot.reduce([score.steps * score.cost_error for score in scores])) / steps,
            sum(score.steps * score.violations for score in scores) / steps,
            float(np.hypot.reduce([s.steps * s.violations_error for s in scores])) / steps,
        )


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


def known_mean(costs: Array) -> float:
    """Of the steps whose cost is known."""
    known = [cost for cost in costs.tolist() if isfinite(cost)]
    return sum(known) / len(known) if known else 0.0


def block_costs(blocks: Sequence[Array]) -> list[float]:
    """The mean cost of each block of rows (cost, violations)."""
    return [known_mean(block[:, 0]) for block in blocks]
