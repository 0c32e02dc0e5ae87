"""Starts, switches, changes and stops the agents and the plant's sides, all together."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any

from meshmpc.actors.clocked import RAMP_SECONDS
from meshmpc.actors.configuration import Configuration
from meshmpc.actors.fleet import HostLostError, SupersededError
from meshmpc.actors.handover import Handover
from meshmpc.actors.placement import Members
from meshmpc.actors.watcher import DOWN, Watcher
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.world import World

log = logging.getLogger("meshmpc")


class Supervisor(Watcher):
    """It starts a service's members, and takes them through each change."""

    async def run(self, origin: Callable[[], float] | None = None) -> None:
        """Until cancelled. It starts the members, or takes over from those that it finds.

        `origin` gives the moment of step 0, if the steps go by the clock.
        """
        try:
            async with self._joining:
                handover = Handover(self.fleet, self.fleet.next_epoch(), self.configuration)
                known = self.plant_status.estimates, self.plant_status.accounts
                await handover.prepare(20 * self.patience, *known, lambda: asyncio.sleep(0))
                self._timing.set(*self.fleet.found or (self.plant_status.step,))
                if origin:
                    moment = origin()
                    self._timing.set((time.time() - moment) / self._period)
                await self._succeed(handover, self._orders, None)
            self.fleet.leaves_running = self.fleet.is_detached
            await self._failure
        finally:
            for watch in self._watches.values():
                watch.cancel()

    async def stop(self) -> None:
        """Leave the plant on the safe input."""

        async def stop_side(side: int) -> bool:
            try:
                self._hear_side(side, (await self.ask("stop", {side: ()}, RAMP_SECONDS + 2))[side])
            except (HostLostError, SupersededError) as error:
                log.error("the safe input could not be applied: %s", error)
                return False
            return True

        if self.has_begun and all(await asyncio.gather(*map(stop_side, self.fleet.members.sides))):
            log.info("stopped on the safe input", extra={"step": self.plant_status.step})

    async def switch(
        self, configuration: Configuration, decide: Callable[[], Awaitable[None]]
    ) -> int:
        """All agents change at one step, or none does. Returns that step.

        Each is made ready first. Then `decide` is awaited, which may still call the change off by
        raising. From there it is certain: the plant's measurements name the new version.
        """
        async with self._joining:
            self._check_running(list(self.states))
            staged = {b.place.index: (configuration.version, b) for b in configuration.specs}
            await self.ask("stage", staged, 5 * self.patience)
            await decide()
            self.configuration = configuration
            steps = await self._tell_sides("switch", lambda world: (configuration.version, world))
        return int(max(steps.values(), default=self.plant_status.step))

    async def change(
        self,
        members: Members,
        configuration: Configuration,
        decide: Callable[[], Awaitable[OperatorCommands]],
        changed: Callable[[], None],
    ) -> int:
        """As `switch`, but to another network. `changed` is called between the two's reports."""
        staying = {members.identity(member) for member in members.peers}
        try:
            self._check_running(
                [m for m in self.states if self.fleet.members.identity(m) in staying]
            )
            handover = Handover(self.fleet, await self.fleet.extend(members), configuration)
            async with self._joining, self._ordering:
                orders = await handover.prepare(
                    5 * self.patience, {}, self.plant_status.accounts, decide
                )
                return await self._succeed(handover, orders, changed)
        except TimeoutError as error:
            raise HostLostError("an agent or a site does not answer") from error
        finally:
            await self.fleet.trim()

    async def obey(self, orders: Callable[[], OperatorCommands]) -> list[str]:
        """Returns the sides that have not heard. They do as soon as they can."""
        async with self._ordering:
            self._orders = orders()
            told = await self._tell_sides("obey", lambda world: (self._orders.of_site(world),))
            for side in told.keys() & self._reports.keys():
                self._monitor.side(side, replace(self._reports[side], inputs=told[side]))
        return [side.name for m, side in self.fleet.members.sides.items() if self.states[m] in DOWN]

    def time_of(self, step: int) -> float:
        """When a step is due, in seconds since 1970."""
        return self._timing.time_of(step)

    @property
    def next_step(self) -> int:
        """The first that has not been measured yet."""
        return int(self._timing.position) + 1

    def _check_running(self, members: Sequence[int]) -> None:
        if down := [member for member in members if self.states[member] in DOWN]:
            raise HostLostError(f"{', '.join(self._names(down))} is not running")

    async def _succeed(
        self, handover: Handover, orders: OperatorCommands, changed: Callable[[], None] | None
    ) -> int:
        """Nothing calls it off from here. A host that fails to follow is restarted."""
        self._polling.clear()
        await asyncio.gather(*self._polls, return_exceptions=True)
        running, status = bool(self.has_begun or self.fleet.found), self.plant_status
        present = max(status.step, int(self._timing.position)) if status.origin else status.step
        step = self._timing.step_for_a_change() if running else present
        await handover.hand_over(self._timing, step, orders, status.snapshot, self.patience)
        for side in self.fleet.members.sides if self.has_begun else ():
            if self.states[side] not in DOWN:
                with contextlib.suppress(HostLostError):
                    await self._poll([side])
        before = {
            self.fleet.members.identity(m) for m, state in self.states.items() if state == "running"
        }
        failed = await handover.promote(self.patience)
        self.configuration, self._orders, self._reports = handover.configuration, orders, {}
        self._begin_watching(handover.epoch, before, failed)
        if changed:
            status.estimates = {}  # they were of other models
            changed()
        else:
            self._trimming = asyncio.create_task(self.fleet.trim())
        self._polling.set()
        return step

    async def _tell_sides(
        self, method: str, arguments: Callable[[World], tuple[Any, ...]]
    ) -> dict[int, Any]:
        """One that does not hear is told later, or replaced by one that starts from our copy."""
        answers: dict[int, Any] = {}

        async def tell(side: int) -> None:
            try:
                own = arguments(self.configuration.worlds[side])
                answers.update(await self.ask(method, {side: own}, self.patience))
            except HostLostError:
                self.states[side] = "restarting"

        sides = self.fleet.members.sides
        await asyncio.gather(*(tell(s) for s in sides if self.states.get(s, DOWN[0]) not in DOWN))
        return answers
