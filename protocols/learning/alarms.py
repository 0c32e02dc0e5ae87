"""When to end a trial early. An alarm only ever takes a policy off the plant."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.learning.acceptance import TIE, tolerated_violation
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.learning.trial import Trial

BEYOND_NOISE = 3.0  # standard deviations
MOST_EXCESS = 0.5  # of a whole trial's cost, however noisy the plant is
RUNAWAY = 5.0  # times the cost of a trial's first steps


def excess(references: Sequence[Trial], trial: Trial) -> float:
    """What a trial has cost above the same steps of some whole ones, in units of their cost."""
    usual = np.mean([each.costs for each in references], axis=0)
    return float((trial.costs - usual[: len(trial.costs)]).sum() / _size(references))


def noise(references: Sequence[Trial], whole: bool) -> float:
    """The standard deviation of `excess`. A challenger's own spread would let a bad one hide.

    What every trial repeats, such as a daily price, is no noise over a `whole` trial. Part of the
    way through a trial it is, since a challenger may only be buying earlier.
    """
    costs, count = np.concatenate([each.costs for each in references]), len(references)
    error = Score.of(costs, costs, count if whole else 1).cost_error
    return error * len(references[0].costs) * sqrt(count + 1) / _size(references)


def costs_more(references: Sequence[Trial], trial: Trial, most: float = np.inf) -> bool:
    """Whether the excess is already beyond the noise of a whole trial, or beyond `most`."""
    whole = len(trial.costs) == len(references[0].costs)
    allowed = min(max(BEYOND_NOISE * noise(references, whole), TIE), most)
    return excess(references, trial) > allowed


def breaks_limits(problem: Problem, references: Sequence[Trial], trial: Trial) -> bool:
    """Whether this agent has been outside one of its limits both more often and further."""
    steps, stages = len(trial.costs), np.array([each.stages for each in references])
    tolerated = tolerated_violation(problem, np.vstack([*stages, trial.stages]))
    usual, found = problem.soft.excess(stages)[:, :steps], problem.soft.excess(trial.stages)
    count, expected = (found > tolerated).sum(axis=0), (usual > tolerated).mean(axis=0).sum(axis=0)
    oftener = count - expected > BEYOND_NOISE * np.sqrt(2 * expected + 2)  # as for rare events
    further = found.sum(axis=0) - usual.mean(axis=0).sum(axis=0) > tolerated * stages.shape[1]
    return bool((oftener & further).any())


def runs_away(trial: Trial, at_first_sign: bool) -> bool:
    """Whether the plant is escaping: its cost has doubled three times, block by block.

    The first sign is a cost that grows outside the limits, which a large load can cause too.
    """
    costs, outside = trial.costs, trial.violated
    means: Array = costs[len(costs) % BLOCK :].reshape(-1, BLOCK).mean(axis=1)
    growing = len(means) > 3 and (means[-3:] > 2 * means[-4:-1]).all()
    escaping = outside[-BLOCK:].all() or (outside[-1] and (np.diff(costs[-5:]) > 0).all())
    grown = costs[-1] > RUNAWAY * costs[:5].mean() > 0
    return bool((growing or (escaping and at_first_sign)) and grown and not trial.doubtful[-1])


def _size(references: Sequence[Trial]) -> float:
    return float(np.mean([np.abs(each.costs).sum() for each in references])) + 1e-300
