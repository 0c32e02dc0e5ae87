"""`gradient` for every block, and its derivative along a change of the plan."""

from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.parameters import Parameters, physical_values
from meshmpc.mpc.sensitivity import Plan, gradient

STEP = 1e-4  # of the signals' typical sizes, for the difference along the trajectory's change
DWARFING = 1e30  # a multiplier beside which every term without one is lost to rounding


def whole_gradient(plan: Plan) -> Parameters:
    """With the named parameters that are not learned, too."""
    stages, model = plan.stages, plan.stages.problem.model
    if len(stages.physical_slopes) < len(model.physical):
        stages, values = copy(stages), physical_values(stages.problem, stages.parameters)
        stages.physical_slopes = dict(zip(values, _slopes(model, *values.items()), strict=True))
    return gradient(replace(plan, stages=stages))


def gradient_along(plan: Plan, change: Plan, signs: Array, sizes: Array) -> Parameters:
    """The sum of two differences. `signs` has the side at which each hinge binds, by stage.

    The one in the trajectory is exact for a linear agent, whose gradient is quadratic there. The
    one in the multipliers is always exact, since it is taken where each keeps its sign.
    """
    z, moved = plan.trajectory, change.trajectory
    sizes = np.where(sizes > 0, sizes, np.abs(z).max(axis=0))
    step = STEP / (np.abs(moved / np.where(sizes > 0, sizes, np.inf)).max() or 1)
    duals = change.costates, change.multipliers, change.meter_duals
    factor = DWARFING / (max(np.abs(each).max(initial=0) for each in duals) + 1e-200)
    costates, multipliers, meter_duals = (factor * each for each in duals)
    inside = 2 * signs * np.abs(multipliers)
    stack = Plan(
        plan.stages,
        np.array([z + step * moved, z - step * moved, z, z]),
        np.array([plan.costates, plan.costates, costates, 0 * costates]),
        np.array([plan.multipliers, plan.multipliers, inside + multipliers, inside]),
        np.array([plan.meter_duals, plan.meter_duals, meter_duals, 0 * meter_duals]),
    )
    return {
        name: np.asarray((each[0] - each[1]) / (2 * step) + (each[2] - each[3]) / factor)
        for name, each in whole_gradient(stack).items()
    }


@lru_cache(maxsize=32)
def _slopes(model: Dynamics, *values: tuple[str, float]) -> Array:
    return model.derivatives(dict(values), [name for name, _ in values])
