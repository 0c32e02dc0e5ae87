"""The fair comparison that ends a training run: the start and the candidate meet the same noise.

Both run whole episodes from the same state, on noise that neither has met, so all that differs
between the two of a pair is the policy. Pairs are added until the result is clear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.special import stdtrit

from meshmpc.actors.fleet import Fleet, Roles
from meshmpc.driver.stretch import Stretch, run_episode
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.score import Score
from meshmpc.scenario.loading import Scenario

FIRST_EPISODE = 1_000_000  # no training run reaches it, so a seeded plant gives fresh noise
LEAST_PAIRS, MOST_PAIRS = 3, 10
CONFIDENCE = 0.975
TIE = 0.01  # by this share a candidate may be worse, at that confidence, if it is better on average


@dataclass(frozen=True)
class Comparison:
    start: Score
    candidate: Score
    passed: bool
    better: bool  # beyond doubt


async def compare(
    fleet: Fleet,
    network: Scenario,
    roles: Callable[[list[Parameters]], Roles],
    policies: Sequence[list[Parameters]],
) -> Comparison:
    """`policies` are the start and the candidate, and `roles` runs one without learning."""
    episodes: list[list[Stretch]] = [[] for _ in policies]
    for pair in range(1, MOST_PAIRS + 1):
        for policy, done in zip(policies, episodes, strict=True):
            await fleet.begin(roles(policy))
            length = network.file.simulation.episode_steps
            done.append(await run_episode(fleet, network, FIRST_EPISODE + pair, length))
        with np.errstate(all="ignore"):
            costs = np.array([[each.costs.sum() for each in done] for done in episodes])
        low, mean, high = excess(*np.nan_to_num(costs, nan=1e300).clip(max=1e300))
        if (pair >= LEAST_PAIRS or low == high) and (high <= 0 or low > 0):
            break
    start, candidate = map(_score, episodes)
    passed = mean <= 0 and high <= TIE and not candidate.cost > start.cost
    return Comparison(start, candidate, passed, passed and high < 0)


def excess(start: Array, candidate: Array) -> tuple[float, float, float]:
    """The share by which the candidate costs more, between the ends of its confidence interval."""
    shares = 2 * (candidate - start) / (np.abs(candidate) + np.abs(start) + 1e-300)
    count, mean = len(shares), float(shares.mean())
    if count < 2:
        return -np.inf, mean, np.inf
    width = float(stdtrit(count - 1, CONFIDENCE) * shares.std(ddof=1)) / sqrt(count)
    return mean - width, mean, mean + width


def _score(episodes: Sequence[Stretch]) -> Score:
    with np.errstate(all="ignore"):
        means = [(e.costs.sum(axis=1).mean(), e.violated.any(axis=1).mean()) for e in episodes]
        (cost, violations), errors = np.mean(means, 0), np.std(means, 0, ddof=1) / sqrt(len(means))
    steps = sum(len(each.costs) for each in episodes)
    return Score(steps, float(cost), float(errors[0]), float(violations), float(errors[1]))
