"""What may be applied to the plant. The hard limits hold here, whatever the agents agreed on."""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.rows.inputs import SharedLimits
from meshmpc.plant.stage_vectors import StageVectors
from meshmpc.plant.world import OVERRIDES, World


class Limiter:
    """The limits on sums of inputs: shared limits, meters, and an input's limits that vary."""

    def __init__(self, world: World) -> None:
        self._world, self._vectors = world, StageVectors(world)
        sums = [
            (world.parts[index].name, rows.shared) for index, rows in self._vectors.rows.items()
        ]
        matrix = self._vectors.matrix(lambda rows: rows.shared.rows)
        on_inputs = matrix[:, self._vectors.inputs]
        order = np.argsort(on_inputs.getnnz(axis=1), kind="stable")  # inner sums are cut first
        self._matrix, self._rows = matrix[order], on_inputs[order].toarray()
        self._sides = np.hstack([[each.lower, each.upper] for _, each in sums])[:, order]
        names = [f"{name} of {holder}" for holder, each in sums for name in each.names]
        self._names = np.array(names, object)[order]
        self._memory = np.zeros(sum(part.layout.variables for part in world.parts))

    @property
    def has_sums(self) -> bool:
        return bool(len(self._rows))

    def sums(self, readings: Array, previous: Array, scheduled: Array) -> SharedLimits:
        """As they stand at a step. One that is not linear, or not known, is left out."""
        truth, inputs = self._world.as_truth(readings), np.zeros(len(previous))
        rest = self._matrix @ self._vectors.signals(
            truth, inputs, previous, scheduled, self._memory
        )
        known = np.isfinite(rest)
        lower, upper = (self._sides - rest)[:, known]
        return SharedLimits(self._rows[known], lower, upper, tuple(self._names[known]))

    def overrides(self, wanted: Array, applied: Array, previous: Array, too_soon: Mask) -> Mask:
        """For each agent, whether each of `OVERRIDES` holds for any of its inputs.

        The inputs in `too_soon` have switched before their least time was over.
        """
        world, limits = self._world, self._world.input_limits
        if not (self.has_sums or limits.rated or too_soon.any()):
            return np.zeros((len(world.parts), len(OVERRIDES)), bool)
        sizes = np.where(np.isfinite(limits.ranges), limits.ranges, np.abs(wanted - limits.safe))
        scaled = np.abs(applied - limits.clip(wanted, previous))
        move = applied - previous
        too_fast = np.maximum(move - limits.rate_upper, limits.rate_lower - move)
        found = world.tolerance * sizes[:, None] < np.array([scaled, too_fast]).T
        found = np.column_stack([found, too_soon])
        return np.array([found[place].any(axis=0) for place in world.inputs])
