"""The simulated plant. In continuous time the whole network is integrated exactly."""

from bisect import bisect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from meshmpc.mpc.arrays import Array
from meshmpc.plant.noise import Noise
from meshmpc.plant.world import World, stacked

MAX_DENSE = 300
AHEAD = 25  # steps for which the schedules are looked up at once
_ONE = np.ones(1)


class Simulator:
    def __init__(
        self, world: World, noise: Noise, *, changing: bool = True, by_episode: bool = False
    ) -> None:
        """Without `changing`, the plant stays as it is at step 0.

        The steps of its changes count from the start of the run, or of each episode.
        """
        self._world, self._noise, self._by_episode = world, noise, by_episode
        changes = {step for part in world.parts for step in part.dynamics if changing}
        self._changes, self._era = sorted({0, *changes}), -1
        self._looked_up = range(0)
        self.age = 0  # steps since the run began, over all episodes
        self.reset(0)

    def reset(self, episode: int) -> None:
        self.episode, self.step = episode, 0
        self.states = np.concatenate([part.initial for part in self._world.parts])

    def measure(self) -> tuple[Array, Array]:
        return self.states, self._window(self.step)

    def apply(self, inputs: Array) -> None:
        era = self._changes[bisect(self._changes, self.step if self._by_episode else self.age) - 1]
        if era != self._era:
            self._era, self._advance = era, _stepper(self._world, era)
        noise, n = self._noise.at(self.episode, self.step), len(self.states)
        loads = self._window(self.step + self._world.disturbance_lead)[0]
        signals = np.concatenate([self.states, inputs, loads + noise[n:], _ONE])
        with np.errstate(all="ignore"):
            self.states = self._advance(signals) + noise[:n]
        self.step += 1
        self.age += 1

    def close(self) -> None:
        pass

    def snapshot(self) -> dict[str, Any]:
        return {"episode": self.episode, "step": self.step, "age": self.age, "states": self.states}

    def restore(self, saved: dict[str, Any]) -> None:
        self.episode, self.step, self.age = saved["episode"], saved["step"], saved["age"]
        self.states = np.array(saved["states"])

    def _window(self, step: int) -> Array:
        if step not in self._looked_up:
            count = AHEAD + self._world.disturbance_lead
            self._looked_up = range(self.step, self.step + count)
            self._windows = self._world.windows(self.step, count)
        window: Array = self._windows[step - self._looked_up.start]
        return window


def _stepper(world: World, age: int) -> Callable[[Array], Array]:
    """The map from (states, inputs, disturbances, 1) to the next states."""
    blocks = [part.dynamics[max(s for s in part.dynamics if s <= age)] for part in world.parts]
    size = int(world.stage_vectors[-1]) + 1
    matrix = stacked(blocks) @ sparse.eye(size, format="csr")[world.stage_vectors]
    states = matrix.shape[0]
    if world.hold is not None:
        generator = world.hold * sparse.vstack([matrix, sparse.csr_matrix((size - states, size))])
        if size > MAX_DENSE:
            return lambda signals: np.asarray(expm_multiply(generator, signals)[:states])
        matrix = expm(generator.toarray())[:states]
    return lambda signals: np.asarray(matrix @ signals)
