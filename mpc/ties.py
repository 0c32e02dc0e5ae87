"""The tie-break that makes a plan unique where inputs have a price and no weight.

Many plans of a linear cost can be equally good. For each such input, with a its distance from the
safe value as a share of its range, and p the price of that range, stage k adds::

    γ^k p (DELAY |a| k / N + CURVE a²)

So acting now is slightly cheaper than acting later, and the cost is strictly convex. p is the least
price on the horizon, so this is at most about 0.3% of the bill. Where the safe value lies between
the limits, |a| is not smooth, and a² stands in for it. A term that is small enough picks one of the
linear programme's own solutions (Mangasarian and Meyer, SIAM J. Control Optim. 17, 1979).
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem

DELAY, CURVE = 3e-3, 1e-4
CHEAPEST = 0.01  # p is at least this share of the agent's mean price, as a price can pass zero


class TieBreak(NamedTuple):
    """It costs ``Σ weights (u - safe)² + slopes (u - safe)``, by stage and input."""

    weights: Array
    slopes: Array

    def value(self, distances: Array) -> Array:
        return np.asarray(((self.weights * distances + self.slopes) * distances).sum(axis=(-2, -1)))


def range_prices(problem: Problem, stages: Array) -> Array:
    """What the whole range of each input costs at each stage. It is zero without both limits."""
    given, ranges = problem.input_prices, problem.inputs.ranges
    assert given is not None
    prices = np.abs(stages[..., :-1, :] @ given.rows.T) @ given.gains
    return np.asarray(prices * np.where(np.isfinite(ranges), ranges, 0))


def usual_swing(problem: Problem) -> float:
    """What the range of the dearest input without a weight costs, before the prices are known."""
    if problem.input_prices is None:
        return 0
    usual = problem.input_prices.usual
    return float(np.max(usual * np.where(usual > 0, problem.inputs.ranges, 0)))


def tie_break(problem: Problem, stages: Array) -> TieBreak | None:
    """For the prices in these stage vectors, or in each of a stack. None if no input needs one."""
    if problem.input_prices is None or not problem.input_prices.usual.any():
        return None
    usual, limits = problem.input_prices.usual, problem.inputs
    ranges = np.where((usual > 0) & (limits.ranges > 0), limits.ranges, 1)
    prices = range_prices(problem, stages)
    mean = prices.mean(axis=-2, keepdims=True).max(axis=-1, keepdims=True)
    least = np.where(prices > 0, prices, np.inf).min(axis=-2, keepdims=True)
    floor = CHEAPEST * np.where(mean > 0, mean, usual * ranges)
    price = np.maximum(np.nan_to_num(least, posinf=0), floor) * (usual > 0)
    price = problem.discounts[:-1, None] * price

    delay = DELAY * np.arange(problem.horizon)[:, None] / problem.horizon
    side = 1.0 * (limits.safe == limits.lower) - (limits.safe == limits.upper)
    return TieBreak(
        price * (CURVE + delay * (side == 0)) / ranges**2, price * delay * side / ranges
    )
