"""Learning beside control. The control loop notes each step, and never waits for an update.

An update feeds some steps to the recipe, with the neighbours, over links of its own. A step that an
agent lacks goes in as void, so all agents drop it together.
"""

import asyncio
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.parameters import with_all_blocks
from meshmpc.mpc.sensitivity import Plan
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.admm.stopping import Outcome
from meshmpc.protocols.consensus import TreeSum
from meshmpc.protocols.learning.experience import Transitions, foreseen, stages_taken
from meshmpc.protocols.learning.recipes import make_learner
from meshmpc.protocols.learning.screening import Screen
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import StepSolution
from meshmpc.protocols.spec import AgentSpec
from meshmpc.protocols.step import Decision

KEPT = 500  # steps that wait for an update
UPDATE_BITS = 14  # an update has the tags of so many steps, as its rehearsals hold many runs


class OnlineLearning:
    def __init__(self, links: Links, spec: AgentSpec, saved: dict[str, Any] | None) -> None:
        spec = replace(spec, place=spec.place.at_home)  # no sum crosses a border
        learner = make_learner(spec, links, TreeSum(links, spec.place), online=True)
        assert learner
        if saved:
            learner.restore(with_all_blocks(saved, spec.parameters))
        self._links, self._problem, self._learner = links, spec.problem, learner
        self.exploration, self.perturbation = learner.exploration, learner.perturbation
        self._screen = Screen(spec.problem)
        self._noted: dict[int, Transitions] = {}
        self._last: tuple[int, Decision, Array, Plan, Array] | None = None
        self._update: asyncio.Task[Any] | None = None

    def note(
        self, step: int, seen: Observation | None, decision: Decision, plan: Plan, sound: bool
    ) -> None:
        """`plan` is a stack of one, for Q(s, a). It is learned from only if it is `sound`."""
        layout, last, known = self._problem.layout, self._last, decision.answer.known
        value = plan.value if sound else np.array([np.nan])
        self._last = None
        if seen is not None and decision.measured:
            self._last = step, decision, seen.readings, plan, value
        if seen is None or last is None or last[0] != step - 1:
            return
        _, decided, readings, taken, action_value = last
        in_use, before = taken.stages.problem, decided.answer.known
        stage = in_use.completed(stages_taken(layout, before[0], known[0]))
        error = seen.cost + self._problem.discount * value - action_value
        # The plant's side may have fallen back, and then the plan is not of what happened.
        if not np.allclose(decided.input, stage[layout.u], rtol=1e-6, atol=1e-9):
            error[:] = np.nan
        following = known[0, layout.x] if plan.stages.problem.filter else seen.readings
        ahead, both = before[:, foreseen(layout)], [readings, seen.readings]
        void = np.array([seen.overruled or not decision.measured])
        (flaws,) = self._screen.flaws(
            taken.stages.transition, stage[None], np.array([both]), void, in_use.remainders
        )
        if flaws.any():
            error[:] = np.nan
        facts = stage, ahead, following, both, seen.cost, seen.violated, flaws
        self._noted[step - 1] = _transition(step - 1, facts, error, taken, decided.answer, layout)
        if len(self._noted) > KEPT:
            del self._noted[next(iter(self._noted))]

    async def learn(self, update: int, steps: range) -> dict[str, Any]:
        self._update, changed = asyncio.current_task(), False
        self._links.begin(update << UPDATE_BITS)
        transitions = [self._noted.pop(step, self._blank(step)) for step in steps]
        for transition in transitions:
            changed |= await self._learner.learn(transition) is not None
        return {
            "changed": changed,
            "parameters": self._learner.parameters,
            "policy": self._learner.policy,
            "stopped": self._learner.stopped,
            "flawed": [bool(transition.flaws.any()) for transition in transitions],
            "snapshot": self._learner.snapshot(),
            "td_shares": np.array([transition.errors[0] for transition in transitions]),
        }

    def cancel(self) -> None:
        if self._update:
            self._update.cancel()

    def _blank(self, step: int) -> Transitions:
        layout = self._problem.layout
        shapes = (
            layout.size,
            (self._problem.horizon + 1, layout.bias.stop - layout.d.start),
            layout.states,
            (2, len(self._problem.outputs)),
        )
        facts = *(np.full(shape, np.nan) for shape in shapes), np.nan, False, [1, 0]
        unsolved = StepSolution(np.zeros((0, layout.size)), Outcome(False, 0, Evidence()))
        return _transition(step, facts, np.array([np.nan]), None, unsolved, layout)


def _transition(
    step: int,
    facts: tuple[Any, ...],
    error: Array,
    plan: Plan | None,
    answer: StepSolution,
    layout: Layout,
) -> Transitions:
    stage, ahead, following, readings, cost, violated, flaws = (
        np.array([each], float) for each in facts
    )
    return Transitions(
        step,
        stage,
        ahead,
        following,
        readings,
        cost,
        violated,
        flaws,
        error,
        plan,
        [answer],
        layout,
    )
