"""An agent in training mode: it keeps in step with its neighbours and the plant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import Question
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.consensus import Adder, AverageConsensus, TreeSum
from meshmpc.protocols.fallback import Fallback
from meshmpc.protocols.learning.experience import Learner, Transition
from meshmpc.protocols.learning.paper import PaperLearner
from meshmpc.protocols.learning.robust import RobustLearner
from meshmpc.protocols.links import Links, Wiring
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Answer, Planner
from meshmpc.protocols.settings import AdmmSettings, PaperSettings, RobustSettings
from meshmpc.protocols.topology import Place

RECORD = ("td_share", "iterations", "residual", "unsolved")  # for each step


@dataclass(frozen=True)
class Brief:
    """All that an agent is told."""

    problem: Problem
    place: Place
    parameters: Parameters
    admm: AdmmSettings
    recipe: PaperSettings | RobustSettings | None = None
    seed: int = 0
    episode_steps: int = 100
    episodic: bool = False  # the plant goes back to its start after each episode


class Agent:
    def __init__(
        self,
        wiring: Wiring,
        brief: Brief,
        planner: Callable[[Problem, Place, Links, AdmmSettings], Planner] = Planner,
    ) -> None:
        self._brief, self._plant = brief, wiring.plant
        self._planner = planner(brief.problem, brief.place, wiring.neighbours, brief.admm)
        self._fallback = Fallback(brief.problem.inputs)
        rounds = brief.recipe.consensus_rounds if isinstance(brief.recipe, PaperSettings) else None
        self._adder: Adder = TreeSum(wiring.neighbours, brief.place)
        if rounds:
            self._adder = AverageConsensus(wiring.neighbours, brief.place, rounds)
        self._learner = make_learner(brief, wiring.neighbours, self._adder)

    async def solve(
        self, state: Array, disturbances: Array, previous_input: Array, action: Array | None
    ) -> tuple[Answer, float]:
        """This agent's share of V(s) or Q(s, a), and the network's total."""
        self._planner.use(self._brief.parameters)
        known = await self._planner.observe(state, disturbances)
        answer = await self._planner.solve(Question(known, previous_input, action))
        own = answer.plan.value if answer.plan else np.nan
        return answer, float((await self._adder.total(np.array([own])))[0])

    async def act(self, step: int, seen: Observation) -> Array:
        """The input for one step, where the caller plays the plant."""
        if not step:
            self._planner.use(self._brief.parameters)
        _, answer = await self._decide(step, seen)
        self._planner.shift()
        return self._input(step, answer, seen.applied)

    async def run(self, first: int, steps: int, new_episode: bool) -> Array:
        """Control the plant for some steps, and learn if there is a recipe.

        Nothing but a snapshot carries over from the call before, so a resumed run repeats exactly.
        """
        planner, learner, problem = self._planner, self._learner, self._brief.problem
        planner.use(learner.parameters if learner else self._brief.parameters)
        if new_episode:
            planner.targets = np.zeros(len(planner.targets))
        self._fallback = Fallback(problem.inputs)
        record = np.full((steps, len(RECORD)), np.nan)
        question, answer = await self._decide(first, await self._observation())
        for step, row in enumerate(record, first):
            action = self._input(step, answer, question.previous_input)
            self._plant.answer(0, action.tobytes())
            outcome = answer.outcome
            row[1:] = outcome.iterations, outcome.residual, not (outcome.solved and answer.plan)
            if learner:  # the plan that is acted on is also the solution of Q(s, a)
                taken = (await planner.as_action_value(answer)).plan
                action_value = answer.value if taken else np.nan
            stage, foreseen = question.known[0].copy(), question.known[:, problem.layout.d]
            stage[problem.layout.u] = action

            planner.shift()
            seen = await self._observation()
            question, answer = await self._decide(step + 1, seen)
            if learner:
                greedy = answer
                if question.nudge is not None:
                    greedy = await planner.solve(replace(question, nudge=None))
                row[0] = error = seen.cost + problem.discount * greedy.value - action_value
                transition = Transition(
                    step, stage, foreseen, seen.state, seen.cost, seen.violated, error, taken
                )
                if await learner.learn(transition):
                    # Acting on the old plan would put Q just off its kink, on the side to which
                    # the update moved it. That bias makes the published recipe diverge.
                    planner.use(learner.parameters)
                    if step + 1 < first + steps:
                        answer = await planner.solve(question)
        return record

    async def snapshot(self) -> dict[str, Any]:
        assert self._learner
        return {
            "targets": self._planner.targets,
            "factors": self._planner.factors,
            "learner": self._learner.snapshot(),
            "policy": self._learner.policy,
            "verdict": self._learner.verdict(),
        }

    async def restore(self, saved: dict[str, Any]) -> None:
        assert self._learner
        self._planner.targets, self._planner.factors = saved["targets"], saved["factors"]
        self._learner.restore(saved["learner"])

    async def _observation(self) -> Observation:
        (payload,) = await self._plant.gather([0])
        return Observation.decode(payload or b"", self._brief.problem)

    async def _decide(self, step: int, seen: Observation) -> tuple[Question, Answer]:
        known = await self._planner.observe(seen.state, seen.disturbances)
        nudge = self._learner.nudge(step) if self._learner else None
        question = Question(known, seen.applied, nudge=nudge)
        return question, await self._planner.solve(question)

    def _input(self, step: int, answer: Answer, previous: Array) -> Array:
        if answer.plan:
            self._fallback.remember(step, answer.plan.trajectory[:-1, self._brief.problem.layout.u])
        return self._fallback.input(step, previous)


def make_learner(brief: Brief, links: Links, adder: Adder) -> Learner | None:
    problem, index, recipe = brief.problem, brief.place.index, brief.recipe
    if isinstance(recipe, PaperSettings):
        return PaperLearner(problem, index, adder, brief.parameters, recipe, brief.seed)
    if isinstance(recipe, RobustSettings):
        understudy = Planner(problem, brief.place, links, brief.admm)
        return RobustLearner(
            understudy,
            adder,
            brief.parameters,
            recipe,
            brief.seed,
            brief.episode_steps,
            brief.episodic,
        )
    return None
