"""The plant's side in deployment mode: it measures and applies on a clock, and waits for no one."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from meshmpc.actors.ticks import SideReport, Tick
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.io import Flag, OperatorCommands, PlantIo, View
from meshmpc.plant.simulator import truth_of
from meshmpc.plant.stage_cost import StageCost
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import UNKNOWN, FrameEncoder, Measurements, Proposal
from meshmpc.protocols.safeguard import Safeguard
from meshmpc.protocols.spec import start_up_seconds

DEADLINE = 0.9  # of the period
MOST_CAUGHT_UP = 1000  # steps after a stall; any before those are left out
RAMP_SECONDS = 10.0  # that a stop may take to reach the safe input within the rate limits
OPENING_SECONDS = 5.0  # for a successor's link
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
    """The plant's loop in a service: for one site's equipment, or for the whole simulator."""

    def __init__(
        self,
        links: Links,
        world: World,
        make_plant: Callable[[], Plant],
        period: float,
        agents: Sequence[int] | None = None,
        before: "Clocked | None" = None,
    ) -> None:
        """It serves these `agents`, by default all, and takes over from the side `before` it."""
        self.links, self._period, self._before = links, period, before
        self._agents = range(len(world.parts)) if agents is None else agents
        self._io = PlantIo(make_plant(), world, self._agents, period, start_up_seconds(period))
        self._safeguards = [Safeguard(world.parts[agent].inputs) for agent in self._agents]
        self._stage_cost = StageCost(world)
        self._adopt(world)
        self._clock = asyncio.get_running_loop().time
        self._origin, self._step, self._version = 0.0, 0, 0
        self._charged = self._stage_cost.nothing
        self._next: tuple[int, World] | None = None
        self._ticks: deque[Tick] = deque(maxlen=10_000)
        self._end, self._ended = inf, asyncio.Event()  # the first step that is a successor's
        self._task: asyncio.Task[None] | None = None
        self._winding_down: asyncio.Task[bool] | None = None
        self.has_begun = False

    @property
    def position(self) -> float:
        return (self._clock() - self._origin) / self._period

    def snapshot(self, live: bool = False) -> dict[str, Any]:
        return self._io.snapshot(live) | {"memory": self._stage_cost.snapshot()}

    async def opened(self) -> bool:
        """Wait a while for the link, unless the one before is down too. Says if there is one."""
        ours, theirs = self._io.equipment, self._before and self._before._io.equipment
        until = self._clock() + (OPENING_SECONDS if theirs and not theirs.link.fault else 0.5)
        while ours and ours.link.fault and self._clock() < until:
            await asyncio.sleep(0.02)
        return bool(self._before)

    async def start(self, start: Start) -> None:
        self._origin, saved = self._clock() - start.position * self._period, start.saved or {}
        self._step, self._version, self._io.orders = start.step, start.version, start.orders
        before, self._before = self._before, None
        if before and before.has_begun:
            seconds = (start.step - start.position) * self._period
            saved = joined([saved, await before.retire(start.step, seconds, start.staying)])
            self._step = max(self._step, before._step)
            if (ours := self._io.equipment) and (theirs := before._io.equipment):
                ours.link.readings.begin_with(theirs.link.readings)
        self._io.restore(saved)
        self._stage_cost.restore(saved.get("memory", {}))
        self._task, self.has_begun = asyncio.create_task(self._run()), True

    async def switch(self, version: int, world: World) -> int:
        """Name a version in every measurement from the next on. Returns a step by when it holds."""
        self._next = version, world
        return self._step + 1

    async def obey(self, orders: OperatorCommands) -> None:
        self._io.orders = replace(orders, paused=orders.paused or bool(self._winding_down))

    async def report(self, position: float | None = None) -> SideReport:
        """The clock is drawn toward a `position` that is given, so that sites stay in step."""
        if self._task and self._task.done() and not self._task.cancelled():
            raise RuntimeError(f"the plant's loop has ended: {self._task.exception()!r}")
        if position is not None and abs(ahead := self.position - position) > SLACK:
            self._origin += np.sign(ahead) * SLEW * self._period
        ticks, equipment = list(self._ticks), self._io.equipment
        self._ticks.clear()
        health = (equipment.health(), equipment.link.fault) if equipment else ([], None)
        return SideReport(ticks, self.snapshot(), self.position, *health, self._io.refused)

    async def stop(self) -> SideReport:
        """End on the safe input."""
        if not await self._wind_down():
            logging.getLogger("meshmpc").warning("no input was under control, so none was sent")
        return await self.report()

    async def retire(self, step: int, seconds: float, staying: Collection[str]) -> dict[str, Any]:
        """Hand over before this step, or after so long. Inputs that are not `staying` end safe."""
        self._end = step
        if self._step < step and self.has_begun:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), seconds)
        self._ended.set()
        snapshot = self.snapshot(live=True) if self.has_begun else {}
        self._io.let_go(staying)
        self._wind_down()
        return snapshot

    async def close(self) -> None:
        if self._winding_down:
            await self._winding_down
        if self._task:
            self._task.cancel()
        if self._io.equipment:  # that may wait for the network, and a successor must not
            await asyncio.to_thread(self._io.plant.close)
        else:
            self._io.plant.close()

    def _wind_down(self) -> "asyncio.Task[bool]":
        """Within the rate limits if there is time, else at once."""

        async def ramp() -> bool:
            until = self._clock() + RAMP_SECONDS - self._period
            while self._io.steps_from_safe() and self._clock() < until:
                await asyncio.sleep(self._period / 2)
            if self._task:
                self._task.cancel()
            if self._io.steps_from_safe():
                logging.getLogger("meshmpc").warning(
                    "the rate limits leave no time to reach the safe input, so it is sent at once"
                )
            return self._io.make_safe()

        self._io.orders = replace(self._io.orders, paused=True)
        self._winding_down = self._winding_down or asyncio.create_task(ramp())
        return self._winding_down

    def _adopt(self, world: World) -> None:
        memory, self._world = self._stage_cost.snapshot(), world
        self._stage_cost = StageCost(world)
        self._stage_cost.restore(memory)
        self._io.adopt(world)
        told = world.readings, world.inputs, world.told_inputs, world.disturbances
        self._encoder = FrameEncoder(*told, world.horizon, self._agents)
        for safeguard, agent in zip(self._safeguards, self._agents, strict=True):
            safeguard.limits = world.parts[agent].inputs

    async def _run(self) -> None:
        """Each step is due a whole number of periods after the first, so errors do not add up."""
        with np.errstate(all="ignore"):
            while True:
                self._step += max(0, int(self.position) - self._step - MOST_CAUGHT_UP)
                due = self._origin + self._step * self._period
                await asyncio.sleep(max(0, due - self._clock()))
                if self._step < self._end or self._winding_down:
                    await self._tick(due + DEADLINE * self._period)
                    self._step += 1
                if self._step >= self._end:
                    self._ended.set()

    async def _tick(self, deadline: float) -> None:
        if self._next:
            (self._version, world), self._next = self._next, None
            self._adopt(world)
        io, step, began = self._io, self._step, time.perf_counter()
        late = self._clock() >= deadline  # this process itself was held up
        if late and io.equipment and self.position >= step + 1:
            return  # inputs that are made up for would reach the equipment all at once
        view = io.observe(step)
        truth, previous = truth_of(io.plant, view.readings, self._world), view.applied
        heard: list[bytes | None] = [None] * len(self._agents)
        if not (late or self._ended.is_set()):
            heard = await self._ask(view, deadline)
        wanted, missed, planless = self._take(heard)
        seconds = time.perf_counter() - began
        proposed, flags, overrides = io.act(view, wanted, planless)
        ignored = flags & (Flag.STUCK | Flag.REFUSED) > 0
        inputs = np.where(ignored | np.isnan(previous), previous, io.actuators.applied)
        self._charged = self._stage_cost.charge(truth, inputs, previous, view.told.scheduled[0])
        loads = view.told.scheduled[0, : self._world.disturbances[-1].stop]
        planless &= not (io.orders.paused or io.orders.shadow)
        signals = view.readings, inputs, proposed, flags, loads
        if step < self._end:
            fallbacks = missed, planless, overrides
            self._ticks.append(
                Tick(
                    step,
                    seconds,
                    time.time() - seconds,
                    self._version,
                    view.told.taken,
                    *signals,
                    *self._charged,
                    *fallbacks,
                )
            )

    async def _ask(self, view: View, deadline: float) -> list[bytes | None]:
        modes = self._io.modes
        since = np.where(modes.informed, modes.since, UNKNOWN)
        measured = Measurements(
            *self._charged,
            view.overruled,
            since,
            view.held,
            view.applied,
            view.readings,
            view.told.scheduled[:, : self._world.disturbances[-1].stop],
        )
        self.links.begin(self._step)
        frames = self._encoder.encode(self._version, self._step, measured, view.told.profiles)
        self.links.post_all(frames)
        return await self.links.gather(range(len(self._agents)), deadline)

    def _take(self, heard: Sequence[bytes | None]) -> tuple[Array, Mask, Mask]:
        """The inputs that the agents want, who was silent, and who has no plan to follow."""
        world, step = self._world, self._step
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
        self._io.modes.engage(planned, converging | missed)
        return wanted, missed, planless & self._io.modes.engaged


def joined(snapshots: Sequence[dict[str, Any] | None]) -> dict[str, Any]:
    """Of several sides. The later ones count where they overlap."""
    whole: dict[str, Any] = {}
    for snapshot in filter(None, snapshots):
        for key in ("inputs", "agents", "namespaces", "memory"):
            whole[key] = whole.get(key, {}) | snapshot.get(key, {})
        whole["simulator"] = snapshot.get("simulator")
        whole.pop("applied", None)
        whole |= {"applied": snapshot["applied"]} if "applied" in snapshot else {}
    return whole
