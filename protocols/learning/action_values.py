"""Reading Q(s, a) off the plan that chose a, so that learning needs no second solve."""

from math import inf

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers, settled_by_action
from meshmpc.protocols.planner import Planner

RAMP_ROUNDS, SETTLED = 50, 1e-5  # and the share by which the last may still change the answer


async def as_action_values(planner: Planner, found: Plan, until: float = inf) -> Plan:
    """The same stack of plans as solutions of Q(s, a), each for its own first input.

    Only multipliers differ: those of the rows that the action settles become the chosen ones. The
    first costates make up for that, a neighbour's too where a limit involves its states. With the
    ramp hold, x(1) depends on the neighbours' x(1), so the change is passed on until it settles.
    """
    problem, links, neighbours = planner.problem, planner.links, planner.place.at_home.neighbours
    layout, (ramped, changes) = problem.layout, problem.layout.ramps
    chosen = chosen_multipliers(found.stages, found.trajectory, planner.structure.scales.state)
    multipliers = np.where(settled_by_action(problem), chosen, found.multipliers)
    changed = (multipliers - found.multipliers)[:, 1]
    pull = _through_remainders(found, changed @ problem.hinges.rows, stage=1)
    lenders = [i for i, n in enumerate(neighbours) if n.owned.last_stage == problem.horizon]
    shift = before = pull[:, layout.x]
    for _ in range(RAMP_ROUNDS if layout.ramp else 1):
        passed = pull.copy()
        if problem.remainders and layout.ramp:
            passed[:, ramped] += _through_remainders(
                found, shift @ found.stages.transition, stage=0
            )[:, changes]
        else:
            passed[:, ramped] += shift @ found.stages.transition[:, changes]
        for peer, neighbour in enumerate(neighbours):
            if neighbour.copied.last_stage == problem.horizon:
                columns = planner.sharing.copied[peer][: len(neighbour.copied.states)]
                links.post(peer, passed[:, columns].tobytes())
        heard = await links.gather(lenders, until, fair=False)
        before, shift = shift, pull[:, layout.x].copy()
        for peer in lenders:
            states, message = neighbours[peer].owned.states, heard[peer] or b""
            if len(message) == 8 * len(pull) * len(states):
                shift[:, states] += np.frombuffer(message).reshape(len(pull), len(states))
            else:  # in deployment it may be lost
                shift[:, states] = np.nan
    costates = found.costates.copy()
    costates[:, 0] += shift
    if layout.ramp:
        size = np.abs(costates).max(axis=1) + np.abs(shift)
        costates[(np.abs(shift - before) > SETTLED * size).any(axis=1)] = np.nan
    return Plan(found.stages, found.trajectory, costates, multipliers, found.meter_duals)


def _through_remainders(found: Plan, rows: Array, stage: int) -> Array:
    """A row on z for each plan, with what its remainders add to its slopes at that stage."""
    problem = found.stages.problem
    gains = rows[:, problem.layout.g, None]
    if not (problem.remainders and gains.any()):
        return rows
    _, slopes = problem.remainders.linearised(found.trajectory[:, stage])
    return np.asarray(rows + np.where(gains == 0, 0, gains * slopes).sum(axis=1))
