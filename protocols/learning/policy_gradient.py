"""The derivative of the first inputs in each agent's own parameters, for a given direction.

Put a price ε d on the network's first inputs. The value's slope in ε is d' u(0), and its slope in a
parameter θ is the Lagrangian's. Second derivatives commute, so::

    ∂ (d' u(0)) / ∂θ = d/dε ∂L/∂θ

One ADMM run finds how the plan and its multipliers move with ε. Each agent then takes the
derivative of its own ∂L/∂θ along that change, so no parameter and no gradient is ever sent.
"""

from copy import copy
from dataclasses import replace
from functools import lru_cache
from math import inf

import numpy as np

from meshmpc.mpc.adjoint import AdjointQp
from meshmpc.mpc.arrays import Array, SolveError, finite
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.parameters import Parameters, physical_values, without_tracking
from meshmpc.mpc.sensitivity import Plan, gradient
from meshmpc.mpc.sequential import SequentialQp
from meshmpc.mpc.solution import LocalSolution, plans
from meshmpc.mpc.stages import Stages
from meshmpc.protocols.admm.adjoint import run_adjoint, stay_out
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.planner import Planner, StepSolution
from meshmpc.protocols.settings import DeploymentSettings

STEP = 1e-4  # of the signals' typical sizes, for the difference along the trajectory's change
DWARFING = 1e30  # a multiplier beside which every term without one is lost to rounding


async def policy_gradient(
    planner: Planner, answer: StepSolution, direction: Array, stop: Stop
) -> Parameters:
    """For each block of this agent's parameters: the derivative of the island's Σ direction · u(0).

    All agents of an island call it together, for answers of one solve under the present parameters.
    Every agent gets NaN if any answer failed or did not converge, if a first input that has a
    direction is not unique, or if this run does not converge before its `stop`. The test covers the
    whole island, whatever the stop's radius. A fixed count is judged at deployment's tolerance.
    """
    if np.shape(direction) != (planner.problem.layout.inputs,):
        raise ValueError(f"the direction of {planner.problem.name} needs one number for each input")
    tolerance = stop.tolerance if stop.tolerance < inf else DeploymentSettings.tolerance
    stop = replace(stop, tolerance=tolerance, radius=planner.place.depth)
    solution, sharing, links = answer.solution, planner.sharing, planner.links
    try:
        is_sound = answer.outcome.converged and not answer.lost and finite(direction)
        if not (is_sound and isinstance(solution, LocalSolution) and answer.profile):
            raise SolveError("there is no plan to linearise around")
        plan, parts = (
            plans(solution.qp.stages, [solution])[0],
            (solution.qp.structure, solution.qp.stages),
        )
        if isinstance(planner.qp, SequentialQp):
            parts = planner.qp.expanded(plan)
        qp = AdjointQp(solution, *parts, direction)
    except SolveError:
        stay_out(sharing, links, stop)
        return _unknown(planner)
    penalties = solution.qp.penalty, answer.profile.curvatures
    change = await run_adjoint(qp, *penalties, sharing, links, stop)
    if change is None:
        return _unknown(planner)
    found = _along(plan, qp.plan(change), qp.signs(), solution.qp.structure.sizes)
    return without_tracking(planner.problem, found) if answer.let_go else found


def _unknown(planner: Planner) -> Parameters:
    blocks = planner.qp.stages.parameters
    return {name: np.full(np.shape(block), np.nan) for name, block in blocks.items()}


def _along(plan: Plan, change: Plan, signs: Array, sizes: Array) -> Parameters:
    """The derivative of `gradient` along a change of the plan, as the sum of two differences.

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
        _with_every_slope(plan.stages),
        np.array([z + step * moved, z - step * moved, z, z]),
        np.array([plan.costates, plan.costates, costates, 0 * costates]),
        np.array([plan.multipliers, plan.multipliers, inside + multipliers, inside]),
        np.array([plan.meter_duals, plan.meter_duals, meter_duals, 0 * meter_duals]),
    )
    return {
        name: np.asarray((each[0] - each[1]) / (2 * step) + (each[2] - each[3]) / factor)
        for name, each in gradient(stack).items()
    }


def _with_every_slope(stages: Stages) -> Stages:
    """`gradient` leaves out a named parameter that is not learned, unless it has its dF/dp."""
    model = stages.problem.model
    if len(stages.physical_slopes) == len(model.physical):
        return stages
    found, values = copy(stages), physical_values(stages.problem, stages.parameters)
    found.physical_slopes = dict(zip(values, _slopes(model, *values.items()), strict=True))
    return found


@lru_cache(maxsize=32)
def _slopes(model: Dynamics, *values: tuple[str, float]) -> Array:
    return model.derivatives(dict(values), [name for name, _ in values])
