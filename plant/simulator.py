"""The simulated plant, with its noise, its dead times and its sensors."""

from bisect import bisect
from functools import cached_property
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.plant.motion import Motion
from meshmpc.plant.noise import Noise
from meshmpc.plant.world import Plant, World

AHEAD = 25  # steps for which the schedules are looked up at once


class Simulator:
    """A `Plant` that moves as the scenario's truth says."""

    def __init__(
        self,
        world: World,
        noise: Noise,
        *,
        changing: bool = True,
        by_episode: bool = False,
        age: int = 0,
    ) -> None:
        """Without `changing`, the plant stays as it is after `age` steps.

        The steps of its changes count from the start of the run, or of each episode.
        """
        self._world, self._noise, self._by_episode = world, noise, by_episode
        changes = {step for truth in world.truths for step in truth.eras if changing}
        self._changes, self._era, self._motion = sorted(changes or {age}), age, Motion(world, age)
        self.follow(world)
        self.age = age  # steps since the run began, over all episodes
        self.reset(0)

    def follow(self, world: World) -> None:
        """Take the disturbances' schedules from this version of the same network."""
        self._scheduling, self._looked_up = world, range(0)

    def reset(self, episode: int) -> None:
        self.episode, self.step = episode, 0
        self._last: tuple[Array, Array, Array] | None = None  # the last step's start and inputs
        self.states = np.concatenate([truth.initial for truth in self._world.truths])
        # The inputs and disturbances of the latest steps, newest first. It starts at rest.
        depth = 1 + max(part.layout.longest_lag for part in self._world.parts)
        self._past = np.tile(
            np.append(self._world.input_limits.initial, self._window(0)[0]), (depth, 1)
        )

    @property
    def truth(self) -> Array:
        """All states and then all outputs, free of sensor noise."""
        return np.append(self.states, self._motion.outputs(self.states, self._past))

    def measure(self) -> tuple[Array, Array]:
        readings = self.truth[self._world.measured]
        return readings + self._noise.sensors(self.episode, self.step), self._window(self.step)

    def apply(self, inputs: Array) -> None:
        self._last = self.states, self._past, inputs
        era = self._changes[bisect(self._changes, self.step if self._by_episode else self.age) - 1]
        if era != self._era:
            self._era, self._motion = era, Motion(self._world, era)
        noise, n = self._noise.at(self.episode, self.step), len(self.states)
        loads = self._window(self.step + self._world.disturbance_lead)[0] + noise[n:]
        self._past = np.vstack([np.append(inputs, loads), self._past[:-1]])
        with np.errstate(all="ignore"):
            self.states = self._motion.advanced(self.states, self._past) + noise[:n]
        self.step += 1
        self.age += 1

    def revise(self, change: Array) -> None:
        """Take the last step again, as its inputs' mean over the period has moved by `change`."""
        if self._last and change.any():
            self.states, self._past, inputs = self._last
            self.step, self.age = self.step - 1, self.age - 1
            self.apply(inputs + change)

    def close(self) -> None:
        pass

    def snapshot(self) -> dict[str, Any]:
        clock = {"episode": self.episode, "step": self.step, "age": self.age, "era": self._era}
        return clock | {"states": self.states, "past": self._past}

    def named_snapshot(self) -> dict[str, Any]:
        """It also fits a network that has gained or lost subsystems."""
        parts = {name: [self.states[x], self._past[:, u]] for name, (x, u) in self._places.items()}
        return self.snapshot() | {"states": None, "past": None, "parts": parts}

    def restore(self, saved: dict[str, Any]) -> None:
        """Format 1 has no era and no past, and none of its plants needs them."""
        if "parts" in saved:
            for name in self._places.keys() & saved["parts"].keys():
                (states, past), (x, u) = saved["parts"][name], self._places[name]
                if (len(states), past.shape[1]) == (x.stop - x.start, len(u)):
                    self.states[x] = states
                    self._past[:, u] = past.take(range(len(self._past)), 0, mode="clip")
            saved = saved | {"states": self.states, "past": self._past}
        self.episode, self.step, self.age = saved["episode"], saved["step"], saved["age"]
        self.states, self._past = np.array(saved["states"]), saved.get("past", self._past)
        self._era = saved.get("era", 0)
        self._motion = Motion(self._world, self._era)

    @cached_property
    def _places(self) -> dict[str, tuple[slice, Indices]]:
        """Each subsystem's states, and its columns of the past."""
        world = self._world
        each = zip(world.parts, world.states, world.inputs, world.disturbances, strict=True)
        return {
            p.name: (x, np.append(np.r_[u], world.inputs[-1].stop + np.r_[d]))
            for p, x, u, d in each
        }

    def _window(self, step: int) -> Array:
        if step not in self._looked_up:
            count = AHEAD + self._world.disturbance_lead
            self._looked_up = range(self.step, self.step + count)
            self._windows = self._scheduling.windows(self.step, count)
        window: Array = self._windows[step - self._looked_up.start]
        return window


def truth_of(plant: Plant, readings: Array, world: World) -> Array:
    """As `Simulator.truth`. Of any other plant only the readings are known, and the rest is NaN."""
    return plant.truth if isinstance(plant, Simulator) else world.as_truth(readings)
