"""What a solver found, and its reading as inputs, a trajectory or a whole plan."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.forms import Form
from meshmpc.mpc.scaled import ScaledQp
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure


class LocalSolution(NamedTuple):
    """It is cheap to keep, so the rest can be read off when there is time."""

    qp: ScaledQp
    given: Array
    duals: Array  # the slope of the agent's least cost in each shared entry
    gap: Array  # from the shared entries' base to their target
    variables: Array
    multipliers: Array  # the solver's
    sides: Array  # the solver's lower and upper bounds

    @property
    def inputs(self) -> Array:
        return self.qp.inputs(self.variables)

    @property
    def trajectory(self) -> Array:
        """The stage vectors."""
        return _trajectories(self.qp, self.given, self.gap, self.variables)


def plans(stages: Stages, found: Sequence[LocalSolution | Plan | None]) -> Plan:
    """One stack of plans, with NaN where a solve failed. Many cost little more than one."""
    parts = []
    for qp, group in groupby(
        found, lambda each: each.qp if isinstance(each, LocalSolution) else None
    ):
        if qp:
            _, *columns, _ = zip(*group, strict=True)
            parts.append(_plans(qp, *map(np.array, columns)))
        else:
            parts += [
                (one if isinstance(one, Plan) else Plan.unknown(stages))[None] for one in group
            ]
    return parts[0] if len(parts) == 1 else Plan.joined(parts)


def _trajectories(qp: ScaledQp, given: Array, gap: Array, variables: Array) -> Array:
    moves = np.concatenate([qp.units[: qp.count] * variables, given], -1)
    flat: Array = qp.form.span.dot(moves.T).T
    if qp.copies:
        flat[..., qp.copies.entries] += qp.copies.idle(gap)
        flat = qp.structure.completed(flat.T).T
    return flat.reshape(*given.shape[:-1], *qp.stages.weights.shape[:2])


def _plans(
    qp: ScaledQp, given: Array, duals: Array, gaps: Array, variables: Array, solved: Array
) -> Plan:
    """Every array has one row for each solution."""
    structure, stages, count = qp.structure, qp.stages, len(given)
    trajectories = _trajectories(qp, given, gaps, variables)
    soft, by_row = len(structure.hinge_rows), np.zeros((count, qp.row_count))
    if len(qp.moving) < qp.row_count:
        chosen = chosen_multipliers(stages, trajectories, structure.scales.state)
        by_row[:, :soft] = chosen[:, structure.hinges]
    by_row[:, qp.moving] = (solved * (structure.scales.cost / qp.units))[:, qp.count :]
    return with_duals(structure, stages, qp.form, trajectories, by_row, duals)


def with_duals(
    structure: Structure,
    stages: Stages,
    form: Form,
    trajectories: Array,
    by_row: Array,
    duals: Array,
) -> Plan:
    """A stack of plans, from the multipliers of the form's rows and of the shared entries."""
    soft, count = len(structure.hinge_rows), len(trajectories)
    multipliers = np.zeros((count, *structure.hinges.shape))
    multipliers[:, structure.hinges] = by_row[:, :soft]

    slopes = stages.cost_gradient(trajectories) + multipliers @ stages.problem.hinges.rows
    shared = structure.shared + slopes[0].size * np.arange(count)[:, None]
    slopes = slopes.ravel() - np.bincount(shared.ravel(), duals.ravel(), slopes.size)
    slopes = slopes.reshape(trajectories.shape)
    meter_duals = slopes[..., stages.problem.layout.m].copy()
    if meter_duals.size:
        slopes += meter_duals @ stages.problem.meters.rows
    costates = form.costates(slopes.reshape(count, -1), by_row[:, structure.rows.shape[0] :])
    return Plan(stages, trajectories, costates, multipliers, meter_duals)
