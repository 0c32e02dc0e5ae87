"""The robust recipe: identification, margins and second-order Q-learning, behind guards.

Time is cut into trials, each a whole number of episodes. The first tries the starting
parameters. The second explores, and the model follows the data block by block. From then on each
trial tries one fixed candidate, and the guard either accepts it or goes back. When an agent finds
that its plant has changed, all explore again.
"""

import asyncio
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters, ParameterSpace, flatten
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.candidates import MARGINS, Moves
from meshmpc.protocols.learning.contest import Contest
from meshmpc.protocols.learning.experience import Sample, Transitions
from meshmpc.protocols.learning.guards import Guard, runs_away
from meshmpc.protocols.learning.hidden import HiddenIdentifier
from meshmpc.protocols.learning.identification import Identifier
from meshmpc.protocols.learning.margins import margins, pressure
from meshmpc.protocols.learning.rehearsal import Rehearsal, scenes
from meshmpc.protocols.learning.score import Score, block_costs
from meshmpc.protocols.learning.search import Move, Pace, search
from meshmpc.protocols.learning.second_order import MOST_SAMPLES, gauss_newton, typical_sizes
from meshmpc.protocols.learning.terminal import CAUTION
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.settings import RobustSettings

BLOCK = 10  # steps between the agents' looks at the network's cost
LEAST_TRIAL = 100
NOISY_STEPS = 500  # exploring goes on until then under sensor noise, as instruments need more data
DITHER = 0.3  # exploration would move a free input by up to this share of its typical size
_EXPLORING, _SEEDED_TOGETHER = 12, 100  # the random stream, and steps


def trial_length(episode_steps: int) -> int:
    return episode_steps * -(-LEAST_TRIAL // episode_steps)


class RobustLearner:
    def __init__(
        self,
        replay_planner: Planner,
        adder: Adder,
        parameters: Parameters,
        settings: RobustSettings,
        seed: int,
        episode_steps: int,
        episodic: bool,
        online: bool,
    ) -> None:
        """Rehearsals have a planner of their own, so that the agent's is not disturbed."""
        problem = self._problem = replay_planner.problem
        self._replay_planner, self._place, self._adder = replay_planner, replay_planner.place, adder
        self._settings, self._trial = settings, trial_length(episode_steps)
        self._seed, self._episodic, self._online = seed, episodic, online
        self._space = ParameterSpace(problem)
        self._moves = Moves(self._space)
        self._episodes = self._trial // episode_steps if episodic else 1  # like ones, in a trial
        kind = Identifier if problem.measures_states else HiddenIdentifier
        self._identifier: Identifier | HiddenIdentifier = kind(self._space, parameters)
        self._identified = self._identifier.names if settings.identification else []
        self._fitted = [n for n in problem.learned if n not in (*self._identified, "offset")]
        weights = problem.own_weights[problem.layout.states :]
        self._dither = 2 * DITHER * weights * typical_scales(problem).input
        self._current = parameters | {MARGINS: np.zeros((2, len(problem.soft.rows)))}
        self._guard = Guard(self._current, self._current)
        self._contest = Contest(self._current, won=not settings.guards)
        self._seen = 0  # steps
        self._explore_until = 0
        self._pace = Pace()
        self._spoilt = False  # the trial under way is not of one fixed candidate
        self._block: list[Array] = []  # rows of (cost, violated)
        self._measured: list[Array] = []  # for this block: rows of (both readings, exploration)
        self._scenes: list[Array] = []  # for this trial
        self._totals: list[Array] = []  # for this trial: the network's cost and violation by step
        self._samples: list[Array] = []  # for this trial: rows of (share of δ, gradient)
        self._pressure = np.zeros((2, len(problem.soft.rows)))  # summed over this trial

    @property
    def parameters(self) -> Parameters:
        return _blocks(self._current)

    @property
    def policy(self) -> Parameters:
        return self.candidate if self._contest.won else _blocks(self._contest.start)

    @property
    def candidate(self) -> Parameters:
        return _blocks(self._guard.policy if self._settings.guards else self._current)

    def exploration(self, step: int) -> Array | None:
        if self._seen >= self._explore_until:
            return None
        block, within = divmod(step, _SEEDED_TOGETHER)
        random = np.random.default_rng([self._seed, _EXPLORING, self._place.index, block])
        return np.asarray(self._dither * random.uniform(-1, 1, (within + 1, len(self._dither)))[-1])

    def next_update(self, step: int) -> int:
        within = self._seen % self._trial
        return step + min(BLOCK - within % BLOCK, self._trial - within) - 1

    async def learn(self, steps: Transitions) -> bool:
        self._note(steps)
        within = self._seen % self._trial
        if within % BLOCK:
            return False
        before, block, self._block = self._current, np.array(self._block), []
        changed = self._identifier.add(self._sample(len(block)))
        if self._online and self._identifier.due:  # control goes on meanwhile
            await asyncio.to_thread(self._identifier.refit)
        noisy = isinstance(self._identifier, Identifier) and self._identifier.noisy
        flags = np.array([noisy, changed]) & bool(self._identified)
        total = await self._adder.total(np.append(block, flags))
        self._totals.append(total[:-2].reshape(-1, 2))
        if total[-1] > 0 or self._runs_away():
            self._explore_anew()
        if total[-2] > 0 and self._seen == self._explore_until < NOISY_STEPS:
            self._explore_until += self._trial
        if self._seen <= self._explore_until:
            self._current = self._for_exploring()
        elif self._settings.guards and not self._spoilt and self._alarming():
            if self._contest.running:
                self._contest.won = True
            else:
                self._guard.give_up()
            self._current, self._spoilt = self._guard.policy, True
        if within == 0:
            await self._end_trial()
        return self._current is not before

    def verdict(self) -> dict[str, Any] | None:
        return self._guard.verdict()

    def snapshot(self) -> dict[str, Any]:
        return {
            "parameters": self._current,
            "identifier": self._identifier.snapshot(),
            "guard": self._guard.snapshot(),
            "clock": [self._seen, self._explore_until, self._spoilt, *astuple(self._pace)],
            "lists": [*map(np.array, (self._block, self._scenes, self._samples)), [*self._totals]],
            "pressure": self._pressure,
            "measured": np.array(self._measured),
            "contest": self._contest.snapshot(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._current, self._pressure = saved["parameters"], saved["pressure"]
        self._identifier.restore(saved["identifier"])
        self._guard = Guard.restored(saved["guard"])
        self._seen, self._explore_until, self._spoilt, *pace = saved["clock"]
        self._pace = Pace(*pace)
        self._block, self._scenes, self._samples, self._totals = map(list, saved["lists"])
        if "contest" in saved:
            self._contest, self._measured = Contest.restored(saved["contest"]), [*saved["measured"]]
        else:  # format 1 handed over whatever its guard had passed
            self._contest.won = True
            width = 2 * len(self._problem.outputs) + len(self._dither)
            self._measured = [np.zeros(width)] * len(self._block)

    def _sample(self, count: int) -> Sample:
        layout, outputs = self._problem.layout, len(self._problem.outputs)
        readings, dither = np.split(np.array(self._measured), [2 * outputs], 1)
        rows = np.array(self._scenes[-count:])[:, : layout.size + layout.states]
        self._measured = []
        return Sample(rows, readings.reshape(count, 2, outputs), dither)

    def _note(self, steps: Transitions) -> None:
        count, stride = len(steps.costs), -(-self._trial // MOST_SAMPLES)
        self._block.extend(np.array([steps.costs, steps.violated]).T)
        self._scenes.extend(scenes(steps))
        for step, readings in enumerate(steps.readings, steps.first):
            dither = self.exploration(step)
            self._measured.append(
                np.append(readings, 0 * self._dither if dither is None else dither)
            )
        if steps.plans:
            self._pressure = self._pressure + pressure(self._problem, steps.plans.multipliers)
        if self._settings.q_learning and self._pace.due:
            rows = np.full((count, 1 + flatten(self._current, self._fitted).size), np.nan)
            if steps.plans:
                rows[:, 0], rows[:, 1:] = steps.errors, gradient_rows(steps.plans, self._fitted)
            self._samples.extend(rows[-self._seen % stride :: stride])
        self._seen += count

    def _alarming(self) -> bool:
        blocks = block_costs(self._totals)
        return self._guard.alarmed(blocks[-1], sum(blocks) * BLOCK / self._trial)

    def _runs_away(self) -> bool:
        """Whether the loop is too unstable to wait out a trial, with nothing to go back to."""
        if self._episodic or self._guard.recent or self._spoilt:
            return False
        return runs_away(self._totals)

    def _explore_anew(self) -> None:
        """For the rest of this trial, and the next too if that rest is short.

        The candidate on trial is dropped: it may be what drove the plant where the model fails.
        """
        if self._settings.guards and self._seen > self._explore_until:
            self._current = self._guard.policy
        if self._guard.first is None:
            self._note_opening()
        self._guard.first = self._guard.first or self._score()
        self._guard.forget()
        self._spoilt, self._guard.trust, self._guard.rechecking = True, 1.0, False
        self._pace = Pace()
        self._explore_until = self._trial * -(-(self._seen + LEAST_TRIAL // 2) // self._trial)

    async def _end_trial(self) -> None:
        contest, score = self._contest, None if self._spoilt else self._score()
        if score is not None and contest.running:
            contest.note_start(score)
            self._current = self._guard.policy
        elif score is not None:
            await self._judge(score)
        contest.running = self._online and contest.due and self._seen >= self._explore_until
        if contest.running:
            self._current = contest.start
        self._spoilt = self._seen < self._explore_until
        self._totals, self._scenes, self._samples, self._pressure = [], [], [], 0 * self._pressure

    async def _judge(self, score: Score) -> None:
        guard, opening = self._guard, self._guard.first is None
        if opening:
            self._note_opening()
        accepted = guard.accepts(score, max(block_costs(self._totals)), self._current)
        self._contest.judge([each for each in guard.recent if each != guard.first])
        if not accepted and self._settings.guards:
            self._current = guard.policy
        elif opening and self._settings.identification:
            self._explore_until = self._seen + self._trial
            self._current = self._for_exploring()
        else:
            share = guard.trust if self._settings.guards else 1
            self._current = self._moves.between(self._current, await self._propose(), share)

    def _note_opening(self) -> None:
        """The start is not charged for a move from the first state that later trials lack."""
        halves = [self._score(), self._score(0 if self._episodic else len(self._totals) // 2)]
        if scores := [score for score in halves if score]:
            self._contest.note_start(min(scores, key=lambda score: score.cost))

    def _score(self, first_block: int = 0) -> Score | None:
        steps = np.vstack(self._totals[first_block:])
        costs, violated = steps[np.isfinite(steps[:, 0])].T
        episodes = self._episodes if len(costs) == self._trial else 1
        return Score.of(costs, violated.clip(0, 1), episodes) if len(costs) >= BLOCK else None

    async def _propose(self) -> Parameters:
        """The refitted model, and of the other moves those that do better in rehearsal."""
        proposal, settings, moves = self._identify(), self._settings, self._moves
        if not self._pace.due:
            self._pace.waited += 1
            return proposal
        axes = self._moves.axes(settings, self._pressure > 0, first=not self._pace.searches)
        if settings.q_learning:
            step, offset = await self._q_step()
            if "offset" in self._problem.learned:
                proposal = self._space.moved(proposal, ["offset"], np.array([offset]))
            axes.append([Move(partial(moves.stepped, names=self._fitted, step=step))])
        if not settings.rehearsal:
            return axes[-1][0].make(proposal) if settings.q_learning else proposal
        model = proposal | self._identifier.refit()
        replayed = np.array(self._scenes)
        rehearsal = Rehearsal(self._replay_planner, self._adder, replayed, model, self._online)
        found, gain = await search(proposal, axes, self._adder, rehearsal.cost)
        self._pace.searched(gain)
        return moves.between(proposal, found, self._pace.share)

    async def _q_step(self) -> tuple[Array, float]:
        """The step for the fitted blocks, and the one that lets the offset take up the mean δ."""
        problem, samples = self._problem, np.array(self._samples)
        stages = np.nan_to_num(np.array(self._scenes)[:, : problem.layout.size])
        sizes = flatten(typical_sizes(problem, self._current, stages), self._fitted)
        step, mean_error = await gauss_newton(
            self._adder, samples[:, 0], samples[:, 1:] * sizes, self._place.agents
        )
        effect = (1 - problem.discount) * self._place.agents  # of every agent's offset on -δ
        return step * sizes, mean_error / effect if effect else 0.0

    def _for_exploring(self) -> Parameters:
        proposal = self._identify()
        return self._moves.with_terminal(proposal, CAUTION) if self._settings.terminal else proposal

    def _identify(self) -> Parameters:
        """The present parameters with the best model, and the margins that its errors need."""
        proposal = self._current | (self._identifier.refit() if self._identified else {})
        if not self._settings.margins or len(self._identifier.rows) < BLOCK:
            return proposal
        residuals, pressures = (
            self._identifier.residuals(proposal),
            self._pressure / len(self._scenes),
        )
        needed = margins(self._problem, residuals, pressures)
        if not proposal[MARGINS].any():  # shifts that the run started with hold a margin already
            proposal[MARGINS] = needed
        return self._moves.with_margins(proposal, needed)


def _blocks(parameters: Parameters) -> Parameters:
    return {name: block for name, block in parameters.items() if name != MARGINS}
