"""The plant's side in deployment mode: it measures and applies on a clock, and waits for no one."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from meshmpc.actors.announcing import Announcer
from meshmpc.actors.rationing import Rationing
from meshmpc.actors.ticks import SideReport, Tick
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.io import Answers, InputsNow, OperatorCommands, PlantLoop
from meshmpc.plant.io.saving import Saving, joined
from meshmpc.plant.told import Told
from meshmpc.plant.world import Plant, ValueName, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import Proposal
from meshmpc.protocols.safeguard import Safeguard
from meshmpc.protocols.spec import start_up_seconds

log = logging.getLogger("meshmpc")
DEADLINE = 0.9  # of the period
MOST_CAUGHT_UP = 1000  # steps after a stall; any before those are left out
RAMP_SECONDS = 10.0  # that a stop may take to reach the safe input within the rate limits
OPENING_SECONDS = 5.0  # for a successor's link, and for the first readings
FIRST_READINGS = 0.2  # of the period: the longest that those are waited for
SLACK, SLEW = 0.05, 0.01  # of a period: how far sites' clocks may differ, and one correction


class Start(NamedTuple):
    """Where and how a side begins."""

    position: float  # the time now, in steps
    step: int  # the first to take
    version: int
    orders: OperatorCommands
    saved: dict[str, Any] | None = None
    staying: Collection[str] = ()  # the inputs of the new network, which are not made safe


class Clocked:
    """Takes the plant loop's steps in a service, for one site's equipment or for the simulator."""

    def __init__(
        self,
        links: Links,
        world: World,
        make_plant: Callable[[], Plant],
        period: float,
        agents: Sequence[int] | None = None,
        before: "Clocked | None" = None,
        rationing: Rationing | None = None,
    ) -> None:
        """It serves these `agents`, by default all, and takes over from the side `before` it."""
        self._rationing = rationing  # of the side that an owner's border goes by
        self.links, self._period, self._before = links, period, before
        self._agents = range(len(world.parts)) if agents is None else agents
        plant, start_up = make_plant(), start_up_seconds(period) / period
        self._equipment = plant if isinstance(plant, Equipment) else None
        self._loop = PlantLoop(plant, world, agents, period=period, start_up_steps=start_up)
        self._saving, self._announcer = Saving(self._loop), Announcer(world, agents)
        self._safeguards = [Safeguard(world.parts[agent].inputs) for agent in self._agents]
        self._clock = asyncio.get_running_loop().time
        self._origin, self._step, self._version = 0.0, 0, 0
        self._measured = -1  # the last step that has begun
        self._refused: Mapping[ValueName, str] = {}  # the forecasts that cannot be used, and why
        self._next: tuple[int, World] | None = None
        self._ticks: deque[Tick] = deque(maxlen=10_000)
        self._end, self._ended = inf, asyncio.Event()  # the first step that is a successor's
        self._task: asyncio.Task[None] | None = None
        self._winding_down: asyncio.Task[bool] | None = None
        self.has_begun = False

    @property
    def position(self) -> float:
        return (self._clock() - self._origin) / self._period

    def snapshot(self) -> dict[str, Any]:
        return self._saving.snapshot()

    async def opened(self) -> bool:
        """Wait a while for the link, unless the one before is down too. Says if there is one."""
        ours, theirs = self._equipment, self._before and self._before._equipment
        until = self._clock() + (OPENING_SECONDS if theirs and not theirs.link.fault else 0.5)
        while ours and ours.link.fault and self._clock() < until:
            await asyncio.sleep(0.02)
        return bool(self._before)

    async def start(self, start: Start) -> None:
        self._origin, saved = self._clock() - start.position * self._period, start.saved or {}
        self._step, self._version = start.step, start.version
        before, self._before = self._before, None
        if before and before.has_begun:
            seconds = (start.step - start.position) * self._period
            saved = joined([saved, await before.retire(start.step, seconds, start.staying)])
            self._step = max(self._step, before._step)
            if (ours := self._equipment) and (theirs := before._equipment):
                ours.link.readings.begin_with(theirs.link.readings)
        self._saving.restore(saved)
        self._loop.obey(start.orders)
        if self._rationing:
            self._rationing.start(self._loop, self._origin, before._rationing if before else None)
        is_due = bool(self._equipment and not (before and before.has_begun)) and self._is_due()
        self._task, self.has_begun = asyncio.create_task(self._run(is_due)), True

    async def switch(self, version: int, world: World) -> int:
        """Name a version in every measurement from the next on. Returns that one's step."""
        self._next = version, world
        return max(self._step, self._measured + 1)

    async def obey(self, orders: OperatorCommands) -> InputsNow:
        """A pause and a fixed value are written at once."""
        self._loop.obey(replace(orders, paused=orders.paused or bool(self._winding_down)))
        with np.errstate(all="ignore"):
            self._loop.act_between_steps(np.clip(self._step - self.position, 0, 1))
        return self._loop.now()

    async def report(self, position: float | None = None) -> SideReport:
        """The clock is drawn toward a `position` that is given, so that sites stay in step."""
        if self._task and self._task.done() and not self._task.cancelled():
            raise RuntimeError(f"the plant's loop has ended: {self._task.exception()!r}")
        if position is not None and abs(ahead := self.position - position) > SLACK:
            self._origin += np.sign(ahead) * SLEW * self._period
        ticks, equipment = list(self._ticks), self._equipment
        self._ticks.clear()
        health = (equipment.health(), equipment.link.fault) if equipment else ([], None)
        snapshot, inputs = self._saving.snapshot(), self._loop.now()
        rations = self._rationing.used if self._rationing else ()
        return SideReport(ticks, snapshot, self.position, inputs, *health, self._refused, rations)

    async def stop(self) -> SideReport:
        """End on the safe input."""
        if not await self._wind_down():
            log.warning("no input was under control, so none was sent")
        return await self.report()

    async def retire(self, step: int, seconds: float, staying: Collection[str]) -> dict[str, Any]:
        """Hand over before this step, or after so long. Inputs that are not `staying` end safe."""
        self._end = step
        if self._step < step and self.has_begun:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), seconds)
        self._ended.set()
        if self._rationing:
            self._rationing.close()
        snapshot = self._saving.snapshot(live=True) if self.has_begun else {}
        self._loop.release(self._saving.taken_over(staying))
        self._wind_down(staying)
        return snapshot

    async def close(self) -> None:
        if self._winding_down:
            await self._winding_down
        if self._task:
            self._task.cancel()
        if self._rationing:
            self._rationing.close()
        if self._equipment:  # that may wait for the network, and a successor must not
            await asyncio.to_thread(self._equipment.close)
        else:
            self._loop.plant.close()

    def _wind_down(self, staying: Collection[str] = ()) -> "asyncio.Task[bool]":
        """Within the rate limits if there is time, else at once. Then the inputs are let go."""
        loop = self._loop

        async def ramp() -> bool:
            until = self._clock() + RAMP_SECONDS - self._period
            while loop.is_ramping() and self._clock() < until:
                await asyncio.sleep(self._period / 2)
            if self._task:
                self._task.cancel()
            if loop.is_ramping():
                log.warning(
                    "the rate limits or least times leave no time to reach the safe input, "
                    "so it is sent at once"
                )
            is_any_safe = loop.make_safe()
            loop.hand_back(staying)
            return is_any_safe

        loop.release(~loop.readiness.in_charge[loop.owners])  # what was never ours stays as it is
        loop.obey(replace(loop.orders, paused=True))
        self._winding_down = self._winding_down or asyncio.create_task(ramp())
        return self._winding_down

    def _adopt(self, world: World) -> None:
        self._loop.adopt(world)
        self._announcer = Announcer(world, self._agents)
        for safeguard, agent in zip(self._safeguards, self._agents, strict=True):
            safeguard.limits = world.parts[agent].inputs

    def _is_due(self) -> bool:
        return self.position >= self._step

    async def _first_readings(self) -> float:
        """Wait a little for them, or control would begin a whole period later.

        Returns the first step's deadline, which allows for a start late in its period.
        """
        until = self._clock() + min(OPENING_SECONDS, FIRST_READINGS * self._period)
        while self._clock() < until and not self._loop.readiness.informed[self._agents].all():
            await asyncio.sleep(0.02)
            self._loop.observe(self._step)
        self._step = max(self._step, int(self.position))
        return self._clock() + DEADLINE / 2 * self._period

    async def _run(self, begins_at_once: bool) -> None:
        """Each step is due a whole number of periods after the first, so errors do not add up."""
        with np.errstate(all="ignore"):
            earliest = await self._first_readings() if begins_at_once else -inf
            while True:
                self._step += max(0, int(self.position) - self._step - MOST_CAUGHT_UP)
                due = self._origin + self._step * self._period
                await asyncio.sleep(max(0, due - self._clock()))
                if self._step < self._end or self._winding_down:
                    await self._tick(max(earliest, due + DEADLINE * self._period))
                    self._step += 1
                if self._step >= self._end:
                    self._ended.set()

    async def _tick(self, deadline: float) -> None:
        self._measured = self._step
        if self._next:
            (self._version, world), self._next = self._next, None
            self._adopt(world)
        loop, step, began = self._loop, self._step, time.perf_counter()
        late = self._clock() >= deadline  # this process itself was held up
        if late and self._equipment and self.position >= step + 1:
            return  # inputs that are made up for would reach the equipment all at once
        if self._ended.is_set() and not self._equipment:
            return  # the simulator is the successor's now
        measured_at, rationing = time.time(), self._rationing
        shares = rationing.planned() if rationing else None
        view = loop.observe(step, shares, late=(self.position - step) * self._period)
        self._note_refused(view.told)
        heard: list[bytes | None] = [None] * len(self._agents)
        if not (late or self._ended.is_set()):
            self.links.begin(step)
            self.links.post_all(self._announcer.frames(view, self._version))
            heard = await self.links.gather(range(len(self._agents)), deadline)
        wanted, missed, answers = self._take(heard)
        if rationing:
            await rationing.allowed(step, wanted, deadline)
        seconds = time.perf_counter() - began
        done = loop.act(wanted, answers)
        if rationing:
            rationing.written(done)
        if step < self._end:
            in_control = loop.readiness.engaged & (not (loop.orders.paused or loop.orders.shadow))
            facts = step, seconds, measured_at, self._version, view.told.taken
            signals = view.readings, done.inputs, done.proposed, done.flags, view.disturbances[0]
            fallbacks = missed, answers.planless & in_control, done.overrides
            self._ticks.append(Tick(*facts, *signals, done.costs, done.violated, *fallbacks))

    def _note_refused(self, told: Told) -> None:
        for name in told.refused.keys() - self._refused.keys():
            message = "the forecast of %s %s, so its schedule stands in"
            log.warning(message, ".".join(name), told.refused[name])
        self._refused = told.refused

    def _take(self, heard: Sequence[bytes | None]) -> tuple[Array, Mask, Answers]:
        """The inputs that the agents want, who was silent, and how each stands with its plan."""
        world, step = self._loop.world, self._step
        wanted = world.input_limits.safe.copy()
        missed, planned, converging, planless = np.zeros((4, len(world.parts)), dtype=bool)
        for agent, safeguard, payload in zip(self._agents, self._safeguards, heard, strict=True):
            place, missed[agent] = world.inputs[agent], payload is None
            width = place.stop - place.start
            with contextlib.suppress(ValueError):
                converging[agent], inputs = Proposal.decode(payload or b"", width)
                planned[agent] = not width or len(inputs) == world.horizon
                safeguard.remember(step, inputs if len(inputs) else None)
            if len(rest := safeguard.rest(step)):
                wanted[place] = rest[0]
            planless[agent] = width and not len(rest)
        return wanted, missed, Answers(planned, converging | missed, planless)
