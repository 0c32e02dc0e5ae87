"""The ADMM penalty, one for each shared entry, chosen by the two ends of its edge.

Each end offers the curvature of its cost in that entry. An end that takes the other's curvature as
its penalty foresees how the other will yield, which is fastest. Where both must take the same, the
best is the geometric mean. Either way the penalty changes with units exactly as the costs do.
"""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.scales import curvatures

PATIENCE = 40  # iterations; most runs are over by then
KEPT = 0.3  # the power of a run's rebalancing that carries over, as limits tend to go on binding


def offer(qp: LocalQp) -> Array:
    """Positive for the agent's own states; for a copy it may be zero."""
    least = 0.1 * qp.structure.scales.cost * qp.structure.least_curvatures
    return np.asarray(np.maximum(curvatures(qp.stages).ravel(), least)[qp.structure.shared])


def two_sided(own: Array, theirs: Array, is_copy: Mask) -> tuple[Array, Array]:
    """This end's penalty and the neighbour's. The factors were measured.

    A state is harder to move than its cost says, since inputs must move it and limits may bind.
    """
    owner, holder = np.where(is_copy, theirs, own), np.where(is_copy, own, theirs)
    on_state, on_copy = 0.6 * (holder + 1e-3 * owner), 3.75 * owner
    return np.where(is_copy, on_copy, on_state), np.where(is_copy, on_state, on_copy)


def agreed(own: Array, theirs: Array, is_copy: Mask) -> Array:
    return np.asarray(np.sqrt(np.multiply(*two_sided(own, theirs, is_copy))))


class Rebalancer:
    """Changes the penalty during a slow run, which is one where limits bind on both ends.

    Where an entry's price moves and the entry does not, the penalty is too low, and the reverse.
    Both ends of an edge see the same two messages, so they need no word to stay agreed.
    """

    def __init__(self, agreed: Array, edges: list[slice]) -> None:
        self._agreed, self._edges = agreed, edges
        self.due = PATIENCE  # the iteration of the next review
        self._then: tuple[Array, Array] | None = None

    def review(self, iteration: int, penalty: Array, sent: Array, heard: Array) -> Array | None:
        """Call when `due`. Every other call returns a new penalty."""
        value, price = heard + sent, heard - sent
        self.due = iteration + max(4, iteration // 10)
        if self._then is None:
            self._then = value, price
            return None
        moved, repriced = np.abs(value - self._then[0]), np.abs(price - self._then[1])
        self._then = None
        activity = penalty * (moved**2 + repriced**2)
        for edge in self._edges:  # an entry far quieter than the rest of its edge is left alone
            activity[edge] = activity[edge].max(initial=0)
        noise = 0.05 * np.sqrt(activity / penalty) + 1e-300
        factor = np.clip((repriced + noise) / (moved + noise), 1 / 4, 4)
        return np.asarray(np.clip(penalty * factor, self._agreed / 100, self._agreed * 1e5))
