"""The plant's noise: drawn from a seed, or replayed from a record."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.world import World

TRAINING, EVALUATION, SAMPLING = range(3)  # streams that share no draw
_AT_ONCE = 25  # steps; seeding is several times quicker while its code is in the cache


class Noise(Protocol):
    def at(self, episode: int, step: int) -> Array:
        """What is added to (all next states, all disturbances)."""


def noise_range(world: World) -> tuple[Array, Array]:
    lower, upper = (
        np.concatenate(
            [part.noise[side][: part.layout.states] for part in world.parts]
            + [part.noise[side][part.layout.states :] for part in world.parts]
        )
        for side in (0, 1)
    )
    return lower, upper


class DrawnNoise:
    """Uniform. A draw depends on the seed and its step alone, so there is no state to save."""

    def __init__(self, world: World, seed: int, stream: int) -> None:
        self._key = [seed, stream]
        self._lower, upper = noise_range(world)
        self._width = upper - self._lower
        self._draw_of = np.arange(len(upper))
        if world.common_noise:
            layouts = [part.layout for part in world.parts]
            states = [2 * i for layout in layouts for i in range(layout.states)]
            loads = [2 * i + 1 for layout in layouts for i in range(layout.disturbances)]
            self._draw_of = np.array(states + loads)
        self._draws = int(self._draw_of.max()) + 1
        self._drawn_for: tuple[int, int] | None = None

    def at(self, episode: int, step: int) -> Array:
        first = step - step % _AT_ONCE
        if self._drawn_for != (episode, first):
            draws = [
                np.random.default_rng([*self._key, episode, each]).random(self._draws)
                for each in range(first, first + _AT_ONCE)
            ]
            self._drawn = self._lower + self._width * np.array(draws)[:, self._draw_of]
            self._drawn_for = episode, first
        return np.asarray(self._drawn[step - first])


class RecordedNoise:
    def __init__(self, episodes: Sequence[Array]) -> None:
        self.episodes = episodes

    def at(self, episode: int, step: int) -> Array:
        return np.asarray(self.episodes[episode][step])
