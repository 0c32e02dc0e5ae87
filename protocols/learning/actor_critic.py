"""The gradient recipe: which parameters run on the plant, trial by trial.

The first trial measures the start. After that two kinds take turns. In one the champion explores,
with a perturbation of its inputs, and `Critic` makes a step of that. In the next the challenger
that the step leads to runs without one. The referee is that of the robust recipe, and may call for
a trial of the champion or of the start in between.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning import alarms
from meshmpc.protocols.learning.candidates import is_storable
from meshmpc.protocols.learning.critic import Critic
from meshmpc.protocols.learning.dither import AFFORDABLE, Dither
from meshmpc.protocols.learning.experience import BLOCK, Transitions
from meshmpc.protocols.learning.logbook import Logbook
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe
from meshmpc.protocols.learning.referee import Referee, Role, Standing
from meshmpc.protocols.learning.regression import tethered
from meshmpc.protocols.learning.trial import Trial, to_next_look, trial_length
from meshmpc.protocols.settings import GradientSettings

BOLDER = 0.3, 1.3  # the least and the greatest factor, from one perturbation's size to the next


@dataclass
class Turn:
    """The trial under way."""

    role: Role = Role.START
    seen: int = 0  # steps, since learning began
    cut_at: int = 0  # the steps after which an alarm ended this trial, if one did
    size: Array = field(default_factory=lambda: np.zeros(0))  # of the perturbation
    boldness: float = 1.0  # a factor on that size, which follows what exploring has cost


class GradientRecipe(Recipe):
    def __init__(self, settings: GradientSettings) -> None:
        self._settings = settings

    def begin(self, agent: LearningAgent) -> None:
        super().begin(agent)
        self._length, self._turn = trial_length(agent.episode_steps), Turn()
        self._referee = Referee.of(agent, agent.start, self._settings.budget)
        self._log, self._critic, self._dither = Logbook(agent.problem), Critic(agent), Dither(agent)

    @property
    def policy(self) -> Parameters:
        return self._referee.now.policy

    @property
    def candidate(self) -> Parameters:
        return self._referee.now.champion

    @property
    def stopped(self) -> str | None:
        return self._referee.stopped

    def perturbation(self, step: int) -> Array | None:
        return self._turn.size * self._dither.drawn(step) if self._explores else None

    def next_update(self, step: int) -> int:
        return step + to_next_look(self._turn.seen, self._length) - 1

    async def learn(self, steps: Transitions) -> Parameters | None:
        turn, referee = self._turn, self._referee
        before = self.parameters, self._explores
        if self.stopped:
            return None
        self._log.note(steps, np.zeros(steps.inputs.shape))
        await self._critic.note(steps, turn.size / np.sqrt(3) if self._explores else None)
        turn.seen += len(steps)
        if turn.seen % self._length % BLOCK:
            return None
        await self._log.close_block(self.agent)
        trial = self._log.trial()
        if not turn.cut_at and await referee.alarmed(turn.role, trial):
            self.parameters, turn.cut_at = referee.now.champion, len(trial.costs)
        if not turn.seen % self._length:
            await self._end_trial(trial)
            self._log = Logbook(self.agent.problem)
        if self.stopped:
            turn.role, self.parameters = Role.CHAMPION, referee.now.policy
        return (
            None
            if before[0] is self.parameters and before[1] == self._explores
            else self.parameters
        )

    def verdict(self) -> dict[str, Any] | None:
        return self._referee.verdict()

    def snapshot(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "turn": dict(vars(self._turn)),
            "standing": self._referee.now.snapshot(),
            "critic": self._critic.snapshot(),
            "log": self._log.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.parameters = saved["parameters"]
        self._turn = Turn(**saved["turn"] | {"role": Role(saved["turn"]["role"])})
        self._referee.now = Standing.restored(saved["standing"])
        self._critic.restore(saved["critic"])
        self._log.restore(saved["log"])

    @property
    def _explores(self) -> bool:
        return self._turn.role is Role.EXPLORING and not self._turn.cut_at

    async def _end_trial(self, trial: Trial) -> None:
        turn, referee = self._turn, self._referee
        ran = trial.part(slice(turn.cut_at or None))
        if turn.role is Role.EXPLORING or not (turn.cut_at or turn.role is Role.START):
            self._critic.close(ran, self.parameters)
        if turn.role is Role.EXPLORING:
            referee.explored(trial)
            excess = alarms.excess(referee.now.record, ran) * self._length / len(ran.costs)
            turn.boldness *= float(np.clip(np.sqrt(AFFORDABLE / max(excess, 1e-9)), *BOLDER))
            following = Role.CHALLENGER
        elif turn.role is Role.CHALLENGER and turn.cut_at:
            referee.withdraw(ran, trial)
            following = Role.CHAMPION
        elif not ran.is_sound:
            following = Role.CHAMPION if referee.now.record else turn.role
        else:
            if turn.role is Role.START:
                await referee.start_ran(ran, cut_short=bool(turn.cut_at))
            elif turn.role is Role.CHALLENGER:
                await referee.passed(self.parameters, trial)
            else:
                await referee.rechecked(trial)
            following = Role.START if referee.start_is_due else Role.EXPLORING
        turn.role, turn.cut_at, standing = following, 0, referee.now
        self.parameters = standing.start if following is Role.START else standing.champion
        if following is Role.EXPLORING:
            turn.size = turn.boldness * self._dither.moves(standing.record[-1])
        elif following is Role.CHALLENGER:
            self.parameters = await self._challenger()

    async def _challenger(self) -> Parameters:
        standing, problem = self._referee.now, self.agent.problem
        step = standing.trust * await self._critic.step(standing.champion)
        found = tethered(problem, self.agent.moved(standing.champion, step), standing.policy)
        return found if is_storable(problem, found) else dict(standing.champion)
