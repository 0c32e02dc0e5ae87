"""An agent that keeps in step with the plant, which waits for every input before it moves."""

from asyncio import get_running_loop
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.parameters import with_all_blocks
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.protocols.admm.stopping import Outcome, Stop
from meshmpc.protocols.consensus import Adder, AverageConsensus, TreeSum
from meshmpc.protocols.learning.action_values import as_action_values
from meshmpc.protocols.learning.experience import Transitions, foreseen, stages_taken
from meshmpc.protocols.learning.recipe import Recipe
from meshmpc.protocols.learning.recipes import make_learner
from meshmpc.protocols.learning.screening import Screen
from meshmpc.protocols.links import Links, Wiring
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.settings import AdmmSettings, PaperSettings
from meshmpc.protocols.spec import AgentSpec
from meshmpc.protocols.step import Control, Decision
from meshmpc.protocols.topology import Place
from meshmpc.protocols.valuation import Query, Share, share_of


class _Taken(NamedTuple):
    """A step that waits to be learned from."""

    step: int
    decision: Decision  # the plan that is acted on is also the solution of Q(s, a)
    readings: Array  # before the step
    seen: Observation  # after it
    greedy: Decision  # for V(s')


class Agent:
    """One agent in `train`, `evaluate`, `solve` and `Controller`."""

    def __init__(
        self,
        wiring: Wiring,
        spec: AgentSpec,
        planner: Callable[[Problem, Place, Links, AdmmSettings], Planner] = Planner,
    ) -> None:
        self._spec, self._plant = spec, wiring.plant
        self._planner = planner(spec.problem, spec.place, wiring.neighbours, spec.admm)
        self._planner.use(spec.parameters)
        self._control = Control(self._planner)
        rounds = spec.recipe.consensus_rounds if isinstance(spec.recipe, PaperSettings) else None
        self._adder: Adder = TreeSum(wiring.neighbours, spec.place)
        if rounds:
            self._adder = AverageConsensus(wiring.neighbours, spec.place, rounds)
        self._learner = make_learner(spec, wiring.neighbours, self._adder, online=False)
        self._screen = Screen(spec.problem)

    async def solve(
        self, seen: Observation, action: Array | None, filtered: bool
    ) -> tuple[Plan | None, Outcome, float]:
        """This agent's share of V(s) or Q(s, a), and its island's total."""
        estimate = Control(self._planner, filtered).estimator.correct(0, seen)
        answer = await self._planner.solve(estimate, self._spec.stop(0), action=action)
        plans = self._planner.plans([answer])
        if action is not None:
            plans = await as_action_values(self._planner, plans)
        total = await self._adder.total(plans.value + answer.start_cost)
        return plans[0] if finite(plans.trajectory) else None, answer.outcome, float(total[0])

    async def adopt(self, spec: AgentSpec, step: int) -> None:
        """Go on after a step with another problem, which has the same signals."""
        before, self._spec = self._control, spec
        self._planner = Planner(spec.problem, spec.place, self._planner.links, spec.admm)
        self._planner.use(spec.parameters)
        self._control = Control(self._planner)
        self._control.take_over(before, before.estimator.snapshot(), step)

    async def accounts(self, saved: dict[str, Any] | None = None) -> dict[str, Any]:
        """Those of its meters, once it has taken over any that are `saved`."""
        if saved:
            self._control.estimator.restore({"accounts": saved})
        return dict((self._control.estimator.snapshot() or {}).get("accounts", {}))

    async def act(self, step: int, seen: Observation, exploration: Array | None = None) -> Decision:
        stop = self._spec.stop(get_running_loop().time(), first=not step)
        perturbation = self._learner.perturbation(step) if self._learner else None
        return await self._control.step(step, seen, stop, exploration, perturbation)

    async def ask(self, step: int, seen: Observation, query: Query) -> Share:
        def stop() -> Stop:
            return self._spec.stop(get_running_loop().time(), first=not step)

        return await share_of(self._control, step, seen, query, stop)

    async def use(self, spec: AgentSpec) -> None:
        """Go on with other parameters for the same problem."""
        self._spec = spec
        self._planner.use(spec.parameters)

    async def run(self, first: int, steps: int, new_episode: bool) -> tuple[Array, dict[str, Any]]:
        """Control the plant for some steps, and learn if there is a recipe.

        Returns a snapshot, and for each step the share of the TD error, ADMM's iterations and
        `Evidence`, `Decision.faults`, and the stage vector as the agent knew it.
        """
        if new_episode:
            self._planner.reset()
        if new_episode or self._learner:  # so that a run which is resumed from here repeats exactly
            self._planner.use(self._learner.parameters if self._learner else self._spec.parameters)
            estimate = None if new_episode else self._control.estimator.snapshot()
            self._control = Control(self._planner)
            self._control.estimator.restore(estimate)
        if self._learner:
            decisions, errors = await self._learn(self._learner, range(first, first + steps))
            snapshot = self._snapshot(self._learner)
        else:
            decisions, errors, snapshot = [], [np.nan] * steps, {}
            for step in range(first, first + steps):
                decisions.append(self._send(await self.act(step, await self._observation())))
            await self._observation()
        details = [
            (each.answer.outcome.iterations, *each.answer.outcome.evidence, *each.faults)
            for each in decisions
        ]
        stages = [each.answer.known[0] for each in decisions]
        return np.column_stack([errors, details, stages]), snapshot

    async def restore(self, saved: dict[str, Any]) -> None:
        assert self._learner
        self._planner.restore(saved)
        self._control.estimator.restore(saved.get("estimate"))
        self._screen.restore(saved.get("screen"))
        self._learner.restore(with_all_blocks(saved["learner"], self._spec.parameters))

    async def _learn(self, learner: Recipe, steps: range) -> tuple[list[Decision], list[float]]:
        decisions: list[Decision] = []
        errors: list[float] = []
        waiting: list[_Taken] = []
        seen = await self._observation()
        decision = await self.act(steps[0], seen, learner.exploration(steps[0]))
        for step in steps:
            decisions.append(self._send(decision))
            readings, seen = seen.readings, await self._observation()
            decision = await self.act(step + 1, seen)
            waiting.append(_Taken(step, decisions[-1], readings, seen, decision))
            exploration, changed = learner.exploration(step + 1), False
            if step == min(learner.next_update(waiting[0].step), steps[-1]):
                transitions, waiting = await self._transitions(waiting), []
                errors += transitions.errors.tolist()
                if changed := await learner.learn(transitions) is not None:
                    self._planner.use(learner.parameters)
            # Acting on a plan from before an update would put Q just off its kink, on the side to
            # which the update moved it. That bias makes the published recipe diverge.
            if step < steps[-1] and (changed or exploration is not None):
                decision = await self.act(step + 1, seen, exploration)
        return decisions, errors

    def _snapshot(self, learner: Recipe) -> dict[str, Any]:
        news = {
            "policy": learner.policy,
            "candidate": learner.candidate,
            "verdict": learner.verdict(),
            "stopped": learner.stopped,
            "screen": self._screen.snapshot(),
        }
        return (
            self._planner.snapshot()
            | {"learner": learner.snapshot(), "estimate": self._control.estimator.snapshot()}
            | news
        )

    async def _transitions(self, waiting: list[_Taken]) -> Transitions:
        problem, count = self._spec.problem, len(waiting)
        steps, decided, readings, seen, next_decided = zip(*waiting, strict=True)
        taken, greedy = ([each.answer for each in both] for both in (decided, next_decided))
        costs, violated = np.array([(each.cost, each.violated) for each in seen]).T
        plans = self._planner.plans(taken + greedy)
        sound = [each.outcome.converged and not each.breaches for each in taken + greedy]
        values = np.where(sound, plans.value, np.nan)
        before, after = (np.array([answer.known for answer in each]) for each in (taken, greedy))
        stages = stages_taken(problem.layout, before[:, 0], after[:, 0])
        in_use = plans.stages.problem
        stages = in_use.completed(stages)
        both = np.stack([readings, [each.readings for each in seen]], axis=1)
        void = np.array([not (each.decision.measured and each.greedy.measured) for each in waiting])
        flaws = self._screen.flaws(plans.stages.transition, stages, both, void, in_use.remainders)
        errors = costs + problem.discount * values[count:] - values[:count]
        return Transitions(
            steps[0],
            stages,
            before[..., foreseen(problem.layout)],
            after[:, 0, problem.layout.x],
            both,
            costs,
            violated,
            flaws,
            np.where(flaws.any(axis=1), np.nan, errors),
            await as_action_values(self._planner, plans[:count]),
            taken,
            problem.layout,
        )

    async def _observation(self) -> Observation:
        (payload,) = await self._plant.gather([0])
        return Observation.decode(payload or b"", self._spec.problem)

    def _send(self, decision: Decision) -> Decision:
        self._plant.answer(0, decision.input.tobytes())
        return decision
