"""What a solver found, and its reading as inputs, a trajectory or a whole plan."""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.scaled import ScaledQp
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers


class Solution(NamedTuple):
    """It is cheap to keep, so the rest can be read off when there is time."""

    qp: ScaledQp
    given: Array
    target: Array
    variables: Array
    multipliers: Array  # the solver's

    def inputs(self) -> Array:
        """One row for each of the stages 0..N-1. They are the first variables."""
        problem = self.qp.stages.problem
        count = problem.horizon * problem.layout.inputs
        return (self.qp.units[:count] * self.variables[:count]).reshape(problem.horizon, -1)

    def trajectory(self) -> Array | None:
        """The stage vectors, if they are finite."""
        qp = self.qp
        moves = np.concatenate([qp.units[: qp.count] * self.variables, self.given])
        flat: Array = qp.form.span.dot(moves)
        if qp.copies:
            flat[qp.copies.entries] += qp.copies.idle(self.target)
        return flat.reshape(qp.stages.weights.shape[:2]) if finite(flat) else None

    def plan(self) -> Plan | None:
        """The same with its multipliers."""
        qp, outline, stages = self.qp, self.qp.outline, self.qp.stages
        trajectory = self.trajectory()
        if trajectory is None:
            return None
        soft, by_row = len(outline.soft_rows), np.zeros(qp.row_count)
        if len(qp.moving) < len(by_row):
            chosen = chosen_multipliers(stages, trajectory, outline.scales.state)
            by_row[:soft] = chosen[outline.soft]
        by_row[qp.moving] = (self.multipliers * outline.scales.cost / qp.units)[qp.count :]
        multipliers = np.zeros(outline.soft.shape)
        multipliers[outline.soft] = by_row[:soft]
        slope = stages.cost_gradient(trajectory) + multipliers.dot(stages.problem.soft.rows)
        pull = qp.penalty * (trajectory.take(outline.shared) - self.target)
        slope = slope.ravel() + np.bincount(outline.shared, pull, slope.size)
        costates = qp.form.costates(slope, by_row[outline.rows.shape[0] :])
        return Plan(stages, trajectory, costates, multipliers)
