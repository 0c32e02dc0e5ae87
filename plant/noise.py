"""The plant's noise: drawn from a seed, or replayed from a record."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.world import World

TRAINING, EVALUATION, SAMPLING, COMPARISON = range(4)  # streams that share no draw
_AT_ONCE = 25  # steps; seeding is several times quicker while its code is in the cache


class Noise(Protocol):
    def at(self, episode: int, step: int) -> Array:
        """What is added to (all next states, all disturbances)."""

    def sensors(self, episode: int, step: int) -> Array:
        """What is added to the readings."""


def noise_sizes(world: World) -> Array:
    """The rows of `Truth.noise`, for (all states, all disturbances)."""
    parts = [np.split(truth.noise, [len(truth.initial)], 1) for truth in world.truths]
    return np.hstack([each[side] for side in (0, 1) for each in parts])


class DrawnNoise:
    """A draw depends on the seed and its step alone, so there is no state to save."""

    def __init__(self, world: World, seed: int, stream: int) -> None:
        self._key = [seed, stream]
        self._lower, upper, self._deviations = noise_sizes(world)
        self._width = upper - self._lower
        self._sensors = np.concatenate([truth.sensor_noise for truth in world.truths])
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
            steps = range(first, first + _AT_ONCE)
            streams = [np.random.default_rng([*self._key, episode, each]) for each in steps]
            draws = np.array([stream.random(self._draws) for stream in streams])
            self._drawn = self._lower + self._width * draws[:, self._draw_of]
            if self._deviations.any():
                draws = np.array([stream.normal(size=self._draws) for stream in streams])
                self._drawn += self._deviations * draws[:, self._draw_of]
            self._drawn_for = episode, first
        return np.asarray(self._drawn[step - first])

    def sensors(self, episode: int, step: int) -> Array:
        if not self._sensors.any():
            return self._sensors
        return np.random.default_rng([*self._key, episode, step, 1]).normal(0, self._sensors)


class RecordedNoise:
    """A record has no sensor noise, so that is `drawn`."""

    def __init__(self, episodes: Sequence[Array], drawn: Noise) -> None:
        self.episodes, self._drawn = episodes, drawn

    def at(self, episode: int, step: int) -> Array:
        return np.asarray(self.episodes[episode][step])

    def sensors(self, episode: int, step: int) -> Array:
        return self._drawn.sensors(episode, step)
