"""How far to keep from each soft limit, from the errors of the agent's own model.

A wider margin costs the limit's multiplier at every step, and saves the violation's price at the
steps that would have crossed it. The two balance where the share of errors beyond the margin is
the multiplier over the price, as in the newsvendor problem.
"""

import numpy as np

from meshmpc.mpc.arrays import LARGEST, Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import remainders_at

RAREST = 0.01  # errors that are rarer than this are outliers, and no margin is kept for them
WIDEST = 0.4  # of the gap between a row's two limits
_SIDES = np.array([-1.0, 1.0])[:, None, None]


def pressure(problem: Problem, multipliers: Array) -> Array:
    """For lower and upper limits: plans' multipliers as a share of their prices, summed."""
    soft, count = problem.soft, len(problem.soft)
    by_stage = multipliers[..., :count].reshape(-1, count)
    sides = np.fmax(_SIDES * by_stage, 0)  # NaN counts as 0
    penalties = (problem.hinge_discounts[:, :count] * soft.penalty).sum(axis=0)
    return np.asarray(
        sides.sum(axis=1) / np.where(soft.strictness > 0, LARGEST, penalties + 1e-300)
    )


def curved_errors(
    problem: Problem, parameters: Parameters, rows: Array, residuals: Array
) -> Array | float:
    """For rows of (z, x+): what each limit's formula makes of the residuals, beyond its tangent."""
    layout, remainders = problem.layout, remainders_at(problem, parameters)
    gains = problem.soft.rows[:, layout.g]
    if not (remainders and gains.any()):
        return 0.0
    reached, expected = rows[:, : layout.size].copy(), rows[:, : layout.size].copy()
    reached[:, layout.x] = rows[:, layout.size :]
    expected[:, layout.x] = rows[:, layout.size :] - residuals
    return np.asarray(np.nan_to_num(remainders.of(reached) - remainders.of(expected)) @ gains.T)


def margins(
    problem: Problem, residuals: Array, pressures: Array, curved: Array | float = 0.0
) -> Array:
    """For lower and upper limits. A neighbour's share of a coupled row's error is not seen."""
    soft = problem.soft
    errors = residuals @ soft.rows[:, problem.layout.x].T + curved
    found = np.zeros((2, len(soft.rows)))
    for side, (sign, limits) in enumerate(((-1, soft.lower), (1, soft.upper))):
        for row in np.flatnonzero(np.isfinite(limits) & ~soft.early):
            beyond = np.clip(pressures[side, row], RAREST, 1)
            found[side, row] = np.quantile(sign * errors[:, row], 1 - beyond)
    return np.asarray(np.clip(found, 0, WIDEST * (soft.upper - soft.lower)))
