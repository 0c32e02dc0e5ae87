"""The published recipe: first-order Q-learning with replay, exploration and decays.

``θ_i += α · mean(δ · ∂L_i/∂θ_i)``. All agents draw the same sample from a shared seed, so their
updates together are the centralised one. A draw depends only on the seed and the step.
"""

from collections import deque
from typing import Any

import numpy as np
from numpy.random import default_rng

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import PHYSICAL, Parameters, ParameterSpace, flatten
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.draws import Draws
from meshmpc.protocols.learning.experience import Transitions
from meshmpc.protocols.settings import PaperSettings

_WHETHER, _EXPLORING, _SAMPLING = 9, 10, 11  # random streams


class PaperLearner:
    stopped = None  # it has no guards

    def __init__(
        self,
        problem: Problem,
        index: int,
        adder: Adder,
        parameters: Parameters,
        settings: PaperSettings,
        seed: int,
    ) -> None:
        self.parameters = parameters
        self._problem, self._index, self._adder = problem, index, adder
        self._settings, self._seed, self._space = settings, seed, ParameterSpace(problem)
        self._whether = Draws(seed, _WHETHER)
        self._sampling = Draws(seed, _SAMPLING, stride=settings.update_every)
        self._fresh: list[Array] = []  # rows of (own share of δ, gradient) since the last update
        self._memory: deque[Array] = deque(maxlen=settings.memory)  # rows of δ · gradient
        factors = {name: np.full(parameters[name].shape, self._factor(name)) for name in parameters}
        self._factors = flatten(factors, problem.learned)

    @property
    def policy(self) -> Parameters:
        return self.parameters

    @property
    def candidate(self) -> Parameters:
        return self.policy

    def exploration(self, step: int) -> Array | None:
        settings = self._settings
        chance = settings.exploration * settings.exploration_decay ** (
            step // settings.update_every
        )
        if chance < 1e-9 or self._whether.at(step).random() >= chance:
            return None
        random = default_rng([self._seed, _EXPLORING, self._index, step])
        return settings.exploration_size * random.uniform(-1, 1, self._problem.layout.inputs)

    def next_update(self, step: int) -> int:
        return step + -(step + 1) % self._settings.update_every

    async def learn(self, steps: Transitions) -> bool:
        settings, learned = self._settings, self._problem.learned
        rows = np.full((len(steps.errors), 1 + len(self._factors)), np.nan)
        if steps.plans:
            rows[:, 0], rows[:, 1:] = steps.errors, gradient_rows(steps.plans, learned)
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
        self._fresh.extend(rows)
        last = steps.first + len(rows) - 1
        if last != self.next_update(last):
            return False

        fresh, self._fresh = np.array(self._fresh), []
        errors = await self._adder.total(fresh[:, 0])
        self._memory.extend((errors[:, None] * fresh[:, 1:])[np.isfinite(errors)])
        if not np.isfinite(errors).any():
            return False
        older = max(0, len(self._memory) - settings.newest)
        order = self._sampling.at(last).permutation(older)
        drawn = order[: settings.sample - settings.newest].tolist()
        sample = [self._memory[i] for i in [*drawn, *range(older, len(self._memory))]]
        rate = settings.rate * settings.rate_decay ** (last // settings.update_every)
        step = rate * self._factors * np.array(sample).sum(axis=0) / len(sample)
        self.parameters = self._space.moved(self.parameters, learned, step)
        return True

    def verdict(self) -> None:
        return None

    def snapshot(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "fresh": np.array(self._fresh),
            "memory": np.array(self._memory),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.parameters, self._fresh = saved["parameters"], list(saved["fresh"])
        self._memory = deque(saved["memory"], maxlen=self._settings.memory)

    def _factor(self, block: str) -> float:
        factors = self._settings.rate_factors
        names = (block, block.removeprefix(PHYSICAL), block.partition(".")[0])
        return next((factors[name] for name in names if name in factors), 1.0)
