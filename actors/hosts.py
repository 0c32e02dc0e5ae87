"""What runs inside an actor, or in the local runtime: some agents, or one of the plant's sides."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from meshmpc.actors.border_post import BorderLinks
from meshmpc.actors.switchboard import Switchboard
from meshmpc.protocols.frames import BORDER, FOREIGN, LEARNING, NEIGHBOURS, WITH_PLANT
from meshmpc.protocols.links import Links, PlantLink, Relay, Wiring

ALERT = 16  # members; for more, waking up is a small part of a round


class Role(NamedTuple):
    make: Callable[..., Any]  # from the member's links, and the one `before` it if there is one
    identity: str
    peers: Sequence[int]
    side: int | None  # of the plant, for an agent
    foreign: Mapping[int, Sequence[int]] = {}  # for `BORDER`, as in `Members`
    is_at_border: bool = False  # a side that is also given a `border` link


@dataclass
class _Epoch:
    number: int = 0
    members: dict[int, Any] = field(default_factory=dict)
    identities: dict[str, Any] = field(default_factory=dict)
    links: list[Links] = field(default_factory=list)

    async def close(self) -> None:
        await asyncio.gather(*(m.close() for m in self.members.values() if hasattr(m, "close")))


class Host:
    """Gives each of its members their links, and runs their methods side by side.

    The members of the next epoch can be prepared beside those that run. Each then takes over from
    the one with its identity by itself, so no step depends on the driver.
    """

    def __init__(self, board: Switchboard) -> None:
        self.board = board
        self._now = _Epoch()
        self._next: _Epoch | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    @property
    def members(self) -> dict[int, Any]:
        return self._now.members

    @property
    def running(self) -> dict[str, Any]:
        """By identity. It is the next epoch once that has begun, even if no driver said so."""
        return (self._next if self._next and self._has_begun(self._next) else self._now).identities

    async def begin(self, epoch: int, roles: Mapping[int, Role], homes: Mapping[int, int]) -> None:
        """Stop what runs, and make each member anew."""
        await self.stop()
        await self.prepare(epoch, roles, homes)
        await self.promote()

    async def prepare(
        self, epoch: int, roles: Mapping[int, Role], homes: Mapping[int, int]
    ) -> None:
        """`homes` has the host of each peer that lives in another process."""
        await (self.promote() if self._next and self._has_begun(self._next) else self.discard())
        self.board.enter(epoch, homes, {role.side for role in roles.values()})
        self.board.members = len(roles)
        self._next = made = _Epoch(epoch)
        # Members that are no neighbours of each other get their measurements first. The two groups
        # then leapfrog, and each member does two iterations while its data are in the cache.
        first: set[int] = set()
        for own, role in roles.items():
            if first.isdisjoint(role.peers):
                first.add(own)
            links = self._wire(own, role, made, last=own not in first)
            before = self._now.identities.get(role.identity)
            further: dict[str, Any] = {"before": before} if before else {}
            if role.is_at_border:
                further["border"] = self.board.open(Relay, WITH_PLANT, own, [BORDER])
            member = role.make(links, **further)
            made.members[own] = made.identities[role.identity] = member

    async def promote(self) -> None:
        """The prepared members become the ones that are called, and the others end."""
        if self._next:
            old, self._now, self._next = self._now, self._next, None
            await self._end(old)

    async def discard(self) -> None:
        if self._next:
            unused, self._next = self._next, None
            await self._end(unused)

    async def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return await self._each(self._now, method, arguments)

    async def each_prepared(
        self, method: str, arguments: Mapping[int, tuple[Any, ...]]
    ) -> dict[int, Any]:
        return await self._each(self._next or _Epoch(), method, arguments)

    async def retire(self, step: int, seconds: float, staying: list[str]) -> list[dict[str, Any]]:
        """As `Clocked.retire`. Drivers of other releases call this, so it must stay as it is."""
        sides = [member for member in self.running.values() if hasattr(member, "retire")]
        return [await side.retire(step, seconds, set(staying)) for side in sides]

    async def traffic(self) -> tuple[int, int]:
        """Rounds and bytes so far. While these rise, the members are making progress."""
        links = self._now.links
        return sum(link.rounds for link in links), sum(link.bytes_sent for link in links)

    async def stop(self) -> list[dict[str, Any]]:
        """Returns the last snapshot of a side of the plant that ran here."""
        sides = [member for member in self.running.values() if hasattr(member, "retire")]
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.discard()
        old, self._now = self._now, _Epoch()
        await self._end(old)
        return [side.snapshot() for side in sides]

    @staticmethod
    def _has_begun(epoch: _Epoch) -> bool:
        return any(getattr(member, "has_begun", False) for member in epoch.members.values())

    async def _end(self, epoch: _Epoch) -> None:
        await epoch.close()
        if epoch.number not in (self._now.number, self.board.epoch):
            self.board.leave(epoch.number)

    async def _each(
        self, epoch: _Epoch, method: str, arguments: Mapping[int, tuple[Any, ...]]
    ) -> dict[int, Any]:
        calls = [partial(getattr(epoch.members[own], method), *a) for own, a in arguments.items()]
        tasks = [asyncio.create_task(_quietly(call())) for call in calls]
        for task in tasks:
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        return dict(zip(arguments, await asyncio.gather(*tasks), strict=True))

    def _wire(
        self, own: int, role: Role, epoch: _Epoch, *, last: bool
    ) -> Wiring | Links | BorderLinks:
        if own == BORDER:
            agents = {
                number: (self.board.open(Relay, NEIGHBOURS, number, peers), peers)
                for number, peers in role.foreign.items()
            }
            return BorderLinks(self.board.open(Relay, WITH_PLANT, own, role.peers[:1]), agents)
        if role.side is None:
            return self.board.open(Links, WITH_PLANT, own, role.peers)
        wiring = Wiring(
            self.board.open(Links, NEIGHBOURS, own, role.peers),
            self.board.open(PlantLink, WITH_PLANT, own, [role.side], last=last),
            self.board.open(Links, LEARNING, own, [peer for peer in role.peers if peer < FOREIGN]),
            self.board.members,
        )
        if self.board.members <= ALERT:  # learning beside control must not hold up the event loop
            poller, members = self.board.poller, self.board.members
            linger = poller.linger if members == 1 else partial(poller.stay_awake, members=members)
            wiring.neighbours.linger = wiring.plant.linger = linger
        epoch.links += wiring.lanes
        return wiring


async def _quietly(work: Coroutine[Any, Any, Any]) -> Any:
    with np.errstate(all="ignore"):  # results are checked for finiteness instead
        return await work
