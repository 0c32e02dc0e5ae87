"""Random draws that depend on a key and a step alone, so that there is no state to save."""

import numpy as np

from meshmpc.mpc.arrays import Array

AT_ONCE = 25  # steps; seeding is ten times quicker while its code is in the cache


class Draws:
    """For each step, some numbers that are uniform between 0 and 1."""

    def __init__(self, key: list[int], count: int) -> None:
        self._key, self._count, self._first = key, count, -1

    def at(self, step: int) -> Array:
        first = step - step % AT_ONCE
        if first != self._first:
            seeds = ([*self._key, each] for each in range(first, first + AT_ONCE))
            self._drawn = [np.random.default_rng(seed).random(self._count) for seed in seeds]
            self._first = first
        return self._drawn[step - first]
