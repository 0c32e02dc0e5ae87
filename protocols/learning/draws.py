"""Random draws that depend on a key and a step alone, so that there is no state to save."""

import numpy as np

from meshmpc.mpc.arrays import Array

AT_ONCE = 100  # steps for one seeding, which takes far longer than a draw


class Draws:
    """For each step, some numbers that are uniform between 0 and 1."""

    def __init__(self, key: list[int], count: int) -> None:
        self._key, self._count, self._block = key, count, -1

    def at(self, step: int) -> Array:
        block, within = divmod(step, AT_ONCE)
        if block != self._block:
            random = np.random.default_rng([*self._key, block])
            self._block, self._drawn = block, random.random((AT_ONCE, self._count))
        drawn: Array = self._drawn[within]
        return drawn
