"""An agent in deployment mode: it gives an input by its deadline, whatever has failed.

The plant's measurements are its clock, so nodes need not agree on the time. When one is overdue
the agent counts the step itself.
"""

import asyncio
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.local import Question
from meshmpc.mpc.solution import plans
from meshmpc.protocols.agent import AgentSpec
from meshmpc.protocols.learning.online import OnlineLearning
from meshmpc.protocols.links import Wiring
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.safeguard import Safeguard
from meshmpc.protocols.short import Pinned

# Shares of the period, counted from the measurement.
GRACE = 0.3  # after which a measurement is missing
PATIENCE = 0.35  # with one message; longer than GRACE, as the neighbour may be waiting that out
DEADLINE = 0.7
LULL = 0.05  # after an input, before work that can wait; others on this core send theirs meanwhile
# Seconds. Caches go cold in a long rest, so an agent gets ready just before a measurement is due.
EARLY, SHORTEST_REST = 0.002, 0.01
# Gradients need accurate multipliers, so learning multiplies the iterations, to a least count.
LEARNING_EFFORT, LEARNING_ITERATIONS = 4, 60
ACCURATE = 1e-4  # the residual below which a plan is learned from


@dataclass
class Report:
    """What an agent has done since it was last asked."""

    step: int = -1
    version: int = 0
    fallbacks: Counter[str] = field(default_factory=Counter)
    solves: deque[tuple[float, int, float]] = field(  # seconds, iterations, residual
        default_factory=lambda: deque(maxlen=2000)
    )
    bytes_sent: int = 0


class DeployedAgent:
    def __init__(self, wiring: Wiring, spec: AgentSpec, version: int, period: float) -> None:
        self._wiring, self._period = wiring, period
        self._spec, self._version, self._planner = spec, version, self._planner_for(spec)
        self._staged: dict[int, tuple[AgentSpec, Planner]] = {}
        self._fallback = Safeguard(spec.problem.inputs)
        self._applied = spec.problem.inputs.initial
        # The stage vectors as last predicted, from the coming step on.
        self._expected = np.full((spec.problem.horizon + 1, spec.problem.layout.size), np.nan)
        self._step, self._bytes_reported, self._report = -1, 0, Report()
        self._learning: OnlineLearning | None = None
        self._task = asyncio.create_task(self._run())

    async def stage(self, version: int, spec: AgentSpec) -> None:
        """Get ready for a configuration. It takes effect when a measurement names its version."""
        self._staged = dict(sorted(self._staged.items())[-3:])
        self._staged[version] = spec, self._planner_for(spec)

    async def report(self) -> Report:
        if self._task.done():
            raise RuntimeError(f"the control loop has ended: {self._task.exception()!r}")
        report, self._report = self._report, Report()
        sent = sum(links.bytes_sent for links in vars(self._wiring).values())
        report.step, report.version = self._step, self._version
        report.bytes_sent, self._bytes_reported = sent - self._bytes_reported, sent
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
                arrival = await self._measurement(due)
                step, payload, start = arrival or (self._step + 1, b"", due)
                due = start + self._period
                if step <= self._step:  # it came too late; only the clock is set by it
                    self._step = step
                    continue
                try:
                    seen = Observation.decode(payload, self._spec.problem)
                except ValueError:
                    seen = None
                await self._control(step, seen, start)

    async def _measurement(self, due: float) -> tuple[int, bytes, float] | None:
        plant, latest = self._wiring.plant, due + GRACE * self._period
        if not plant.linger or self._period < SHORTEST_REST:
            return await plant.newest(latest)
        if arrival := await plant.newest(due - EARLY):
            return arrival
        self._planner.prepare(Question(self._expected, self._applied))
        return await plant.newest(latest, 1.5 * EARLY)

    async def _control(self, step: int, seen: Observation | None, start: float) -> None:
        began = time.perf_counter()
        if seen and seen.version in self._staged:
            self._switch(seen.version)
        planner, problem, links = self._planner, self._spec.problem, self._wiring.neighbours
        if step > self._step + 1:
            self._move_on(step - self._step - 1)
        self._step = step
        links.begin(step)

        known = self._measured(seen)
        patience, deadline = PATIENCE * self._period, start + DEADLINE * self._period
        state = known[0, problem.layout.x]
        links.post_all(planner.greetings(state))
        greetings = await links.listen_until(start + patience)
        pinned = self._pinned(known, planner.hear(known, greetings))
        exploration = self._learning.exploration(step) if self._learning else None
        run = planner.start(Question(known, self._applied, exploration=exploration))
        iterations = self._spec.admm.iterations or 1
        if self._learning:
            iterations = max(LEARNING_EFFORT * iterations, LEARNING_ITERATIONS)
        turn = self._spec.place.turn
        done = await run.until(links, turn, iterations, patience, deadline, pinned, self._send)
        seconds = time.perf_counter() - began

        await asyncio.sleep(LULL * self._period)
        self._applied, found = self._fallback.input(step, self._applied), planner.qp.solution()
        if found and finite(trajectory := found.trajectory()):
            self._expected = trajectory.take(planner.sharing.held)
        elif finite(known):  # else the cause is counted already
            self._report.fallbacks["solver"] += 1
        planner.targets, outcome = run.targets, run.outcome(done)
        self._report.solves.append((seconds, outcome.iterations, outcome.residual))
        planner.shift()
        self._move_on(1)
        if learning := self._learning:
            sound = not pinned and outcome.iterations == iterations and outcome.residual < ACCURATE
            until = deadline + LULL * self._period
            plan = await planner.as_action_values(plans(planner.qp.stages, [found]), until)
            learning.note(step, seen, known, plan, sound and exploration is None)

    def _move_on(self, steps: int) -> None:
        later = np.arange(len(self._expected)) + min(steps, len(self._expected))
        self._expected = self._expected.take(later, 0, mode="clip")

    def _switch(self, version: int) -> None:
        self._spec, planner = self._staged.pop(version)
        planner.targets, self._planner, self._version = self._planner.targets, planner, version
        self._fallback.limits = self._spec.problem.inputs

    def _measured(self, seen: Observation | None) -> Array:
        """The known stage vectors, with the prediction in the place of whatever is missing."""
        layout, expected = self._spec.problem.layout, self._expected
        if seen is None:
            self._report.fallbacks["measurement"] += 1
            return self._planner.known(expected[0, layout.x], expected[:, layout.d])
        self._applied = _known_or(seen.applied, self._applied)
        known = self._planner.known(seen.state, seen.disturbances)
        if finite(known):
            return known
        self._report.fallbacks["measurement"] += 1
        return _known_or(known, expected)

    def _pinned(self, known: Array, absent: list[int]) -> Pinned | None:
        """Hold the copies of absent neighbours at their last prediction."""
        if not absent and finite(known):
            return None
        sharing = self._planner.sharing
        held, lost = np.zeros(len(sharing.entries), dtype=bool), False
        for peer, (columns, edge) in enumerate(zip(sharing.borrowed, sharing.edges, strict=True)):
            if peer in absent or not np.isfinite(known[0, columns].sum()):
                known[0, columns] = self._expected[0, columns]
                held[edge], lost = sharing.is_copy[edge], True
        if not lost:
            return None
        self._report.fallbacks["neighbour"] += 1
        return np.flatnonzero(held), np.nan_to_num(self._expected.ravel()[sharing.entries[held]])

    def _send(self) -> None:
        """Give the plant all planned inputs, so that it can go on if we fall silent."""
        if (inputs := self._planner.qp.inputs()) is not None:
            self._fallback.remember(self._step, inputs)
        self._wiring.plant.begin(self._step)
        self._wiring.plant.post(0, self._fallback.rest(self._step).tobytes())


def _known_or(numbers: Array, others: Array) -> Array:
    return numbers if finite(numbers) else np.where(np.isfinite(numbers), numbers, others)
