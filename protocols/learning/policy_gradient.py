"""The derivative of the first inputs in each agent's own parameters, for a given direction.

Put a price ε d on the network's first inputs. The value's slope in ε is d' u(0), and its slope in a
parameter θ is the Lagrangian's. Second derivatives commute, so::

    ∂ (d' u(0)) / ∂θ = d/dε ∂L/∂θ

One ADMM run finds how the plan and its multipliers move with ε. Each agent then takes the
derivative of its own ∂L/∂θ along that change, so no parameter and no gradient is ever sent.
"""

from dataclasses import replace
from math import inf

import numpy as np

from meshmpc.mpc.adjoint import AdjointQp
from meshmpc.mpc.arrays import Array, SolveError, finite
from meshmpc.mpc.derivatives import gradient_along
from meshmpc.mpc.parameters import Parameters, without_tracking
from meshmpc.mpc.sequential import SequentialQp
from meshmpc.mpc.solution import LocalSolution, plans
from meshmpc.protocols.admm.adjoint import run_adjoint, stay_out
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.planner import Planner, StepSolution
from meshmpc.protocols.settings import DeploymentSettings


async def policy_gradient(
    planner: Planner, answer: StepSolution, direction: Array, stop: Stop
) -> Parameters:
    """For each block of this agent's parameters: the derivative of the island's Σ direction · u(0).

    All agents of an island call it together, for answers of one solve under the present parameters.
    Every agent gets NaN if any answer failed or did not converge, if inputs switch, if a first
    input that has a direction is not unique, or if this run does not converge before its `stop`.
    The test covers the whole island, whatever the stop's radius. A fixed count is judged at
    deployment's tolerance.
    """
    outcome, solution = answer.outcome, answer.solution
    sharing, links = planner.sharing, planner.links
    is_sound = outcome.converged and not answer.lost and planner.negotiator is None
    if stop.tolerance == inf:
        stop = replace(stop, tolerance=DeploymentSettings.tolerance)
        is_sound &= outcome.evidence.residual <= stop.tolerance
    stop = replace(stop, radius=planner.place.depth)
    if np.shape(direction) != (planner.problem.layout.inputs,):
        stay_out(sharing, links, stop)  # or the neighbours would wait for ever
        raise ValueError(f"the direction of {planner.problem.name} needs one number for each input")
    is_sound &= finite(direction)
    try:
        if not (is_sound and isinstance(solution, LocalSolution) and answer.profile):
            raise SolveError("there is no plan to linearise around")
        plan = plans(solution.qp.stages, [solution])[0]
        parts = solution.qp.structure, solution.qp.stages
        if isinstance(planner.qp, SequentialQp):
            parts = planner.qp.expanded(plan)
        qp = AdjointQp(solution, *parts, direction)
    except SolveError:
        stay_out(sharing, links, stop)
        return unknown_gradient(planner)
    penalties = solution.qp.penalty, answer.profile.curvatures
    change = await run_adjoint(qp, *penalties, sharing, links, stop)
    if change is None:
        return unknown_gradient(planner)
    found = gradient_along(plan, qp.plan(change), qp.signs(), solution.qp.structure.sizes)
    return without_tracking(planner.problem, found) if answer.let_go else found


def unknown_gradient(planner: Planner) -> Parameters:
    blocks = planner.qp.stages.parameters
    return {name: np.full(np.shape(block), np.nan) for name, block in blocks.items()}
