"""Champion and challenger: what each trial has shown, and which policy may be handed over.

Three sets of parameters are kept. The `start` never changes. The `champion` is the latest that ran
a trial without an alarm, and is what the agents go back to. The `policy` is what is handed over:
the start, or a champion that has passed the acceptance test against it.

The start is tried again from time to time, since what it cost once says little about a plant that
has changed. Every decision rests on sums over the network, so all agents take the same one.
"""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.consensus import Adder, anyone
from meshmpc.protocols.learning import alarms
from meshmpc.protocols.learning.acceptance import (
    LEAST_PAIRS,
    MOST_PAIRS,
    Judgement,
    cost_share,
    harms,
)
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.learning.search import LONGEST_PAUSE
from meshmpc.protocols.learning.trial import Trial, trial_length

REMEMBERED = 3  # trials of the start, and of the champions
MOST_FAILURES = 3  # in a row
_TRIALS = "reference", "record", "withdrawn", "escape"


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
    reference: list[Trial] = field(default_factory=list)  # the start's latest trials
    record: list[Trial] = field(default_factory=list)  # the champions' latest
    withdrawn: list[Trial] = field(default_factory=list)  # up to its alarm, and with its aftermath
    escape: list[Trial] = field(default_factory=list)  # in which the start lost an unstable plant
    pairs: list[Array] = field(default_factory=list)  # for the acceptance test: cost, and harms
    learned: bool = False  # the champion is not the start
    proven: bool = False  # nor is the policy
    trust: float = 1.0  # the share of each proposed update that is made
    failures: int = 0
    spent: float = 0.0  # above the start's cost, in units of one of its trials
    pause: int = 1  # trials of champions between two of the start
    waited: int = 0

    def snapshot(self) -> dict[str, Any]:
        """Parameters and trials are never changed in place, so they need no copy."""
        return vars(self) | {key: [*map(list, vars(self)[key])] for key in _TRIALS}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Standing":
        trials: dict[str, Any] = {k: [Trial(*each) for each in saved.get(k, [])] for k in _TRIALS}
        return cls(**saved | trials)


class Referee:
    def __init__(
        self,
        problem: Problem,
        adder: Adder,
        start: Parameters,
        budget: float,
        online: bool,
        settling: int = 0,
    ) -> None:
        """The first `settling` steps of a trial owe much to the policy before. Pairs omit them."""
        self._settled = slice(settling, None)
        self._problem, self._adder, self._budget, self._online = problem, adder, budget, online
        self.now = Standing(start, start, start)

    @classmethod
    def of(cls, agent: LearningAgent, start: Parameters, budget: float) -> "Referee":
        settling = min(agent.problem.horizon, trial_length(agent.episode_steps) // 4)
        return cls(
            agent.problem, agent, start, budget, agent.online, 0 if agent.episodic else settling
        )

    @property
    def stopped(self) -> str | None:
        """Why learning must stop, if it must."""
        if self.now.failures >= MOST_FAILURES:
            return f"{MOST_FAILURES} trials in a row did worse than the starting policy"
        if self.now.spent > self._budget:
            return (
                f"its trials have cost as much as {self.now.spent:.3g} more trials of the starting "
                f"policy, and its `budget` allows {self._budget:g}"
            )
        return None

    @property
    def start_is_due(self) -> bool:
        now = self.now
        return now.learned and now.waited >= now.pause and not now.escape

    async def alarmed(self, role: Role, trial: Trial) -> bool:
        """Whether the trial so far has gone so badly that the champion must take over."""
        now = self.now
        if role is Role.START:
            champion = [each.part(self._settled) for each in now.record[-1:] if now.learned]
            settled = trial.part(self._settled)
            return bool(champion) and alarms.costs_more(champion, settled, alarms.MOST_EXCESS)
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

    def ran_away(self, trial: Trial, length: int) -> None:
        """The champion cannot hold the plant, so a challenger need only beat its last step."""
        now, worst = self.now, trial.part(slice(-1, None)).padded(length)
        now.escape = now.escape if now.learned else [trial]
        now.reference, now.record, now.withdrawn, now.trust = [worst], [], [], 1.0
        self.plant_changed()

    async def rescued(self, rescuer: Parameters, unstable: bool) -> None:
        """It is not safe to go back to what has lost an unstable plant, so the rescuer is champion.

        If that was the start, its one trial stands in every pair. A stable plant may only have met
        a large load, and there the rescuer is a challenger like any other.
        """
        if await anyone(self._adder, unstable):
            self.now.champion, self.now.learned = rescuer, True
        else:
            self.now.escape = []

    def plant_changed(self) -> None:
        self.now.pause, self.now.pairs = 1, []

    async def passed(self, challenger: Parameters, trial: Trial) -> None:
        """A challenger has run a whole trial without an alarm, and is the champion now."""
        now = self.now
        now.champion, now.learned = challenger, True
        now.record = _joined(now.record, trial)
        now.waited += 1
        if now.proven:  # else the champion has yet to beat the start, which clears them
            now.failures = 0
        now.trust = min(1.0, 2 * now.trust)
        self._charge(min(0, alarms.excess(now.reference, now.record[-1])))
        for start in now.escape:
            await self._test(start, now.record[-1].part(slice(len(start.costs))))

    async def rechecked(self, trial: Trial) -> None:
        """The champion has run again. A withdrawn trial has failed if the champion does better."""
        now, fresh = self.now, [trial.cleaned()]
        if now.withdrawn and now.reference:
            withdrawn, whole = (each.cleaned() for each in now.withdrawn)
            against = now.reference, fresh
            now.failures += all([await self._worse(each, withdrawn) for each in against])
            self._charge(max(0, min(alarms.excess(each, whole) for each in against)))
        now.record, now.withdrawn = _joined(now.record, trial), []
        now.waited += 1
        if not (now.learned and now.reference):  # an old checkpoint has no reference
            now.reference = now.record
        elif await self._reference_is_outdated():
            self.plant_changed()

    async def start_ran(self, trial: Trial, cut_short: bool) -> Parameters | None:
        """With the champion's last trial, this makes a pair for the acceptance test.

        A champion that did far worse in that one pair gives way to the start at once. It is
        returned, to be tried again as a challenger, since a passing fault may have been the cause.
        """
        now = self.now
        now.waited = 0
        if not cut_short:
            now.reference = _joined(now.reference, trial)
        elif await self._reference_is_outdated():
            now.reference = now.record[-1:]  # the start is known only to do no better than this
        if not now.learned:
            now.record = now.reference
        elif not cut_short and await self._worse(now.reference, now.record[-1]):
            return self._dethrone()
        else:
            champion = now.record[-1].part(slice(len(trial.costs)))
            await self._test(trial.part(self._settled), champion.part(self._settled))
        return None

    def verdict(self) -> dict[str, Any] | None:
        """The scores of the start and of the policy, if that is another."""
        if not (self.now.proven and self.now.reference and self.now.record):
            return None
        return {"before": _score(self.now.reference), "after": _score(self.now.record)}

    async def _test(self, start: Trial, champion: Trial) -> None:
        """Take in one more pair. Whenever the champion loses one, the policy is the start again."""
        now, share = self.now, cost_share(start, champion)
        pair = np.append(share, harms(self._problem, start, champion))
        now.pairs = [*now.pairs, pair][-MOST_PAIRS:]
        own = Judgement.of(np.array(now.pairs)[:, 0], np.array(now.pairs)[:, 1:])
        harmful, suspect = [await anyone(self._adder, flag) for flag in (own.harmful, own.suspect)]
        found = own._replace(harmful=harmful, suspect=suspect)
        if found.worse and not now.escape:
            self._dethrone()
            now.failures += 1
            now.trust /= 2
            return
        if share > 0:
            now.policy, now.proven = now.start, False
        else:
            now.failures = 0
            if found.better:
                now.policy, now.proven = now.champion, True
        # A training run ends with pairs of its own, so it need not go on until the result is clear.
        settled = now.proven or (not self._online and len(now.pairs) >= LEAST_PAIRS)
        now.pause = min(2 * now.pause, LONGEST_PAUSE) if settled else 1

    def _dethrone(self) -> Parameters:
        now, fallen = self.now, self.now.champion
        now.champion = now.policy = now.start
        now.learned = now.proven = False
        now.record, now.pairs, now.pause = now.reference, [], 1
        return fallen

    def _charge(self, excess: float) -> None:
        self.now.spent = max(0.0, self.now.spent + excess)

    async def _reference_is_outdated(self) -> bool:
        return await self._worse(self.now.reference, self.now.record[-1])

    async def _worse(self, references: list[Trial], trial: Trial, most: float = np.inf) -> bool:
        too_costly = alarms.costs_more(references, trial, most)
        return too_costly or await self._breaks_limits(references, trial)

    async def _breaks_limits(self, references: list[Trial], trial: Trial) -> bool:
        return await anyone(self._adder, alarms.breaks_limits(self._problem, references, trial))


def _joined(earlier: list[Trial], trial: Trial) -> list[Trial]:
    """The latest trials, as far back as they cost about what this one does."""
    trial, most = trial.cleaned(), alarms.MOST_EXCESS
    if earlier and (
        alarms.costs_more(earlier, trial, most) or alarms.costs_more([trial], earlier[-1], most)
    ):
        return [trial]
    return [*earlier, trial][-REMEMBERED:]


def _score(trials: list[Trial]) -> dict[str, Any]:
    costs = np.concatenate([each.costs for each in trials])
    violated = np.concatenate([each.violated for each in trials])
    return asdict(Score.of(costs, violated, len(trials)))
