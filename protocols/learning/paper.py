"""The published recipe: first-order Q-learning with replay, exploration and decays.

``θ_i += α · mean(δ · ∂L_i/∂θ_i)``. All agents draw the same sample from a shared seed, so their
updates together are the centralised one. A draw depends only on the seed and the step.
"""

from collections import deque
from typing import Any

import numpy as np
from numpy.random import default_rng

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import PHYSICAL, Parameters
from meshmpc.protocols.learning.draws import Draws
from meshmpc.protocols.learning.experience import Transitions
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe
from meshmpc.protocols.settings import PaperSettings

_WHETHER, _EXPLORING, _SAMPLING = 9, 10, 11  # random streams


class PaperRecipe(Recipe):
    def __init__(self, settings: PaperSettings) -> None:
        self._settings, self.every = settings, settings.update_every

    def begin(self, agent: LearningAgent) -> None:
        super().begin(agent)
        self._whether = Draws(agent.seed, _WHETHER)
        self._sampling = Draws(agent.seed, _SAMPLING, stride=self.every)
        self._fresh: list[Array] = []  # rows of (own share of δ, gradient) since the last update
        self._memory: deque[Array] = deque(maxlen=self._settings.memory)  # rows of δ · gradient
        self._factors = agent.vector(
            {name: np.full(block.shape, self._factor(name)) for name, block in agent.start.items()}
        )

    def exploration(self, step: int) -> Array | None:
        settings = self._settings
        chance = settings.exploration * settings.exploration_decay ** (
            step // settings.update_every
        )
        if chance < 1e-9 or self._whether.at(step).random() >= chance:
            return None
        random = default_rng([self.agent.seed, _EXPLORING, self.agent.index, step])
        return settings.exploration_size * random.uniform(-1, 1, self.agent.inputs)

    async def learn(self, steps: Transitions) -> Parameters | None:
        settings = self._settings
        rows = np.column_stack([steps.errors, self.agent.gradients(steps)])
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
        self._fresh.extend(rows)
        last = steps.first + len(rows) - 1
        if last != self.next_update(last):
            return None

        fresh, self._fresh = np.array(self._fresh), []
        errors = await self.agent.total(fresh[:, 0])
        self._memory.extend((errors[:, None] * fresh[:, 1:])[np.isfinite(errors)])
        if not np.isfinite(errors).any():
            return None
        older = max(0, len(self._memory) - settings.newest)
        order = self._sampling.at(last).permutation(older)
        drawn = order[: settings.sample - settings.newest].tolist()
        sample = [self._memory[i] for i in [*drawn, *range(older, len(self._memory))]]
        rate = settings.rate * settings.rate_decay ** (last // settings.update_every)
        step = rate * self._factors * np.array(sample).sum(axis=0) / len(sample)
        self.parameters = self.agent.moved(self.parameters, step)
        return self.parameters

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
