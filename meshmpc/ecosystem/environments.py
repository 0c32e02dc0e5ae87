"""Gymnasium, both ways. An observation is all readings, then all present disturbances."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.names import plain
from meshmpc.mpc.arrays import Array
from meshmpc.plant.io import PlantLoop
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Charging, World

Environment = gymnasium.Env[Any, Any]


class ScenarioEnv(gymnasium.Env[Array, Array]):
    """A scenario's simulator. The reward is the network's cost, negated."""

    def __init__(self, world: World, episode_steps: int) -> None:
        self._world, self._episode_steps = world, episode_steps
        limits, size = world.input_limits, world.readings[-1].stop + world.disturbances[-1].stop
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.action_space = gymnasium.spaces.Box(limits.lower, limits.upper, dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """A seed gives the noise of the first episode of `evaluate` with that seed."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**62)) if seed is None else seed
        self._plant = Simulator(
            self._world, DrawnNoise(self._world, seed, EVALUATION), changing=False
        )
        self._loop = PlantLoop(self._plant, self._world)
        return self._observation(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        action, count = np.asarray(action, dtype=float).ravel(), self._world.inputs[-1].stop
        if len(action) != count or not np.isfinite(action).all():
            raise InputError(
                "action", f"must be {count} finite numbers, one for each input, not {action}"
            )
        self._loop.observe(self._plant.step)
        done = self._loop.act(action)
        over = self._plant.step >= self._episode_steps
        details = {"costs": done.costs, "violated": done.violated}
        return self._observation(), -float(done.costs.sum()), False, over, details

    def _observation(self) -> Array:
        states, window = self._plant.measure()
        return np.concatenate([states, window[0]])


class EnvPlant:
    """An environment as the plant. Its reward is not used: each agent is charged its own cost."""

    def __init__(
        self,
        world: World,
        make: Callable[[], Environment],
        seed: int,
        observe: Callable[[Any], Any] | None,
        signals: Sequence[tuple[str, str]],
    ) -> None:
        """`signals` has the agent and the name of each reading, and then of each disturbance."""
        self._signals = signals
        self._world, self._environment, self._seed = world, make(), seed
        self._observe = observe or self._flattened
        self._reward: Any = 0.0  # of the last step. As in Gymnasium, a reset has none
        self.reset(0)
        space, inputs = self._environment.action_space, world.inputs[-1].stop
        if not isinstance(space, gymnasium.spaces.Box) or np.prod(space.shape) != inputs:
            raise InputError(
                "environment",
                f"takes actions in {space}, but the scenario has {inputs} real inputs",
            )
        self._actions = space

    def reset(self, episode: int) -> None:
        self.step, self._ended = 0, False
        self._take(self._environment.reset(seed=self._seed + episode)[0])

    def measure(self) -> tuple[Array, Array]:
        count, window = self._world.readings[-1].stop, self._world.known_disturbances(self.step)
        if len(self._seen) > count:
            window += self._seen[count:] - window[0]
        return self._seen[:count], window

    def apply(self, inputs: Array) -> None:
        """An environment that has ended is reset in place of its next step."""
        self.step, self._reward = self.step + 1, 0.0
        if self._ended:
            seen, self._ended = self._environment.reset()[0], False
        else:
            action = inputs.reshape(self._actions.shape).astype(self._actions.dtype)
            seen, self._reward, terminated, truncated, _ = self._environment.step(action)
            self._ended = terminated or truncated
        self._take(seen)

    def close(self) -> None:
        self._environment.close()

    def _flattened(self, seen: Any) -> Any:
        """The entries of a Dict go by their keys: a signal, AGENT.SIGNAL, or an agent."""
        space = self._environment.observation_space
        if not isinstance(space, gymnasium.spaces.Dict) or len(space) == 1:
            return gymnasium.spaces.flatten(space, seen)
        entries, found = {plain(key): seen[key] for key in space}, list[float]()
        names = [name for _, name in self._signals]
        for index, (agent, name) in enumerate(self._signals):
            keys = [plain(f"{agent}.{name}"), *[plain(name)] * (names.count(name) == 1)]
            own = entries.get(plain(agent))
            value = next((entries[key] for key in keys if key in entries), None)
            if value is None and isinstance(own, dict):
                value = own.get(name)
            elif value is None and own is not None:
                value = np.ravel(own)[[a for a, _ in self._signals[:index]].count(agent) :][:1]
            if value is not None and np.size(value) == 1:
                found += np.ravel(value).tolist()
            elif index < self._world.readings[-1].stop:
                cause = (
                    f"its observation has {', '.join(space)}, but no one number for {agent}.{name}"
                )
                raise InputError("environment", f"{cause}; map one to the other with `observe`")
        return found

    def _take(self, observation: Any) -> None:
        self._seen = np.array(self._observe(observation), dtype=float).ravel()
        states = self._world.readings[-1].stop
        if len(self._seen) not in (states, states + self._world.disturbances[-1].stop):
            cause = f"gives {len(self._seen)} numbers, but the scenario measures {states}"
            raise InputError("environment", f"{cause}; map one to the other with `observe`")


class RewardingEnvPlant(EnvPlant, Charging):
    """The cost is the reward, negated. One number for the whole network is split evenly."""

    def apply(self, inputs: Array) -> None:
        super().apply(inputs)
        names, reward = [part.name for part in self._world.parts], self._reward
        try:
            if isinstance(reward, Mapping):
                reward = [reward[name] for name in names]
            numbers = np.ravel(reward).astype(float)
            self.costs = -np.broadcast_to(numbers * len(numbers) / len(names), len(names))
        except (KeyError, TypeError, ValueError):
            cause = f"gives the reward {self._reward!r}, but one number is needed, or one for each"
            raise InputError("environment", f"{cause} agent, in order or by name") from None
