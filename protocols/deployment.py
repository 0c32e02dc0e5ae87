"""An agent on a clock: it gives an input by its deadline, whatever has failed.

The plant's measurements are its clock, so nodes need not agree on the time. When one is overdue
the agent counts the step itself.
"""

import asyncio
import time
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from itertools import compress
from math import inf
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.solution import LocalSolution
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.action_values import as_action_values
from meshmpc.protocols.learning.online import OnlineLearning
from meshmpc.protocols.links import Wiring
from meshmpc.protocols.messages import Observation, Proposal
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.spec import AgentSpec
from meshmpc.protocols.step import FAULTS, Control, Decision

# Shares of the period.
GRACE = 0.3  # after which a measurement is missing
PATIENCE = 0.35  # with one message; longer than GRACE, as the neighbour may be waiting that out
LULL = 0.05  # after an input, before learning; others on this core send theirs meanwhile
# Agents in one process finish one after another, so they stop sooner: seconds for each other one.
FINISHING, MOST_FINISHING = 4e-4, 0.25
# Gradients need accurate multipliers, so learning tightens the tolerance, or multiplies a count.
LEARNING_TOLERANCE, LEARNING_EFFORT, LEARNING_ITERATIONS = 1e-4, 4, 60


class Outlook(NamedTuple):
    """What a plan expects beside its outputs and inputs, by stage."""

    limited: Array  # the signal of each of the problem's soft limits
    meters: Array
    disturbances: Array


@dataclass
class Report:
    """What an agent has done since it was last asked."""

    step: int = -1
    version: int = 0
    faults: Counter[str] = field(default_factory=Counter)  # steps, for each of `FAULTS`
    latest: tuple[str, ...] = ()  # the faults of the last step
    wild: set[int] = field(default_factory=set)  # sensors with a reading that was set aside
    latest_wild: tuple[int, ...] = ()  # at the last step
    breaches: tuple[str, ...] = ()  # the hard limits that the last plan breaks
    evidence: Evidence = field(default_factory=Evidence)  # of the last step's plan
    linearisation_error: float = 0  # likewise
    solves: deque[tuple[float, int, Evidence]] = field(  # seconds, iterations, evidence
        default_factory=lambda: deque(maxlen=2000)
    )
    bytes_sent: int = 0
    estimate: dict[str, Any] | None = None
    plan: tuple[Array, Array] | None = None  # of the last step: outputs and inputs, by stage
    outlook: Outlook | None = None  # of the same plan


class DeployedAgent:
    """One agent's loop in a service."""

    def __init__(
        self,
        wiring: Wiring,
        spec: AgentSpec,
        version: int,
        period: float,
        estimate: dict[str, Any] | None = None,
        before: "DeployedAgent | None" = None,
    ) -> None:
        """`estimate` is the last that this agent reported before it was restarted.

        At its first measurement it takes over from the one `before` it, in a network that changed.
        """
        self._before: DeployedAgent | None = (
            before if not before or before.has_begun else before._before
        )
        self._wiring, self._period = wiring, period
        self._spec, self._version, self._control = spec, version, Control(self._planner_for(spec))
        self._control.estimator.restore(estimate)
        self._staged: dict[int, tuple[AgentSpec, Planner]] = {}
        self._step, self._estimate = -1, estimate
        self._solved: tuple[Problem, LocalSolution | Plan | None] = spec.problem, None
        self._bytes_reported, self._report = 0, Report()
        self._learning: OnlineLearning | None = None
        self._task = asyncio.create_task(self._run())

    @property
    def has_begun(self) -> bool:
        return self._step >= 0

    async def stage(self, version: int, spec: AgentSpec) -> None:
        """Get ready for a configuration. It takes effect when a measurement names its version."""
        self._staged = dict(sorted(self._staged.items())[-3:])
        self._staged[version] = spec, self._planner_for(spec)

    async def report(self) -> Report:
        if self._task.done():
            raise RuntimeError(f"the control loop has ended: {self._task.exception()!r}")
        report = self._report
        self._report = Report(
            latest=report.latest,
            latest_wild=report.latest_wild,
            breaches=report.breaches,
            evidence=report.evidence,
            linearisation_error=report.linearisation_error,
        )
        sent = sum(links.bytes_sent for links in self._wiring.lanes)
        report.step, report.version, report.estimate = self._step, self._version, self._estimate
        report.bytes_sent, self._bytes_reported = sent - self._bytes_reported, sent
        problem, solution = self._solved
        if solution is not None:
            stages, layout = solution.trajectory, problem.layout
            report.plan = stages @ problem.outputs.T, solution.inputs
            limited = stages @ problem.soft.rows.T
            report.outlook = Outlook(limited, stages[:, layout.m], stages[:, layout.d])
        return report

    async def set_learner(self, spec: AgentSpec | None, saved: dict[str, Any] | None) -> None:
        """Start learning beside control, afresh or from a snapshot; or with None, stop."""
        if self._learning:
            self._learning.cancel()
        self._learning = OnlineLearning(self._wiring.learning, spec, saved) if spec else None

    async def learn(self, update: int, steps: range) -> dict[str, Any]:
        assert self._learning
        return await self._learning.learn(update, steps)

    async def close(self) -> None:
        self._task.cancel()
        await self.set_learner(None, None)

    def _planner_for(self, spec: AgentSpec) -> Planner:
        planner = Planner(spec.problem, spec.place, self._wiring.neighbours, spec.admm)
        planner.use(spec.parameters)
        return planner

    async def _run(self) -> None:
        due = inf
        with np.errstate(all="ignore"):
            while True:
                arrival = await self._wiring.plant.newest(due + GRACE * self._period)
                step, payload, start = arrival or (self._step + 1, b"", due)
                due = start + self._period
                if step <= self._step:  # it came too late; only the clock is set by it
                    self._step = step
                    continue
                if before := self._before:
                    before._task.cancel()
                    self._take_over(before, before._control)
                if (version := Observation.version_of(payload)) in self._staged:
                    self._switch(int(version))
                try:
                    seen = Observation.decode(payload, self._spec.problem)
                except ValueError:
                    seen = None
                await self._tick(step, seen, start)

    async def _tick(self, step: int, seen: Observation | None, start: float) -> None:
        began, self._step, learning = time.perf_counter(), step, self._learning
        self._wiring.neighbours.begin(step)
        stop, exploration = self._stop(start), learning.exploration(step) if learning else None
        perturbation = learning.perturbation(step) if learning else None
        decision = await self._control.step(step, seen, stop, exploration, perturbation)
        self._send(decision, stop)
        self._estimate = self._control.estimator.snapshot()  # never in the middle of a step
        self._record(decision, time.perf_counter() - began)
        if learning:
            await asyncio.sleep(LULL * self._period)
            planner, answer = self._control.planner, decision.answer
            until = stop.deadline + 2 * LULL * self._period
            plan = await as_action_values(planner, planner.plans([answer]), until)
            sound = (
                not any(decision.faults) and answer.outcome.evidence.residual <= LEARNING_TOLERANCE
            )
            sound &= planner.held is None  # an operator's inputs are not the policy's
            learning.note(step, seen, decision, plan, sound and exploration is None)

    def _stop(self, start: float) -> Stop:
        patience = PATIENCE * self._period
        stop = replace(self._spec.stop(start), patience=patience, greeting=start + patience)
        sharing = min(FINISHING * (self._wiring.crowd - 1), MOST_FINISHING * self._period)
        stop = replace(stop, deadline=stop.deadline - sharing)
        if not self._learning:
            return stop
        if stop.radius == inf:
            return replace(
                stop, iterations=max(LEARNING_EFFORT * stop.iterations, LEARNING_ITERATIONS)
            )
        return replace(stop, tolerance=min(stop.tolerance, LEARNING_TOLERANCE))

    def _switch(self, version: int) -> None:
        self._spec, planner = self._staged.pop(version)
        before, self._control, self._version = self._control, Control(planner), version
        self._take_over(self, before)

    def _take_over(self, agent: "DeployedAgent", before: Control) -> None:
        self._control.take_over(before, agent._estimate, agent._step)
        self._before = None

    def _send(self, decision: Decision, stop: Stop) -> None:
        converging = stop.radius < inf and decision.faults[FAULTS.index("unconverged")]
        proposal = Proposal(converging, self._control.safeguard.rest(self._step))
        self._wiring.plant.begin(self._step)
        self._wiring.plant.post(0, proposal.encode())

    def _record(self, decision: Decision, seconds: float) -> None:
        report, outcome = self._report, decision.answer.outcome
        self._solved = self._spec.problem, decision.answer.solution
        report.latest = tuple(compress(FAULTS, decision.faults))
        report.evidence, report.breaches = outcome.evidence, decision.answer.breaches
        report.linearisation_error = outcome.linearisation_error
        report.faults.update(report.latest)
        report.latest_wild = decision.wild
        report.wild.update(decision.wild)
        report.solves.append((seconds, outcome.iterations, outcome.evidence))
