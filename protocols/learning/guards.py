"""Judging each trial against those before it. All agents see the same scores, so they agree."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from math import hypot, sqrt
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.score import Score, block_costs, known_mean

POOLED = 5  # trials
BEYOND_NOISE = 3.0  # standard deviations
ALARM = 10.0  # times the costliest block of any accepted trial; this ends a trial at once
RUNAWAY = 5.0  # times the cost of a trial's first steps


def runs_away(blocks: Sequence[Array]) -> bool:
    """Whether the plant is escaping, from a trial's blocks of rows (cost, violations)."""
    costs, outside = np.vstack(blocks).T
    means, steps = np.array(block_costs(blocks)), len(blocks[0])
    growing = len(means) > 3 and (means[-3:] > 2 * means[-4:-1]).all()
    escaping = outside[-steps:].all() or (outside[-1] and (np.diff(costs[-5:]) > 0).all())
    return bool((growing or escaping) and costs[-1] > RUNAWAY * known_mean(costs[:5]) > 0)


@dataclass
class Guard:
    """`policy` is the latest parameters whose trial was as good as the best, within the noise."""

    policy: Parameters
    best: Parameters  # in use when the pooled cost was at its lowest
    first: Score | None = None
    lowest: Score | None = None
    recent: list[Score] = field(default_factory=list)  # the latest accepted trials
    costliest: float = np.inf  # block of those trials
    trust: float = 1.0  # the share of each proposed update that is made
    rechecking: bool = False  # the trial under way is of `policy` itself, after a return to it
    returns: int = 0

    def alarmed(self, block_cost: float, spent: float) -> bool:
        """Whether to end a trial at once. `spent` is its cost if the rest of it were free."""
        if self.rechecking or not self.recent:
            return False
        if block_cost > ALARM * self.costliest:
            return True
        cheapest = min(score.cost for score in self.recent)  # below the bar, and quicker to find
        return spent > cheapest and spent > self._bar(BEYOND_NOISE) > 0

    def accepts(self, score: Score, costliest: float, parameters: Parameters) -> bool:
        """Judge a trial. If it fails, the next must be of `policy`."""
        self.first = self.first or score
        if self.recent and self._worse(score, BEYOND_NOISE):
            if not self.rechecking:
                return self.give_up()
            self.forget()  # the old parameters do no better now, so it is the world that changed
        if not self.recent or not self._worse(score, 1.0):
            self.policy = parameters
        if self.recent and self._far_better(score):
            self.forget()
        if not self.rechecking:
            self.trust = min(1.0, 1.5 * self.trust)
        self.costliest = max(costliest, 0.9 * self.costliest) if self.recent else costliest
        self.recent, self.rechecking = [*self.recent, score][-2 * POOLED :], False
        level = Score.pooled(self.recent[-POOLED:])
        if len(self.recent) < POOLED or self.lowest is None or level.cost < self.lowest.cost:
            self.lowest, self.best = level, self.policy
        elif level.cost - self.lowest.cost > BEYOND_NOISE * self._noise() * sqrt(2 / POOLED):
            self.policy, self.recent, self.lowest = self.best, [self.lowest], None  # a slow slide
            return self.give_up()
        return True

    def give_up(self) -> bool:
        self.trust, self.rechecking, self.returns = self.trust / 2, True, self.returns + 1
        return False

    def forget(self) -> None:
        """Earlier scores say nothing about what comes."""
        self.recent, self.lowest, self.costliest = [], None, np.inf

    def verdict(self) -> dict[str, Any] | None:
        if self.first is None or self.recent in ([], [self.first]):
            return None
        return {"before": asdict(self.first), "after": asdict(Score.pooled(self.recent[-POOLED:]))}

    def snapshot(self) -> dict[str, Any]:
        """The parameters are never changed in place, so they need no copy."""
        scores = {"first": self.first, "lowest": self.lowest}
        plain = {key: score and vars(score) for key, score in scores.items()}
        return vars(self) | plain | {"recent": [vars(score) for score in self.recent]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Guard":
        guard = cls(**saved)
        guard.first, guard.lowest = (
            saved[key] and Score(**saved[key]) for key in ("first", "lowest")
        )
        guard.recent = [Score(**each) for each in saved["recent"]]
        return guard

    def _noise(self) -> float:
        """Of one trial's cost. A candidate's own spread is not used: a bad one would widen it."""
        level, trials = Score.pooled(self.recent), len(self.recent)
        within = level.cost_error**2 * trials
        between = np.sum(np.diff([score.cost for score in self.recent]) ** 2) / 2
        # A few trials say little about their spread, so what was seen within them counts for three.
        return max(sqrt((3 * within + between) / (trials + 2)), 1e-3 * abs(level.cost))

    def _far_better(self, score: Score) -> bool:
        return score.cost < Score.pooled(self.recent).cost - BEYOND_NOISE * self._noise()

    def _widened(self, deviations: float) -> float:
        """The level that a trial is held against is uncertain too."""
        return deviations * sqrt(1 + 1 / min(len(self.recent), POOLED))

    def _bar(self, deviations: float) -> float:
        return Score.pooled(self.recent[-POOLED:]).cost + self._widened(deviations) * self._noise()

    def _worse(self, score: Score, deviations: float) -> bool:
        if score.cost > self._bar(deviations):
            return True
        level, trials = Score.pooled(self.recent[-POOLED:]), min(len(self.recent), POOLED)
        noise = hypot(level.violations_error * sqrt(trials), 2 / score.steps)
        more = score.violations - level.violations > self._widened(deviations) * noise
        return more and not self._far_better(score)
