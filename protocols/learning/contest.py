"""The start against what was learned. Until that has won on the plant, the start is the policy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import sqrt
from typing import Any

from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.guards import POOLED
from meshmpc.protocols.learning.score import Score

CLEAR = 2.5  # standard errors
TURN = 4  # trials of candidates, after which the start is tried again


@dataclass
class Contest:
    start: Parameters
    scores: list[Score] = field(default_factory=list)  # the start's latest trials
    won: bool = False
    waited: int = 0  # trials since the start's last
    running: bool = False  # the trial under way is of the start

    @property
    def due(self) -> bool:
        return not self.won and self.waited >= TURN

    def note_start(self, score: Score) -> None:
        """Its opening trial gives way to later ones, which met the plant as the candidates do."""
        self.scores, self.waited = [*self.scores[-POOLED + 1 :], score], 0

    def judge(self, candidates: Sequence[Score]) -> None:
        """If the two were equally good, the start's trials would be as noisy as the candidates'."""
        self.waited += 1
        if candidates and self.scores:
            learned = Score.pooled(candidates[-POOLED:])
            start = Score.pooled(self.scores[1:] or self.scores)
            noise = learned.cost_error * sqrt(1 + learned.steps / start.steps)
            self.won |= learned.cost + CLEAR * noise < start.cost

    def snapshot(self) -> dict[str, Any]:
        return vars(self) | {"scores": [vars(score) for score in self.scores]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Contest":
        contest = cls(**saved)
        contest.scores = [Score(**each) for each in saved["scores"]]
        return contest
