"""Random draws that depend on a key and a step alone, so that there is no state to save."""

from numpy.random import Generator, default_rng

AT_ONCE = 25  # seeding is several times quicker while its code is in the cache


class Draws:
    """For steps that are mostly asked for in order, `stride` apart."""

    def __init__(self, *key: int, stride: int = 1) -> None:
        self._key, self._stride = key, stride
        self._unused: dict[int, Generator] = {}

    def at(self, step: int) -> Generator:
        """A fresh generator, seeded by the key and the step."""
        if step not in self._unused:
            steps = range(step, step + AT_ONCE * self._stride, self._stride)
            self._unused = {each: default_rng([*self._key, each]) for each in steps}
        return self._unused.pop(step)
