"""Fewer variables for an agent with many neighbours.

At each stage, the copies of its neighbours' signals reach an agent's model, cost and limits through
a few combinations only. The QP needs one variable for each of those. Whatever is orthogonal to
them, in the penalty's norm, is idle: nothing pulls it off its target. So this is exact, and the
QP does not grow with the number of neighbours.
"""

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure

WORTHWHILE = 25  # variables saved; fewer do not pay for the idle part's sum
MANY = 200  # variables


class Copies:
    """The copies at stages 1..N-1. Those of the first and last stage, if any, stay variables."""

    def __init__(self, structure: Structure, felt: Array, penalty: Array) -> None:
        """`felt` has the combinations, one row each."""
        self.places = places = structure.inner_copies  # by stage: in the shared entries
        self.entries: Indices = structure.shared[places]  # and in Z
        root = np.sqrt(penalty[places])[:, :, None]
        basis = np.linalg.qr(felt.T / root).Q
        moves, weighed = basis / root, (basis * root).transpose(0, 2, 1)
        self._idle = np.eye(places.shape[1]) - moves @ weighed
        by_stage = np.eye(len(moves))[:, None, :, None] * moves[:, :, None, :]
        self.directions: Array = by_stage.reshape(places.size, -1)  # of each variable, on `entries`

    @classmethod
    def if_worthwhile(cls, stages: Stages, structure: Structure, penalty: Array) -> "Copies | None":
        problem, places = stages.problem, structure.inner_copies
        if places.size < WORTHWHILE or problem.remainders:
            return None
        (ramped, changes), F = problem.layout.ramps, stages.transition
        by_ramp = np.zeros_like(F)  # x_j(k) also moves x(k) and x(k+1) through Δx_j
        by_ramp[:, ramped] = F[:, changes]
        late = np.eye(len(F.T))[[source for source, _ in problem.layout.lags]]
        terms = problem.cost.errors, problem.hinges.rows, problem.shared.rows
        linear = problem.products.quantities, problem.meters.rows
        felt = np.concatenate([F, by_ramp, late, *terms, *linear])
        felt = felt.take(structure.shared.take(places[0]) % problem.layout.size, 1)
        used = felt.any(axis=1)
        felt = felt[used] if used.any() else felt[:1]  # a solver needs a variable
        felt = felt[np.sort(np.unique(felt, axis=0, return_index=True)[1])]
        # These variables change with the penalty. In a large QP that costs more than a few save.
        least = len(structure.free) / 2 if len(structure.free) > MANY else 0
        saved = places.size - len(places) * len(felt)
        return cls(structure, felt, penalty) if saved >= max(WORTHWHILE, least) else None

    def idle(self, gap: Array) -> Array:
        """The part of the gap to the target that the copies close, whatever the variables."""
        return np.asarray(np.vecdot(self._idle, gap.take(self.places, -1)[..., None, :]))
