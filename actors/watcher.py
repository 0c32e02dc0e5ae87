"""Asking each host for its report, and restarting one that does not answer."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Protocol

from meshmpc.actors.clocked import DEADLINE, Start
from meshmpc.actors.cluster import START_SECONDS
from meshmpc.actors.configuration import Configuration, Timing
from meshmpc.actors.fleet import Epoch, Fleet, HostLostError, SupersededError
from meshmpc.actors.ticks import Merger, SideReport, Tick
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.io.saving import joined
from meshmpc.protocols.border.gateway import BorderReport
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.frames import BORDER

POLL_SECONDS, QUICKEST_POLL = 0.25, 0.05
BACK_SECONDS = 60.0  # that Ray's calls may need to get through again, after a node was cut off
UP, DOWN = ("running", "late"), ("restarting", "unreachable")
log = logging.getLogger("meshmpc")


class Monitor(Protocol):
    """Whoever is told what the members report."""

    def ticks(self, ticks: Sequence[Tick]) -> None: ...

    def report(self, agent: int, report: Report) -> None: ...

    def side(self, side: int, report: SideReport) -> None: ...

    def border(self, report: BorderReport) -> None: ...

    def restarted(self, member: int) -> None: ...


@dataclass
class PlantStatus:
    """Where the plant stands, as last heard. A new side goes on from here."""

    step: int = 0  # the next
    snapshot: dict[str, Any] | None = None
    accounts: dict[str, Any] = field(default_factory=dict)  # by meter, as its agent last told
    estimates: dict[str, Any] = field(default_factory=dict)  # by agent, for it to go on from
    origin: float | None = None  # on equipment: the moment of step 0, in seconds since 1970
    period: float | None = None  # by which the steps count from there


class Watcher:
    """It polls the members, and restarts those that fail."""

    def __init__(
        self,
        fleet: Fleet,
        configuration: Configuration,
        plant_status: PlantStatus,
        orders: OperatorCommands,
        monitor: Monitor,
    ) -> None:
        self.fleet, self.configuration, self.plant_status = fleet, configuration, plant_status
        self._orders, self._monitor, self._period = orders, monitor, configuration.period
        self.states: dict[int, str] = {}  # by member: starting, or one of `UP` or `DOWN`
        self.restarts = 0
        self.patience = min(max(2.0, 3 * self._period), 10.0)  # with a host that does not answer
        self._timing, self._busy = Timing(self._period), 0.0  # and how long steps take
        self._joining = asyncio.Lock()  # a host does not rejoin in the middle of a switch
        self._ordering = asyncio.Lock()  # nor does a side start while its orders change
        self._polls: set[asyncio.Future[Any]] = set()
        self._polling = asyncio.Event()
        self._reports: dict[int, SideReport] = {}  # each side's latest
        self._watches: dict[int, asyncio.Task[None]] = {}
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def has_begun(self) -> bool:
        return bool(self._watches)

    async def ask(self, method: str, arguments: dict[int, Any], seconds: float) -> dict[int, Any]:
        try:
            async with asyncio.timeout(seconds):
                return await self.fleet.each(method, arguments)
        except (TimeoutError, KeyError) as error:  # a host that has just started has no members
            raise HostLostError(f"no answer to `{method}` within {seconds:.0f} s") from error

    def _begin_watching(self, epoch: Epoch, running: set[str], failed: set[int]) -> None:
        members = epoch.placement.members
        self.states = {
            m: "running" if members.identity(m) in running else "starting" for m in members.peers
        }
        self.states |= {m: "restarting" for host in failed for m in self.fleet.groups.get(host, ())}
        sides = {member: side.agents for member, side in members.sides.items()}
        sizes = next(iter(self.configuration.worlds.values()))
        self._merger = Merger(sizes, sides, 2 * self.patience / self._period + 2)
        for host in self._watches.keys() - self.fleet.groups.keys():
            self._watches.pop(host).cancel()
        for host in self.fleet.groups.keys() - self._watches.keys():
            self._watches[host] = asyncio.create_task(self._watch(host))
            self._watches[host].add_done_callback(self._ended)

    def _ended(self, watch: "asyncio.Task[None]") -> None:
        if not watch.cancelled() and not self._failure.done() and (error := watch.exception()):
            self._failure.set_exception(error)

    async def _watch(self, host: int) -> None:
        while True:
            await asyncio.sleep(self._until_lull(host))
            await self._polling.wait()
            members = self.fleet.groups[host]
            try:
                if self.states[members[0]] in DOWN:
                    raise HostLostError("it missed an instruction")
                await self._poll(members)
            except SupersededError:
                raise
            except Exception as error:  # whatever ended its loop, a new actor is the remedy
                await self._recover(host, error)

    async def _poll(self, members: Sequence[int]) -> None:
        """The first site keeps the time, and the others follow it."""
        follows = members[0] in list(self.fleet.members.sides)[1:]
        arguments = dict.fromkeys(members, (self._timing.position,) if follows else ())
        self._polls.add(done := asyncio.get_running_loop().create_future())
        try:
            reports = await self.ask("report", arguments, self.patience)
        finally:
            self._polls.remove(done)
            done.cancel()
        for member, report in reports.items():
            if member in self.fleet.members.sides:
                self._hear_side(member, report)
            elif member == BORDER:
                if report:
                    self._monitor.border(report)
                    self.states[member] = "running"
            else:
                self._monitor.report(member, report)
                self.plant_status.estimates[self.fleet.members.agents[member]] = report.estimate
                accounts = (report.estimate or {}).get("accounts", {})
                self.plant_status.accounts = self.plant_status.accounts | accounts
                if report.step >= 0 and self.states[member] == "starting":
                    self.states[member] = "running"

    def _until_lull(self, host: int) -> float:
        """A call holds a host up, so it waits for the end of a step if that is near."""
        least = POLL_SECONDS * max(1, len(self.fleet.groups) / 8, len(self.states) / 250)
        side = self.fleet.members.sides.get(self.fleet.groups[host][0])
        if side and side.writes:  # a point that fails is to be named within two periods
            least = min(least, max(self._period / 2, QUICKEST_POLL))
        lull = min(1.5 * self._busy + 0.001, DEADLINE * self._period)
        further = (lull - self._timing.position * self._period - least) % self._period
        return least + further if further <= least else least

    def _hear_side(self, side: int, report: SideReport) -> None:
        status, sides = self.plant_status, self.fleet.members.sides
        status.snapshot = joined([status.snapshot if len(sides) > 1 else None, report.snapshot])
        self._reports[side] = report
        self._monitor.side(side, report)
        if side == next(iter(sides)):
            self._timing.set(report.position)
        if not report.ticks:
            return
        status.step = max(status.step, report.ticks[-1].step + 1)
        self._busy = median(tick.seconds for tick in report.ticks)
        if self.states[side] == "starting":
            self.states[side] = "running"
        for agent in sides[side].agents:
            if self.states[agent] in UP:
                self.states[agent] = "late" if report.ticks[-1].missed[agent] else "running"
        if ticks := self._merger.add(
            side, report.ticks, [s for s in sides if self.states[s] in DOWN]
        ):
            self._monitor.ticks(ticks)

    async def _recover(self, host: int, error: Exception) -> None:
        self._mark(host, "restarting")
        if await self.fleet.is_cut_off(host) and await self._comes_back(host):
            return
        names = {"agents": self._names(self.fleet.groups[host])}
        log.warning("restarting a host: %s", str(error) or repr(error), extra=names)
        self._mark(host, "restarting")
        self.restarts += 1
        for member in self.fleet.groups[host]:
            self._monitor.restarted(member)
        while True:
            try:
                await self.fleet.replace(host)
                async with self._joining, asyncio.timeout(START_SECONDS):
                    await self._begin_anew(host)
                return log.info("restarted a host", extra=names)
            except SupersededError:
                raise
            except Exception as failure:  # the service outlives any one failure to start
                late = isinstance(failure, TimeoutError) and "the new actor did not begin in time"
                cause = str(failure) or late or repr(failure)
                log.warning("a restart failed: %s", cause, extra=names)
                await asyncio.sleep(1)

    async def _comes_back(self, host: int) -> bool:
        """Wait while its node is out of reach, as it may well be in control there."""
        names, epoch = {"agents": self._names(self.fleet.groups[host])}, self.fleet.epoch
        self._mark(host, "unreachable")
        log.warning("a host is out of reach", extra=names)
        while await self.fleet.is_cut_off(host):
            await asyncio.sleep(0.5)
        try:
            await asyncio.wait_for(self.fleet.call(host, "traffic"), BACK_SECONDS)
            async with self._joining, self._ordering:
                if (member := self.fleet.groups[host][0]) in self.fleet.members.sides:
                    now, world = self.configuration, self.configuration.worlds[member]
                    orders = self._orders.of_site(world)
                    await self.ask("obey", {member: (orders,)}, self.patience)
                    await self.ask("switch", {member: (now.version, world)}, self.patience)
                self._mark(host, "starting")
        except (TimeoutError, HostLostError):
            return False
        log.info("a host is back", extra=names)
        return epoch is self.fleet.epoch

    async def _begin_anew(self, host: int) -> None:
        now, status = self.configuration, self.plant_status
        roles = now.roles(self.fleet.members, status.estimates, status.accounts)
        await self.fleet.make(host, "begin", self.fleet.epoch, roles)
        if (member := self.fleet.groups[host][0]) in self.fleet.members.sides:
            async with self._ordering:
                position = self._timing.position
                step = max(int(position) + 1, status.step)
                orders = self._orders.of_site(now.worlds[member])
                start = Start(position, step, now.version, orders, status.snapshot)
                await self.ask("start", {member: (start,)}, 5 * self.patience)
        self._mark(host, "starting")

    def _mark(self, host: int, state: str) -> None:
        self.states.update(dict.fromkeys(self.fleet.groups[host], state))

    def _names(self, members: Sequence[int]) -> list[str]:
        all_members = self.fleet.members
        sides, agents = all_members.sides, all_members.agents
        others = {BORDER: "(border)"} | {m: f"({side.name})" for m, side in sides.items()}
        return [others.get(m) or agents[m] for m in members[:10]]
