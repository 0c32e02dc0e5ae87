"""Anderson acceleration at one agent, from its own messages alone.

Where a limit binds, the cost is far stiffer in one or two directions than the penalty expects, and
the error in those dies slowly. The last few changes show these directions, so they can be removed.
"""

from collections import deque

import numpy as np
from scipy.linalg.lapack import dgesv

from meshmpc.mpc.arrays import Array, finite

KEPT = 3  # iterations; older ones were often made with other limits binding
SLOW = 0.3  # a change above this share of the one before starts the extrapolation
_RIDGE, _ONES = 1 + 1e-6 * np.eye(KEPT), np.ones(KEPT)


class Extrapolation:
    """For one run. `roots` are the square roots of the weights of the norm."""

    def __init__(self, roots: Array) -> None:
        self._roots, self._slow = roots, False
        self._changes: deque[Array] = deque(maxlen=KEPT)
        self._messages: deque[bytes] = deque(maxlen=KEPT)

    def improved(self, message: bytes, change: Array) -> Array | None:
        """The mix of the latest messages whose change is least, once the run has proved slow."""
        changes, change = self._changes, self._roots * change
        changes.append(change)
        self._messages.append(message)
        if len(changes) < KEPT:
            return None
        self._slow = self._slow or change.dot(change) > SLOW**2 * changes[-2].dot(changes[-2])
        if not self._slow:
            return None
        rows = np.array(changes)
        *_, shares, singular = dgesv(_RIDGE * rows.dot(rows.T), _ONES)
        messages = np.frombuffer(b"".join(self._messages)).reshape(KEPT, -1)
        mix: Array = shares.dot(messages) / shares.dot(_ONES)
        return mix if not singular and finite(mix) else None
