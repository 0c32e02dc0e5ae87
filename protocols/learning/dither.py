"""Exploration: a random linear cost on the first input, as large as the plant can afford.

The plan still keeps its limits, since the dither is only one more cost in it.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.scales import typical_scales
from meshmpc.protocols.learning.alarms import MOST_EXCESS
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.learning.trial import Trial

WIDEST = 0.3  # it would move a free input by up to this share of its typical size
AFFORDABLE = MOST_EXCESS / 2  # of the start's cost
_STREAM, _SEEDED_TOGETHER = 12, 100  # steps


class Dither:
    def __init__(self, agent: LearningAgent) -> None:
        self._agent, problem = agent, agent.problem
        self._weights = problem.own_weights[problem.layout.states :]
        self._widest = 2 * WIDEST * self._weights * typical_scales(problem).input

    def drawn(self, step: int) -> Array:
        """From -1 to 1, for each input. It depends on the seed and the step alone."""
        block, within = divmod(step, _SEEDED_TOGETHER)
        random = np.random.default_rng([self._agent.seed, _STREAM, self._agent.index, block])
        return np.asarray(random.uniform(-1, 1, (within + 1, len(self._weights)))[-1])

    def size(self, start: Trial) -> Array:
        """A linear cost of up to ±d on an input of weight w adds at most d² / 12 w to a step."""
        shared_by = self._agent.agents * max(len(self._weights), 1)
        affordable = AFFORDABLE * np.abs(start.costs).mean() / shared_by
        return np.asarray(np.minimum(self._widest, np.sqrt(12 * self._weights * affordable)))

    def moves(self, start: Trial) -> Array:
        """The size of a perturbation that is added to each input, and costs as much.

        The plant may weigh an input far more than its agent does. So it is no larger than what adds
        that share to the input's variance, unless the input hardly moves.
        """
        believed = self.size(start) / np.where(self._weights > 0, 2 * self._weights, np.inf)
        spreads = start.stages[:, self._agent.problem.layout.u].std(axis=0)
        return np.asarray(np.clip(np.sqrt(3 * AFFORDABLE) * spreads, believed / 20, believed))
