"""Keeps the agents and the plant's side running in deployment mode, and switches them together."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import Any, Protocol

from meshmpc.actors.clocked import DEADLINE, RAMP_SECONDS, Clocked, Tick
from meshmpc.actors.fleet import Fleet, HostLostError, Roles, together
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.deployment import DeployedAgent, Report
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.spec import AgentSpec

POLL_SECONDS = 0.25
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class Configuration:
    version: int
    specs: Sequence[AgentSpec]
    world: World


class Monitor(Protocol):
    def ticks(self, ticks: Sequence[Tick]) -> None: ...

    def report(self, agent: int, report: Report) -> None: ...

    def restarted(self, member: int) -> None: ...


@dataclass
class PlantStatus:
    """Where the plant stands, as last heard. A new plant actor goes on from here."""

    step: int = 0  # the next
    paused: bool = False
    snapshot: dict[str, Any] | None = None
    heard_at: float = field(default=0.0, compare=False)


class Supervisor:
    def __init__(
        self,
        fleet: Fleet,
        configuration: Configuration,
        make_plant: Callable[[], Plant],
        period: float,
        plant_status: PlantStatus,
        monitor: Monitor,
    ) -> None:
        self.fleet, self.configuration, self.plant_status = fleet, configuration, plant_status
        self._make_plant, self._period, self._monitor = make_plant, period, monitor
        self.states = dict.fromkeys(fleet.peers, "starting")  # or running, late or restarting
        self.restarts = 0
        self._estimates: dict[
            int, dict[str, Any] | None
        ] = {}  # for a restarted agent to go on from
        self.patience = min(max(2.0, 3 * period), 10.0)  # with a host that does not answer
        self._joining = asyncio.Lock()  # a host does not rejoin in the middle of a switch
        self._clock = asyncio.get_running_loop().time
        self._started_at = self._busy = 0.0  # when a step began, and how long they take

    async def run(self) -> None:
        """Until cancelled. It then leaves the plant on the safe input."""
        await self.fleet.begin(self._roles())
        try:
            await self._start_plant(self.plant_status.step)
            await together(self._watch(host) for host in range(len(self.fleet.groups)))
        finally:
            await self._stop_plant()

    async def switch(self, configuration: Configuration, decide: Callable[[], Any]) -> int:
        """All agents change at one step, or none does. Returns a step by when they have.

        Each is made ready first. Then `decide` is awaited, which may still call the change off by
        raising. From there it is certain: the plant's measurements name the new version.
        """
        async with self._joining:
            if down := [m for m, state in self.states.items() if state == "restarting"]:
                raise HostLostError(
                    f"{len(down)} of the agents or the plant's side are not running"
                )
            staged = {b.place.index: (configuration.version, b) for b in configuration.specs}
            await self.ask("stage", staged, 5 * self.patience)
            await decide()
            self.configuration = configuration
            step = await self._tell_plant("switch", configuration.version, configuration.world)
        return int(step or self.plant_status.step)

    async def pause(self, paused: bool) -> None:
        async with self._joining:
            self.plant_status.paused = paused
            await self._tell_plant("pause", paused)

    async def ask(self, method: str, arguments: dict[int, Any], seconds: float) -> dict[int, Any]:
        try:
            async with asyncio.timeout(seconds):
                return await self.fleet.each(method, arguments)
        except (TimeoutError, KeyError) as error:  # a host that has just started has no members
            raise HostLostError(f"no answer to `{method}` within {seconds:.0f} s") from error

    def _roles(self) -> Roles:
        now = self.configuration
        roles: dict[int, Callable[[Any], Any]] = {
            spec.place.index: partial(
                DeployedAgent,
                spec=spec,
                version=now.version,
                period=self._period,
                estimate=self._estimates.get(spec.place.index),
            )
            for spec in now.specs
        }
        roles[PLANT] = partial(
            Clocked, world=now.world, make_plant=self._make_plant, period=self._period
        )
        return roles

    async def _tell_plant(self, method: str, *arguments: Any) -> Any:
        """If it does not hear, it is replaced, and its successor starts from what we hold."""
        try:
            return (await self.ask(method, {PLANT: arguments}, self.patience))[PLANT]
        except HostLostError:
            self.states[PLANT] = "restarting"
            return None

    async def _start_plant(self, step: int) -> None:
        plant_status = self.plant_status
        arguments = step, self.configuration.version, plant_status.paused, plant_status.snapshot
        await self.ask("start", {PLANT: arguments}, 5 * self.patience)
        plant_status.step, plant_status.heard_at = step, self._clock()
        self._started_at = plant_status.heard_at

    async def _stop_plant(self) -> None:
        try:
            self._hear_plant(*(await self.ask("stop", {PLANT: ()}, RAMP_SECONDS + 2))[PLANT])
            log.info("stopped on the safe input", extra={"step": self.plant_status.step})
        except HostLostError as error:
            log.error("the safe input could not be applied: %s", error)

    async def _watch(self, host: int) -> None:
        members = self.fleet.groups[host]
        pace = POLL_SECONDS * max(1, len(self.fleet.groups) / 8, len(self.states) / 250)
        while True:
            await asyncio.sleep(self._until_lull(pace))
            try:
                if self.states[members[0]] == "restarting":
                    raise HostLostError("it missed an instruction")
                reports = await self.ask("report", dict.fromkeys(members, ()), self.patience)
            except Exception as error:  # whatever ended its loop, a new actor is the remedy
                log.warning("restarting a host: %s", error, extra={"agents": self._names(members)})
                await self._restart(host)
                continue
            for member, report in reports.items():
                if member == PLANT:
                    self._hear_plant(*report)
                else:
                    self._monitor.report(member, report)
                    self._estimates[member] = report.estimate
                    if report.step >= 0 and self.states[member] == "starting":
                        self.states[member] = "running"

    def _until_lull(self, least: float) -> float:
        """A call holds a host up, so it waits for the end of a step if that is near."""
        lull = self._started_at + min(1.5 * self._busy + 0.001, DEADLINE * self._period)
        further = (lull - self._clock() - least) % self._period
        return least + further if further <= least else least

    def _hear_plant(self, ticks: Sequence[Tick], snapshot: dict[str, Any]) -> None:
        self.plant_status.snapshot = snapshot
        if not ticks:
            return
        self.plant_status.step, self.plant_status.heard_at = ticks[-1].step + 1, self._clock()
        self._busy = median(tick.seconds for tick in ticks)
        if self.states[PLANT] == "starting":
            self.states[PLANT] = "running"
        for agent, missed in enumerate(ticks[-1].missed):
            if self.states[agent] in ("running", "late"):
                self.states[agent] = "late" if missed else "running"
        self._monitor.ticks(ticks)

    async def _restart(self, host: int) -> None:
        members = self.fleet.groups[host]
        self.states.update(dict.fromkeys(members, "restarting"))
        self.restarts += 1
        for member in members:
            self._monitor.restarted(member)
        while True:
            try:
                await self.fleet.replace(host)
                async with self._joining, asyncio.timeout(10 * self.patience):
                    await self.fleet.begin_on(host, self._roles())
                    if members == [PLANT]:
                        lost = (self._clock() - self.plant_status.heard_at) / self._period
                        await self._start_plant(self.plant_status.step + int(lost) + 1)
                    self.states.update(dict.fromkeys(members, "starting"))
                log.info("restarted a host", extra={"agents": self._names(members)})
                return
            except Exception as error:  # the service outlives any one failure to start
                log.warning("a restart failed: %s", error, extra={"agents": self._names(members)})
                await asyncio.sleep(1)

    def _names(self, members: Sequence[int]) -> list[str]:
        specs = self.configuration.specs
        return ["(plant)" if m == PLANT else specs[m].problem.name for m in members[:10]]
