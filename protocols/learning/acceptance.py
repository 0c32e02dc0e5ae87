"""The acceptance test: is a challenger better than the start? Nothing else hands a policy over.

It is Student's paired test on trials of the two. A training run makes the pairs on the same noise,
and a service makes them from trials that follow each other.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.learning.trial import Trial, held_errors, limit_sizes

LEAST_PAIRS, MOST_PAIRS = 3, 10
CONFIDENCE = 0.975
TIE = 0.01  # a difference below this share is of no account


class Judgement(NamedTuple):
    """The share by which the challenger costs more, between the ends of its confidence interval."""

    low: float
    mean: float
    high: float
    harmful: bool  # it has clearly more violation of some limit, or more offset
    suspect: bool  # it seems to, but more pairs are needed to tell

    @classmethod
    def of(cls, shares: Array, harms: Array) -> "Judgement":
        """Both have a row for each pair, from `cost_share` and `harms`."""
        low, mean, high = map(float, _interval(shares))
        least, usual, _ = _interval(harms)
        harmful = bool(((usual > 1) & (least > 0)).any())
        return cls(low, mean, high, harmful, bool((usual > 1).any()) and len(shares) < MOST_PAIRS)

    @property
    def passed(self) -> bool:
        """It is cheaper on average, and beyond doubt not much dearer."""
        return self.mean <= 0 and self.high <= TIE and not (self.harmful or self.suspect)

    @property
    def better(self) -> bool:
        return self.passed and self.high < 0

    @property
    def worse(self) -> bool:
        return self.low > 0 or self.harmful


def cost_share(start: Trial, challenger: Trial) -> float:
    """By what share the challenger costs more. Doubtful steps can only count against it."""
    doubtful = np.maximum(start.doubtful, challenger.doubtful) > 0
    excess = challenger.costs - start.costs
    size = (abs(challenger.costs.sum()) + abs(start.costs.sum())) / 2
    return float((excess[~doubtful].sum() + max(excess[doubtful].sum(), 0)) / (size + 1e-300))


def harms(problem: Problem, start: Trial, challenger: Trial) -> Array:
    """How much more one agent's challenger has of each violation and offset. Up to 1 is tolerated.

    A limit's mean violation may grow by `TIE` of its signal's size. An offset may double and grow
    by the sensor's noise. It may grow further if that keeps the same signal within limits that the
    start broke.
    """
    both = np.array([start.stages, challenger.stages])
    before, after = problem.soft.excess(both).mean(axis=1)
    violations = (after - before) / tolerated_violation(problem, np.concatenate(both))
    rows, noises, same = held_errors(problem)
    before, after = np.abs(np.median(both @ rows.T, axis=1))
    protects = (same & (violations < -1)).any(axis=1)
    return np.append(violations, ~protects * (after - before) / (before + noises))


def tolerated_violation(problem: Problem, stages: Array) -> Array:
    """Of each soft limit, as a mean over the steps."""
    return np.asarray(TIE * limit_sizes(problem, stages) + 1e-100)


def _interval(samples: Array) -> tuple[Array, Array, Array]:
    """Too few pairs say nothing, unless they are all alike, as on a plant without noise."""
    count, mean = len(samples), samples.mean(axis=0)
    if count < 2:
        return mean - np.inf, mean, mean + np.inf
    width = stdtrit(count - 1, CONFIDENCE) * samples.std(axis=0, ddof=1) / sqrt(count)
    if count < LEAST_PAIRS:
        width = np.where(width > 0, np.inf, 0)
    return mean - width, mean, mean + width
