"""An agent in training mode: it keeps in step with its neighbours and the plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.local import Question
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.protocols.admm import Outcome
from meshmpc.protocols.consensus import Adder, AverageConsensus, TreeSum
from meshmpc.protocols.learning.experience import Learner, Transitions
from meshmpc.protocols.learning.paper import PaperLearner
from meshmpc.protocols.learning.robust import RobustLearner
from meshmpc.protocols.links import Links, Wiring
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Answer, Planner
from meshmpc.protocols.safeguard import Safeguard
from meshmpc.protocols.settings import AdmmSettings, PaperSettings, RobustSettings
from meshmpc.protocols.topology import Place

RECORD = ("td_share", "iterations", "residual", "unsolved")  # for each step


@dataclass(frozen=True)
class AgentSpec:
    """All that an agent is told."""

    problem: Problem
    place: Place
    parameters: Parameters
    admm: AdmmSettings
    recipe: PaperSettings | RobustSettings | None = None
    seed: int = 0
    episode_steps: int = 100
    episodic: bool = False  # the plant goes back to its start after each episode


class _Taken(NamedTuple):
    """A step that waits to be learned from."""

    step: int
    known: Array
    answer: Answer  # the plan that is acted on is also the solution of Q(s, a)
    seen: Observation  # after the step
    greedy: Answer  # for V(s')


class Agent:
    def __init__(
        self,
        wiring: Wiring,
        spec: AgentSpec,
        planner: Callable[[Problem, Place, Links, AdmmSettings], Planner] = Planner,
    ) -> None:
        self._spec, self._plant = spec, wiring.plant
        self._planner = planner(spec.problem, spec.place, wiring.neighbours, spec.admm)
        self._fallback = Safeguard(spec.problem.inputs)
        rounds = spec.recipe.consensus_rounds if isinstance(spec.recipe, PaperSettings) else None
        self._adder: Adder = TreeSum(wiring.neighbours, spec.place)
        if rounds:
            self._adder = AverageConsensus(wiring.neighbours, spec.place, rounds)
        self._learner = make_learner(spec, wiring.neighbours, self._adder, online=False)

    async def solve(
        self, state: Array, disturbances: Array, previous_input: Array, action: Array | None
    ) -> tuple[Plan | None, Outcome, float]:
        """This agent's share of V(s) or Q(s, a), and the network's total."""
        self._planner.use(self._spec.parameters)
        known = await self._planner.observe(state, disturbances)
        answer = await self._planner.solve(Question(known, previous_input, action))
        plans = self._planner.plans([answer])
        if action is not None:
            plans = await self._planner.as_action_values(plans)
        total = await self._adder.total(plans.value)
        return plans[0] if finite(plans.trajectory) else None, answer.outcome, float(total[0])

    async def act(self, step: int, seen: Observation) -> Array:
        """The input for one step, where the caller plays the plant."""
        if not step:
            self._planner.use(self._spec.parameters)
        _, answer = await self._decide(step, seen)
        self._planner.shift()
        return self._input(step, answer, seen.applied)

    async def run(self, first: int, steps: int, new_episode: bool) -> tuple[Array, dict[str, Any]]:
        """Control the plant for some steps, and learn if there is a recipe.

        Returns the record and a snapshot. Nothing else carries over to the next call, so a resumed
        run repeats exactly.
        """
        planner, learner, problem = self._planner, self._learner, self._spec.problem
        planner.use(learner.parameters if learner else self._spec.parameters)
        if new_episode:
            planner.targets = np.zeros(len(planner.targets))
        self._fallback = Safeguard(problem.inputs)
        outcomes, errors, last = [], [], first + steps - 1
        waiting: list[_Taken] = []
        question, answer = await self._decide(first, await self._observation())
        for step in range(first, last + 1):
            self._plant.answer(0, self._input(step, answer, question.previous_input).tobytes())
            outcomes.append(answer.outcome)
            known, taken = question.known, answer
            planner.shift()
            seen = await self._observation()
            question, answer = await self._decide(step + 1, seen)
            if not learner:
                continue
            greedy = answer
            if question.exploration is not None:
                greedy = await planner.solve(question._replace(exploration=None))
            waiting.append(_Taken(step, known, taken, seen, greedy))
            if step == min(learner.next_update(waiting[0].step), last):
                transitions, waiting = await self._transitions(waiting), []
                errors += transitions.errors.tolist()
                if await learner.learn(transitions):
                    # Acting on the old plan would put Q just off its kink, on the side to which
                    # the update moved it. That bias makes the published recipe diverge.
                    planner.use(learner.parameters)
                    if step < last:
                        answer = await planner.solve(question)
        solved, iterations, residuals = np.array(outcomes).T
        record = np.column_stack([errors or [np.nan] * steps, iterations, residuals, 1 - solved])
        return record, self._snapshot(learner) if learner else {}

    async def restore(self, saved: dict[str, Any]) -> None:
        assert self._learner
        self._planner.restore(saved)
        self._learner.restore(saved["learner"])

    def _snapshot(self, learner: Learner) -> dict[str, Any]:
        news = {"policy": learner.policy, "verdict": learner.verdict()}
        return self._planner.snapshot() | {"learner": learner.snapshot()} | news

    async def _transitions(self, waiting: list[_Taken]) -> Transitions:
        problem, count = self._spec.problem, len(waiting)
        steps, known, taken, seen, greedy = zip(*waiting, strict=True)
        _, costs, violated, applied, states, _ = map(np.array, zip(*seen, strict=True))
        plans = self._planner.plans(taken + greedy)
        values = np.where([answer.outcome.solved for answer in taken + greedy], plans.value, np.nan)
        errors = costs + problem.discount * values[count:] - values[:count]
        stages = np.array(known)
        stages[:, 0, problem.layout.u] = applied
        return Transitions(
            steps[0],
            stages[:, 0],
            stages[..., problem.layout.d],
            states,
            costs,
            violated,
            errors,
            await self._planner.as_action_values(plans[:count]),
        )

    async def _observation(self) -> Observation:
        (payload,) = await self._plant.gather([0])
        return Observation.decode(payload or b"", self._spec.problem)

    async def _decide(self, step: int, seen: Observation) -> tuple[Question, Answer]:
        known = await self._planner.observe(seen.state, seen.disturbances)
        exploration = self._learner.exploration(step) if self._learner else None
        question = Question(known, seen.applied, exploration=exploration)
        return question, await self._planner.solve(question)

    def _input(self, step: int, answer: Answer, previous: Array) -> Array:
        if answer.inputs is not None:
            self._fallback.remember(step, answer.inputs)
        return self._fallback.input(step, previous)


def make_learner(spec: AgentSpec, links: Links, adder: Adder, *, online: bool) -> Learner | None:
    problem, index, recipe = spec.problem, spec.place.index, spec.recipe
    if isinstance(recipe, PaperSettings):
        return PaperLearner(problem, index, adder, spec.parameters, recipe, spec.seed)
    if isinstance(recipe, RobustSettings):
        replay_planner = Planner(problem, spec.place, links, spec.admm)
        return RobustLearner(
            replay_planner,
            adder,
            spec.parameters,
            recipe,
            spec.seed,
            spec.episode_steps,
            spec.episodic,
            online,
        )
    return None
