"""The record of some steps under one policy, and what it shows of limits and set-points."""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import LARGEST, Array, Mask
from meshmpc.mpc.prediction import held
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.protocols.learning.screening import VOID

LEAST_TRIAL = 100  # steps


def trial_length(episode_steps: int) -> int:
    """A trial is a whole number of episodes."""
    return episode_steps * -(-LEAST_TRIAL // episode_steps)


def to_next_look(seen: int, length: int) -> int:
    """The steps until a block or a trial of this length ends, when so many have been seen."""
    within = seen % length
    return min(BLOCK - within % BLOCK, length - within)


class Trial(NamedTuple):
    """Each array has a row for each step."""

    costs: Array  # of the network. One that is not known repeats the one before
    violated: Array  # 1 if any agent was outside a limit
    doubtful: Array  # 1 if any agent found a flaw in the step
    stages: Array  # one agent's z. At a doubtful step it repeats the one before

    @classmethod
    def of(cls, costs: Array, violated: Array | Mask, flaws: Array, stages: Array) -> "Trial":
        """From the network's costs, violations and flaws, and one agent's stage vectors."""
        costs = np.where(flaws[:, VOID] > 0, np.nan, costs.clip(-LARGEST, LARGEST))
        doubtful = np.asarray(flaws.any(axis=1) | ~np.isfinite(costs).any())
        stages = held(np.where(doubtful[:, None], np.nan, stages.clip(-LARGEST, LARGEST)))
        return cls(held(costs[:, None])[:, 0], 1.0 * (violated > 0), 1.0 * doubtful, stages)

    @property
    def is_sound(self) -> bool:
        """Whether it has more good steps than doubtful ones."""
        return bool(self.doubtful.mean() < 0.5)

    def part(self, steps: slice) -> "Trial":
        return Trial(*(each[steps] for each in self))

    def padded(self, steps: int) -> "Trial":
        """As if its last step had repeated, up to this length."""
        return Trial(*(each.take(range(steps), 0, mode="clip") for each in self))

    def cleaned(self) -> "Trial":
        """With the cost of a good step in place of each doubtful one."""
        costs = np.where(self.doubtful > 0, np.nan, self.costs)
        return self._replace(costs=held(costs[:, None])[:, 0])


def limit_sizes(problem: Problem, stages: Array) -> Array:
    """How far each limited signal moves, but at most the band between its limits."""
    soft = problem.soft
    values = stages @ soft.rows.T
    band = np.where(soft.upper > soft.lower, soft.upper - soft.lower, np.inf)
    return np.asarray(np.minimum(values.std(axis=0), band))


def held_errors(problem: Problem) -> tuple[Array, Array, Mask]:
    """The errors that an agent's estimated bias is there to take to zero.

    Returns their rows on z, the size of the sensors' noise in each, and for each the soft limits
    that are on the same signal.
    """
    cost, layout, kalman = problem.cost, problem.layout, problem.filter
    if not (kalman and layout.biases):
        return np.zeros((0, layout.size)), np.zeros(0), np.zeros((0, len(problem.soft.rows)), bool)
    rows = cost.errors[(cost.weight.diagonal() > 0) & cost.errors[:, layout.x].any(axis=1)]
    noises = np.abs(rows[:, kalman.columns] * kalman.size).max(axis=1)
    same = np.isclose(rows[:, None, layout.x], problem.soft.rows[:, layout.x], atol=0).all(axis=2)
    return rows, noises, np.asarray(same)
