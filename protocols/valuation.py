"""What one agent answers when it is asked for a value or a gradient, and takes no step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.derivatives import whole_gradient
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.action_values import as_action_values
from meshmpc.protocols.learning.policy_gradient import policy_gradient, unknown_gradient
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import StepSolution
from meshmpc.protocols.step import Control


class Query(NamedTuple):
    """All agents are asked the same kind at once."""

    action: Array | None = None  # for Q in place of V
    with_gradient: bool = False  # of the value
    direction: Array | None = None  # for the policy's gradient


class Share(NamedTuple):
    """One agent's part of the answer. Its numbers are NaN if the solve failed."""

    answer: StepSolution
    value: float
    action: Array
    gradient: Parameters  # for every block, if one was asked for


async def share_of(
    control: Control, step: int, seen: Observation, query: Query, stop: Callable[[], Stop]
) -> Share:
    """Only the planner's warm start remembers it. `stop` is for a run that starts now."""
    planner = control.planner
    planner.hold(seen.held)
    if planner.negotiator:
        planner.negotiator.wait(seen.waits)
    estimate = control.estimator.scratch().correct(step, seen)
    answer = await planner.solve(estimate, stop(), action=query.action)
    plans, found = planner.plans([answer]), Parameters()
    if query.with_gradient:
        if query.action is not None:
            plans = await as_action_values(planner, plans)
        found = whole_gradient(plans[0]) if answer.solution else unknown_gradient(planner)
    if query.direction is not None:
        found = await policy_gradient(planner, answer, query.direction, stop())
    return Share(
        answer, float(plans.value[0]) + answer.start_cost, np.array(plans.inputs[0, 0]), found
    )
