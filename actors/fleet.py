"""The driver's view of the agents and the plant, wherever they run."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from meshmpc.actors.hosts import Host
from meshmpc.actors.switchboard import Switchboard
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.topology import Place

Roles = Mapping[int, Callable[[Any], Any]]  # by member: what to make of its links
Result = TypeVar("Result")


class HostLostError(RuntimeError):
    """A process died, or nothing has moved for too long."""


class Fleet(ABC):
    """Members are the agents, by index, and the plant, as `PLANT`. Each host holds a group."""

    def __init__(self, places: Sequence[Place], groups: Sequence[Sequence[int]]) -> None:
        self.groups = [*groups, [PLANT]]
        self.peers = {place.index: [n.index for n in place.neighbours] for place in places}
        self.peers[PLANT] = [place.index for place in places]
        self.processes: dict[int, tuple[int, str]] = {}  # by host: process id and node
        self.epoch = 0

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

    async def watched(self, work: Awaitable[Result]) -> Result:
        """Await work, but raise `HostLostError` if the hosts stop making progress."""
        return await work

    async def repair(self) -> None:  # noqa: B027
        """Replace every host that does not answer."""

    async def begin(self, roles: Roles) -> None:
        """Start a new epoch, in which every member is made anew."""
        self.epoch += 1
        await together(self.begin_on(host, roles) for host in self._hosts_of(roles))

    async def begin_on(self, host: int, roles: Roles) -> None:
        own = {member: (roles[member], self.peers[member]) for member in self.groups[host]}
        await self.call(host, "begin", self.epoch, own)

    async def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Run a method on these members at once. A host is sent its own members' arguments only."""
        calls = [
            self.call(
                host, "each", method, {m: arguments[m] for m in self.groups[host] if m in arguments}
            )
            for host in self._hosts_of(arguments)
        ]
        return {
            member: result for found in await together(calls) for member, result in found.items()
        }

    def _hosts_of(self, members: Mapping[int, Any]) -> list[int]:
        return [host for host, group in enumerate(self.groups) if any(m in members for m in group)]


class LocalFleet(Fleet):
    """Everything in the running event loop, with no Ray."""

    def __init__(self, places: Sequence[Place]) -> None:
        super().__init__(places, [range(len(places))])
        board = Switchboard()
        self.hosts = [Host(board), Host(board)]

    async def start(self) -> None:
        self.processes = dict.fromkeys((0, 1), (os.getpid(), "local"))

    async def close(self) -> None:
        for host in self.hosts:
            await host.stop()

    async def call(self, host: int, method: str, *arguments: Any) -> Any:
        return await getattr(self.hosts[host], method)(*arguments)

    async def replace(self, host: int) -> None:
        await self.hosts[host].stop()


async def together(work: Iterable[Awaitable[Result]]) -> list[Result]:
    """Like gather, but the first failure cancels the rest."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
