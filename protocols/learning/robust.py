"""The robust recipe: which parameters run on the plant, trial by trial.

A trial is a whole number of episodes. The first measures the start. The second explores, and the
model follows the data block by block. Each later trial is of one challenger, and the referee may
call for one of the champion or of the start in between. When the plant has changed, all explore
again.
"""

import asyncio
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.stepping import local_models
from meshmpc.protocols.consensus import anyone
from meshmpc.protocols.learning import alarms
from meshmpc.protocols.learning.acceptance import TIE
from meshmpc.protocols.learning.candidates import MARGINS, is_storable
from meshmpc.protocols.learning.dither import Dither
from meshmpc.protocols.learning.experience import BLOCK, Transitions
from meshmpc.protocols.learning.logbook import Logbook
from meshmpc.protocols.learning.migration import upgraded
from meshmpc.protocols.learning.proposals import Proposer
from meshmpc.protocols.learning.recipe import LearningAgent, Recipe
from meshmpc.protocols.learning.referee import Referee, Role, Standing
from meshmpc.protocols.learning.regression import tethered
from meshmpc.protocols.learning.search import Pace
from meshmpc.protocols.learning.trial import LEAST_TRIAL, Trial, to_next_look, trial_length
from meshmpc.protocols.settings import RobustSettings

NOISY_STEPS = 500  # exploring goes on until then under sensor noise, as instruments need more data


@dataclass
class Turn:
    """The trial under way, and what is to follow it."""

    role: Role
    in_use: Parameters
    proposal: Parameters  # the next challenger, or while exploring the first
    seen: int = 0  # steps, since learning began
    cut_at: int = 0  # the steps after which an alarm ended this trial, if one did
    rescuing: bool = False  # it explores because the plant ran away, so nothing is held against it
    dither: Array | float = 0.0  # its size
    must_explore: bool = True
    has_proposal: bool = False  # one that is yet to be tried
    changed: bool = False  # the plant seems to have changed, and the champion has not run since


class RobustRecipe(Recipe):
    def __init__(self, settings: RobustSettings) -> None:
        self._settings = settings

    def begin(self, agent: LearningAgent) -> None:
        super().begin(agent)
        problem = self._problem = agent.problem
        if agent.switches:  # its plans are also too slow to rehearse
            self._settings = replace(self._settings, q_learning=False, rehearsal=False)
        self._length = trial_length(agent.episode_steps)
        self._proposer = Proposer(agent, self._settings)
        start = agent.start | {MARGINS: np.zeros((2, len(problem.soft.rows)))}
        self._referee = Referee.of(agent, start, self._settings.budget)
        self._turn, self._log = Turn(Role.START, start, start), Logbook(problem)
        self._dither = Dither(agent)

    @property
    def policy(self) -> Parameters:
        return _blocks(self._referee.now.policy) if self._settings.guards else self.candidate

    @property
    def candidate(self) -> Parameters:
        return _blocks(self._referee.now.champion if self._settings.guards else self._turn.proposal)

    @property
    def stopped(self) -> str | None:
        return self._referee.stopped if self._settings.guards else None

    def exploration(self, step: int) -> Array | None:
        if self._turn.role is not Role.EXPLORING or self._turn.cut_at:
            return None
        return self._turn.dither * self._dither.drawn(step)

    def next_update(self, step: int) -> int:
        return step + to_next_look(self._turn.seen, self._length) - 1

    async def learn(self, steps: Transitions) -> Parameters | None:
        turn, before, identifier = self._turn, self._turn.in_use, self._proposer.identifier
        if self.stopped:
            return None
        self._note(steps)
        within = turn.seen % self._length
        if within % BLOCK:
            return None
        self._proposer.add(*await self._log.close_block(self.agent))
        if self.agent.online and identifier.due:  # control goes on meanwhile
            await asyncio.to_thread(identifier.refit)
        trial = self._log.trial()
        await self._watch(trial)
        if within == 0:
            await self._end_trial(trial)
            self._log = Logbook(self._problem)
        if self.stopped:
            turn.role, turn.in_use = Role.CHAMPION, self._referee.now.policy
        self.parameters = _blocks(turn.in_use)
        return None if turn.in_use is before else self.parameters

    def verdict(self) -> dict[str, Any] | None:
        return self._referee.verdict()

    def snapshot(self) -> dict[str, Any]:
        return {
            "parameters": self._turn.in_use,
            "turn": {key: each for key, each in vars(self._turn).items() if key != "in_use"},
            "standing": self._referee.now.snapshot(),
            "identifier": self._proposer.identifier.snapshot(),
            "charge": self._proposer.charge.snapshot(),
            "pace": list(astuple(self._proposer.pace)),
            "log": self._log.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        saved = upgraded(saved, self._problem, self._referee.now.start)
        turn = saved["turn"] | {"role": Role(saved["turn"]["role"])}
        self._turn = Turn(in_use=saved["parameters"], **turn)
        self.parameters = _blocks(self._turn.in_use)
        self._proposer.charge.restore(saved.get("charge"))
        self._referee.now = Standing.restored(saved["standing"])
        self._proposer.identifier.restore(saved["identifier"])
        self._proposer.identifier.anchor = self._referee.now.policy
        self._proposer.pace = Pace(*saved["pace"])
        self._log.restore(saved["log"])

    def _note(self, steps: Transitions) -> None:
        dither = np.zeros((len(steps.costs), self._problem.layout.inputs))
        for row, step in enumerate(range(steps.first, steps.first + len(dither))):
            if (found := self.exploration(step)) is not None:
                dither[row] = found
        self._log.note(steps, dither)
        self._proposer.note(self._log, steps, self._turn.seen, self._length)
        self._turn.seen += len(dither)

    async def _watch(self, trial: Trial) -> None:
        """After each block: end a trial that goes badly, or let the model follow the data."""
        turn, referee = self._turn, self._referee
        watched = self._settings.guards and not (turn.cut_at or turn.rescuing)
        if watched and await referee.alarmed(turn.role, trial):
            turn.in_use, turn.cut_at = referee.now.champion, len(trial.costs)
        elif self._runs_away(trial):
            referee.ran_away(trial, self._length)
            self._proposer.identifier.forget(len(trial.costs))
            turn.cut_at, turn.rescuing, turn.proposal = 0, True, referee.now.champion
            self._begin_exploring()
            turn.must_explore = self._length - len(trial.costs) < LEAST_TRIAL // 2
        if turn.role is Role.EXPLORING and not turn.cut_at:
            self._follow_the_data()

    def _runs_away(self, trial: Trial) -> bool:
        """Whether the plant is escaping from the champion, which leaves nothing to go back to."""
        turn, standing = self._turn, self._referee.now
        opening = not standing.reference
        if self.agent.episodic or not (opening or turn.cut_at or turn.role is Role.CHAMPION):
            return False
        since = trial.part(slice(turn.cut_at, None))
        return alarms.runs_away(since, at_first_sign=opening)

    def _begin_exploring(self) -> None:
        self._turn.role, self._turn.must_explore = Role.EXPLORING, False
        standing, self._proposer.pace = self._referee.now, Pace()
        self._turn.dither = standing.trust * self._dither.size(standing.reference[-1])

    def _follow_the_data(self) -> None:
        turn = self._turn
        turn.proposal = self._admissible(self._proposer.cautious(turn.proposal, self._log))
        turn.in_use = self._proposer.backed_off(turn.proposal)

    async def _end_trial(self, trial: Trial) -> None:
        turn, referee = self._turn, self._referee
        if turn.role is Role.EXPLORING:
            following = await self._after_exploring(trial)
        elif turn.role is Role.CHALLENGER and turn.cut_at:
            following = self._withdraw(trial)
        elif not trial.part(slice(turn.cut_at or None)).is_sound:
            following = Role.CHAMPION if referee.now.record else turn.role
        else:
            following = await self._after_a_sound_trial(trial)
        turn.role, turn.cut_at = following, 0
        turn.rescuing &= following is Role.EXPLORING
        standing, moves = referee.now, self._proposer.moves
        if following is Role.EXPLORING:  # the model waits, as a closed loop cannot tell A from B
            turn.in_use = self._proposer.backed_off(turn.proposal)
        elif following is Role.CHALLENGER:
            challenger = moves.between(standing.champion, turn.proposal, standing.trust)
            turn.in_use = self._admissible(challenger)
        else:
            turn.in_use = standing.start if following is Role.START else standing.champion

    async def _after_exploring(self, trial: Trial) -> Role:
        """A rescue that began late in a trial goes on, and so does exploring under sensor noise."""
        turn, proposer = self._turn, self._proposer
        noisy = bool(proposer.identified) and proposer.identifier.needs_instruments
        turn.must_explore |= await anyone(self.agent, noisy) and turn.seen < NOISY_STEPS
        if turn.cut_at:
            return self._withdraw(trial)
        if turn.rescuing:
            models = local_models(self._problem, turn.proposal, proposer.latest_stages()[-BLOCK:])
            A = models[..., self._problem.layout.x]
            unstable = np.abs(np.linalg.eigvals(A)).max() > 1 + TIE
            await self._referee.rescued(turn.proposal, unstable)
        else:
            self._referee.explored(trial)
        if turn.must_explore:
            turn.must_explore = False
            return Role.EXPLORING
        turn.has_proposal = True
        # What looked like a change may have been a fault that is over, so the plant is seen anew.
        if turn.changed and not turn.rescuing and self._settings.guards:
            return Role.CHAMPION
        return Role.CHALLENGER

    def _withdraw(self, trial: Trial) -> Role:
        self._referee.withdraw(trial.part(slice(self._turn.cut_at)), trial)
        self._turn.has_proposal = False
        return Role.CHAMPION

    async def _after_a_sound_trial(self, trial: Trial) -> Role:
        turn, referee, proposer = self._turn, self._referee, self._proposer
        misled = False
        if turn.role is Role.START:
            learned = referee.now.learned
            its_own = trial.part(slice(turn.cut_at or None))
            fallen = await referee.start_ran(its_own, cut_short=bool(turn.cut_at))
            if fallen:
                turn.proposal, turn.has_proposal = fallen, True
            misled = learned and not (fallen or referee.now.learned)
        elif turn.role is Role.CHALLENGER:
            await referee.passed(turn.in_use, trial)
            turn.has_proposal = False
        else:
            await referee.rechecked(trial)
            misled, turn.changed = turn.changed and len(referee.now.record) == 1, False
        standing = referee.now
        proposer.identifier.anchor = standing.policy
        if misled:  # by a change that has not lasted, or to a champion that has failed the test
            proposer.identifier.forget(self._length)
            turn.has_proposal = False
        changed = bool(proposer.identified) and proposer.identifier.has_changed(self._length)
        if await anyone(self.agent, changed):
            referee.plant_changed()
            turn.must_explore = turn.changed = True
        turn.must_explore &= self._settings.identification
        if turn.must_explore:
            turn.proposal = standing.champion
        elif not (self.stopped or turn.has_proposal):
            turn.proposal = await proposer.propose(standing.champion, self._log)
            turn.has_proposal = True
        if self._settings.guards and referee.start_is_due:
            return Role.START
        if turn.must_explore:
            self._begin_exploring()
            return Role.EXPLORING
        return Role.CHALLENGER

    def _admissible(self, parameters: Parameters) -> Parameters:
        """Nothing is tried that is far from the policy, or that a policy file could not hold."""
        standing = self._referee.now
        parameters = tethered(self._problem, parameters, standing.policy)
        return parameters if is_storable(self._problem, parameters) else standing.champion


def _blocks(parameters: Parameters) -> Parameters:
    return {name: block for name, block in parameters.items() if name != MARGINS}
