"""Champion and challenger: whose turn it is on the plant, and what each trial has shown.

Three sets of parameters are kept. The `start` never changes. The `champion` is the latest that ran
a trial without an alarm, and is what the agents go back to. The `policy` is what is handed over: the
start, or a champion that has passed the acceptance test against it.

Every decision rests on sums over the network, so all agents take the same one.
"""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning import alarms
from meshmpc.protocols.learning.acceptance import MOST_PAIRS, Judgement, cost_share, harms
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.learning.search import LONGEST_PAUSE
from meshmpc.protocols.learning.trial import Trial

REMEMBERED = 3  # trials of the start, and of the champions
MOST_FAILURES = 3  # in a row


class Role(StrEnum):
    """What a trial is of."""

    START = "start"
    EXPLORING = "exploring"
    CHALLENGER = "challenger"
    CHAMPION = "champion"  # again, to tell a bad challenger from a plant that has changed


@dataclass
class Standing:
    """All that the referee remembers."""

    start: Parameters
    champion: Parameters
    policy: Parameters
    reference: list[Trial] = field(default_factory=list)  # the start's. Only a newer replaces them
    record: list[Trial] = field(default_factory=list)  # the champions'
    withdrawn: list[Trial] = field(default_factory=list)  # until the champion has been rechecked
    pairs: list[Array] = field(default_factory=list)  # for the acceptance test: cost, and harms
    learned: bool = False  # the champion is not the start
    proven: bool = False  # nor is the policy
    trust: float = 1.0  # the share of each proposed update that is made
    failures: int = 0
    spent: float = 0.0  # above the start's cost, in units of one of its trials
    pause: int = 1  # trials of champions between two of the start
    waited: int = 0
    outdated: bool = False  # the reference is of a plant that has changed since

    def snapshot(self) -> dict[str, Any]:
        """Parameters and trials are never changed in place, so they need no copy."""
        return vars(self) | {key: [*map(list, vars(self)[key])] for key in _TRIALS}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Standing":
        trials: dict[str, Any] = {k: [Trial(*each) for each in saved.get(k, [])] for k in _TRIALS}
        return cls(**saved | trials)


_TRIALS = "reference", "record", "withdrawn"


class Referee:
    def __init__(
        self, problem: Problem, adder: Adder, start: Parameters, budget: float, online: bool
    ) -> None:
        """`online`, the start is tried again and again, as no comparison ends the run."""
        self._problem, self._adder, self._budget, self._online = problem, adder, budget, online
        self.now = Standing(start, start, start)

    @property
    def stopped(self) -> str | None:
        """Why learning must stop, if it must."""
        if self.now.failures >= MOST_FAILURES:
            return f"{MOST_FAILURES} trials in a row did worse than the starting policy"
        if self.now.spent > self._budget:
            return (
                f"its trials have cost {self.now.spent:.3g} times what one of the starting policy "
                f"costs, on top of that policy's cost, and the budget is {self._budget:g}"
            )
        return None

    @property
    def start_is_due(self) -> bool:
        now = self.now
        return now.outdated or (self._online and now.learned and now.waited >= now.pause)

    async def alarmed(self, role: Role, trial: Trial) -> bool:
        """Whether the trial so far has gone so badly that the champion must take over."""
        now = self.now
        if role is Role.START:
            return now.learned and await self._worse(now.record[-1:], trial, alarms.MOST_EXCESS)
        if role is Role.CHAMPION or not now.reference:
            return False
        if role is Role.EXPLORING:  # it is meant to cost a little
            too_costly = alarms.excess(now.reference, trial) > alarms.MOST_EXCESS
            return too_costly or await self._breaks_limits(now.reference, trial)
        if now.record and alarms.costs_more(now.record, trial, alarms.MOST_EXCESS):
            return True
        return await self._worse(now.reference, trial, alarms.MOST_EXCESS)

    def withdraw(self, trial: Trial, with_aftermath: Trial) -> None:
        """A trial raised an alarm. Whose fault that was shows when the champion has run again."""
        self.now.withdrawn, self.now.trust = [trial, with_aftermath], self.now.trust / 2

    def explored(self, trial: Trial) -> None:
        self._charge(alarms.excess(self.now.reference, trial.cleaned()))

    def ran_away(self, trial: Trial) -> None:
        """The champion cannot hold the plant. Anything that does is better, until it is measured."""
        now = self.now
        now.reference, now.record, now.withdrawn = [trial.cleaned()], [], []
        now.trust, now.pause, now.pairs, now.outdated = 1.0, 1, [], True

    def plant_changed(self) -> None:
        self.now.pause, self.now.pairs = 1, []

    async def passed(self, challenger: Parameters, trial: Trial, settled: slice) -> None:
        """A challenger has run a whole trial without an alarm, and is the champion now.

        `settled` are the steps of a trial that owe nothing to the state in which it began.
        """
        now = self.now
        now.champion, now.learned, now.failures = challenger, True, 0
        now.record, now.waited = [*now.record, trial.cleaned()][-REMEMBERED:], now.waited + 1
        now.trust = min(1.0, 2 * now.trust)
        self._charge(min(0, alarms.excess(now.reference, now.record[-1])))
        if not self._online:  # every pair has the same trial of the start, and so its luck
            start = now.reference[-1].part(settled)
            luck = alarms.BEYOND_NOISE * alarms.noise([start], whole=True)
            await self._test(start, trial.part(settled), luck)

    async def rechecked(self, trial: Trial) -> None:
        """The champion has run again. A withdrawn trial has failed if the champion does better."""
        now, fresh = self.now, [trial.cleaned()]
        if now.withdrawn and now.reference:
            withdrawn, whole = (each.cleaned() for each in now.withdrawn)
            against = now.reference, fresh
            now.failures += all([await self._worse(each, withdrawn) for each in against])
            self._charge(max(0, min(alarms.excess(each, whole) for each in against)))
        changed = not now.record or await self._worse(now.record, fresh[0])
        now.record = fresh if changed else [*now.record, *fresh][-REMEMBERED:]
        now.withdrawn, now.waited = [], now.waited + 1
        if now.learned:
            now.outdated = not now.reference or await self._worse(now.reference, fresh[0])
        else:
            now.reference = now.record

    async def start_ran(self, trial: Trial, cut_short: bool) -> None:
        """With the champion's last trial, this makes a pair for the acceptance test."""
        now, outdated = self.now, self.now.outdated
        now.outdated, now.waited = False, 0
        if not cut_short:
            earlier = [] if outdated else now.reference
            now.reference = [*earlier, trial.cleaned()][-REMEMBERED:]
        elif outdated:  # all that is known is that the start does no better than the champion
            now.reference = now.record[-1:]
        if not now.learned:
            now.record = now.reference
        elif not cut_short and await self._worse(now.reference[-1:], now.record[-1]):
            self._dethrone()
        elif self._online:
            await self._test(trial, now.record[-1].part(slice(len(trial.costs))))

    def verdict(self) -> dict[str, Any] | None:
        """The scores of the start and of the policy, if that is another."""
        if not (self.now.proven and self.now.reference and self.now.record):
            return None
        return {"before": _score(self.now.reference), "after": _score(self.now.record)}

    async def _test(self, start: Trial, champion: Trial, handicap: float = 0) -> None:
        """Take in one more pair. The policy is the start again as soon as the champion loses one."""
        now = self.now
        pair = np.append(
            cost_share(start, champion) + handicap, harms(self._problem, start, champion)
        )
        now.pairs = [*now.pairs, pair][-MOST_PAIRS:]
        own = Judgement.of(*_split(now.pairs))
        harmful, suspect = await self._adder.total(np.array([own.harmful, own.suspect], float)) > 0
        found = own._replace(harmful=bool(harmful), suspect=bool(suspect))
        if pair[0] > 0:
            now.policy, now.proven, now.pause = now.start, False, 1
        if found.better and pair[0] < 0:
            now.policy, now.proven, now.pause = (
                now.champion,
                True,
                min(2 * now.pause, LONGEST_PAUSE),
            )
        elif found.worse and self._online:
            self._dethrone()

    def _dethrone(self) -> None:
        now = self.now
        now.champion = now.policy = now.start
        now.learned = now.proven = False
        now.record, now.pairs, now.pause = now.reference, [], 1
        now.failures, now.trust = now.failures + 1, now.trust / 2

    def _charge(self, excess: float) -> None:
        self.now.spent = max(0.0, self.now.spent + excess)

    async def _worse(self, references: list[Trial], trial: Trial, most: float = np.inf) -> bool:
        return alarms.costs_more(references, trial, most) or await self._breaks_limits(
            references, trial
        )

    async def _breaks_limits(self, references: list[Trial], trial: Trial) -> bool:
        own = alarms.breaks_limits(self._problem, references, trial)
        return bool((await self._adder.total(np.array([float(own)])))[0])


def _split(pairs: list[Array]) -> tuple[Array, Array]:
    rows = np.array(pairs)
    return rows[:, 0], rows[:, 1:]


def _score(trials: list[Trial]) -> dict[str, Any]:
    costs, violated = (np.concatenate([each[i] for each in trials]) for i in range(2))
    return asdict(Score.of(costs, violated, len(trials)))
