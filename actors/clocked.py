"""The plant's side in deployment mode: it measures and applies on a clock, and waits for no one."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshmpc.actors.stepper import PlantSide
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import Proposal
from meshmpc.protocols.safeguard import Safeguard
from meshmpc.protocols.spec import start_up_seconds

DEADLINE = 0.9  # of the period
MOST_CAUGHT_UP = 1000  # steps after a stall; any before those are left out
RAMP_SECONDS = 10.0  # that a stop may take to reach the safe input within the rate limits


@dataclass(frozen=True)
class Tick:
    step: int
    readings: Array
    inputs: Array
    disturbances: Array
    costs: Array
    violated: Mask
    missed: Mask  # by agent: nothing came by the deadline
    on_safe_input: Mask  # by agent: there was no plan left to follow
    seconds: float  # from the measurement to the input

    @property
    def fallbacks(self) -> dict[str, Mask]:
        """The agents whose input the plant's side had to choose, by cause."""
        return {"silent_agent": self.missed, "safe_input": self.on_safe_input}


class Clocked(PlantSide):
    def __init__(
        self, links: Links, world: World, make_plant: Callable[[], Plant], period: float
    ) -> None:
        super().__init__(links, world, make_plant)
        self._period, self._step, self._version, self._paused = period, 0, 0, False
        self._safeguards = [Safeguard(part.inputs) for part in world.parts]
        self._in_touch = False  # an input has been sent since the service started
        self._put_off = 0.0  # seconds by which the first one would be late at the next step
        self._next: tuple[int, World] | None = None
        self._ticks: deque[Tick] = deque(maxlen=10_000)
        self._task: asyncio.Task[None] | None = None

    async def start(
        self, step: int, version: int, paused: bool, saved: dict[str, Any] | None
    ) -> None:
        if saved:
            await self.restore(saved)
            self._in_touch = saved.get("in_touch", False)
        self.plant.step = self._step = step
        self._version, self._paused = version, paused
        self._task = asyncio.create_task(self._run())

    async def switch(self, version: int, world: World) -> int:
        """Name a version in every measurement from the next on. Returns a step by when it holds."""
        self._next = version, world
        return self._step + 1

    async def pause(self, paused: bool) -> None:
        """While paused, the safe input is applied. The agents go on planning."""
        self._paused = paused

    async def report(self) -> tuple[list[Tick], dict[str, Any]]:
        if self._task and self._task.done():
            raise RuntimeError(f"the plant's loop has ended: {self._task.exception()!r}")
        ticks = list(self._ticks)
        self._ticks.clear()
        return ticks, await self.snapshot() | {"in_touch": self._in_touch}

    async def stop(self) -> tuple[list[Tick], dict[str, Any]]:
        """End on the safe input: within the rate limits if there is time, else at once."""
        self._paused, safe, clock = (
            True,
            self.world.input_limits.safe,
            asyncio.get_running_loop().time,
        )
        until = clock() + RAMP_SECONDS - self._period
        while (
            self._in_touch
            and not np.array_equal(self.world.input_limits.clip(safe, self.applied), safe)
            and clock() < until
        ):
            await asyncio.sleep(self._period / 2)
        if self._task:
            self._task.cancel()
        self._task, self.applied = None, safe
        if self._in_touch:
            self.plant.apply(safe)
        else:
            logging.getLogger("meshmpc").warning("control never started, so no input was sent")
        return await self.report()

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
        await super().close()

    async def _run(self) -> None:
        """Each step is due a whole number of periods after the first, so errors do not add up."""
        clock = asyncio.get_running_loop().time
        origin = clock() - self._step * self._period
        with np.errstate(all="ignore"):
            while True:
                behind = int((clock() - origin) / self._period) - self._step - MOST_CAUGHT_UP
                self._step += max(0, behind)
                due = origin + self._step * self._period
                await asyncio.sleep(max(0, due - clock()))
                await self._tick(due + DEADLINE * self._period, clock)
                self._step += 1

    async def _tick(self, deadline: float, clock: Callable[[], float]) -> None:
        if self._next:
            (self._version, world), self._next = self._next, None
            self.adopt(world)
            for safeguard, part in zip(self._safeguards, world.parts, strict=True):
                safeguard.limits = part.inputs
        step, count = self._step, len(self._safeguards)
        wanted, planless = self.world.input_limits.safe.copy(), np.zeros(count, dtype=bool)
        heard: list[bytes | None] = [None] * count
        self.links.begin(step)
        began = time.perf_counter()
        if clock() < deadline:
            self.announce(self._version)
            heard = await self.links.gather(range(count), deadline)
        else:  # this process itself was held up
            self.measure()
        starting = None in heard
        for agent, (payload, place) in enumerate(zip(heard, self.world.inputs, strict=True)):
            safeguard, width = self._safeguards[agent], place.stop - place.start
            with contextlib.suppress(ValueError):
                proposal = Proposal.decode(payload or b"", width)
                starting |= proposal.starting
                safeguard.remember(step, proposal.inputs if len(proposal.inputs) else None)
            if width and not self._paused:
                rest = safeguard.rest(step)
                planless[agent] = not len(rest)
                if len(rest):
                    wanted[place] = rest[0]
        self._in_touch = self._in_touch or self._may_start(starting and not self._paused)
        seconds = time.perf_counter() - began
        if self._in_touch:
            self.apply(wanted)
        else:  # nothing is sent yet, so that starting up is no bump
            self.plant.step += 1
            self.charge(self.applied)
        missed = np.array([payload is None for payload in heard])
        self._ticks.append(
            Tick(
                step,
                self.readings,
                self.applied,
                self.scheduled[0, : self.world.disturbances[-1].stop],
                self.costs,
                self.violated,
                missed,
                planless,
                seconds,
            )
        )

    def _may_start(self, converging: bool) -> bool:
        """Once something is measured. The agents then get some steps to answer and converge."""
        if not np.isfinite(self.readings).any():
            return False
        self._put_off += self._period
        return not converging or self._put_off > start_up_seconds(self._period)
