"""The ADMM penalty, one for each shared entry, chosen by the two ends of its edge."""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.scales import curvatures
from meshmpc.protocols.admm.iteration import midway
from meshmpc.protocols.admm.sharing import Sharing

PATIENCE = 40

def offer(qp: LocalQp) -> Array:
    least = 0.1 * qp.structure.scales.cost * qp.structure.least_curvatures
    return np.asarray(np.maximum(curvatures(qp.stages).ravel(), least)[qp.structure.shared])


def agreed(own: Array, theirs: Array, is_copy: Mask) -> Array:
    owner, holder = np.where(is_copy, theirs, own), np.where(is_copy, own, theirs)
    return 1.5 * np.sqrt(owner * (holder + 1e-3 * owner))


class Rebalancer:
    def __init__(self, agreed: Array, sharing: Sharing, adaptive: bool) -> None:
        self._agreed, self._edges = agreed, sharing.edges
        self._due = PATIENCE if adaptive else 0
        self._then: tuple[Array, Array] | None = None

    def review(self, iteration: int, penalty: Array, ours: Array, theirs: Array) -> Array | None:
        if iteration != self._due:
            return None
        value, price = midway(ours, theirs)
        price = price / penalty
        self._due = iteration + max(4, iteration // 10)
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
