"""The driver's view of the agents and the plant, wherever they run."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from meshmpc.actors.hosts import Host, Role
from meshmpc.actors.placement import Members, Placement
from meshmpc.actors.switchboard import Switchboard
from meshmpc.protocols.frames import BORDER

Roles = Mapping[int, Callable[..., Any]]  # by member: what to make of its links
Result = TypeVar("Result")


class HostLostError(RuntimeError):
    """A process died, or nothing has moved for too long."""


class SupersededError(RuntimeError):
    """Another driver has taken the actors over, or they have been stopped."""


class TakenError(RuntimeError):
    """The service, or its equipment, is in another's hands."""


@dataclass(frozen=True)
class Epoch:
    """One making of all members. Messages of different epochs never mix."""

    number: int
    placement: Placement


class Fleet(ABC):
    """Each host holds a group of members."""

    def __init__(self, members: Members) -> None:
        self.epoch = Epoch(0, Placement.of(members, {}))
        self.processes: dict[int, tuple[int, str]] = {}  # by host: process id and node
        self.found: tuple[float, float] | None = None  # a running side's time in steps, and ours
        self.is_detached = False  # its hosts can go on without this process
        self.leaves_running = False  # and they will, when it closes
        self._epochs = 0

    @property
    def members(self) -> Members:
        return self.epoch.placement.members

    @property
    def groups(self) -> Mapping[int, Sequence[int]]:
        return self.epoch.placement.groups

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    async def call(self, host: int, method: str, *arguments: Any) -> Any:
        """Run a method of one `Host`."""

    @abstractmethod
    async def replace(self, host: int) -> None:
        """End a host, and start an empty one with new links in its place."""

    @abstractmethod
    async def extend(self, members: Members) -> Epoch:
        """The next epoch, with the further hosts that it needs. Nothing that runs is disturbed."""

    @abstractmethod
    async def trim(self) -> None:
        """End the hosts that the present epoch does not use."""

    def next_epoch(self, placement: Placement | None = None) -> Epoch:
        self._epochs += 1
        return Epoch(self._epochs, placement or self.epoch.placement)

    async def is_cut_off(self, host: int) -> bool:
        """Whether the host may be well, out of reach, and must not be replaced."""
        return False

    async def watched(self, work: Awaitable[Result]) -> Result:
        """Await work, but raise `HostLostError` if the hosts stop making progress."""
        return await work

    async def repair(self) -> None:  # noqa: B027
        """Replace every host that does not answer."""

    async def begin(self, roles: Roles) -> None:
        """Start a new epoch, in which every member is made anew."""
        self.epoch = self.next_epoch()
        await together(
            self.make(host, "begin", self.epoch, roles)
            for host, group in self.groups.items()
            if group[0] in roles
        )

    async def make(self, host: int, method: str, epoch: Epoch, roles: Roles) -> None:
        """Have one host `begin` or `prepare` an epoch. It is sent its own members' roles only."""
        placement, members = epoch.placement, epoch.placement.members
        own = {
            m: Role(roles[m], members.identity(m), members.peers[m], members.side_of.get(m))
            for m in placement.groups[host]
        }
        if BORDER in own:
            own[BORDER] = own[BORDER]._replace(foreign=members.foreign)
        if members.border_side in own:
            own[members.border_side] = own[members.border_side]._replace(is_at_border=True)
        homes = {m: other for other, them in placement.contacts(host).items() for m in them}
        await self.call(host, method, epoch.number, own, homes)

    async def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Run a method on these members at once. A host is sent its own members' arguments only."""
        by_host: dict[int, dict[int, tuple[Any, ...]]] = {}
        for member, given in arguments.items():
            by_host.setdefault(self.epoch.placement.home[member], {})[member] = given
        calls = (self.call(host, "each", method, own) for host, own in by_host.items())
        return {
            member: result for found in await together(calls) for member, result in found.items()
        }


class LocalFleet(Fleet):
    """Everything in the running event loop, with no Ray. All hosts share one switchboard."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._board = Switchboard()
        self.hosts: dict[int, Host] = {}
        self._add(self.epoch.placement)

    async def start(self) -> None:
        pass

    async def close(self) -> None:
        for host in self.hosts.values():
            await host.stop()

    async def call(self, host: int, method: str, *arguments: Any) -> Any:
        return await getattr(self.hosts[host], method)(*arguments)

    async def replace(self, host: int) -> None:
        await self.hosts[host].stop()

    async def extend(self, members: Members) -> Epoch:
        placement = Placement.of(members, self.epoch.placement.homes, max(self.hosts) + 1)
        self._add(placement)
        return self.next_epoch(placement)

    async def trim(self) -> None:
        for host in self.hosts.keys() - self.groups.keys():
            del self.processes[host]
            await self.hosts.pop(host).stop()

    def _add(self, placement: Placement) -> None:
        for host in placement.groups.keys() - self.hosts.keys():
            self.hosts[host], self.processes[host] = Host(self._board), (os.getpid(), "local")


async def together(work: Iterable[Awaitable[Result]]) -> list[Result]:
    """Like gather, but the first failure cancels the rest."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
