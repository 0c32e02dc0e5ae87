"""What runs inside an actor, or in the local runtime: some agents, or the plant."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from meshmpc.actors.switchboard import Switchboard
from meshmpc.protocols.frames import LEARNING, NEIGHBOURS, PLANT, WITH_PLANT
from meshmpc.protocols.links import Links, PlantLink, Wiring

ALERT = 16  # members; for more, waking up is a small part of a round


class Host:
    """Gives each of its members their links, and runs their methods side by side."""

    def __init__(self, board: Switchboard) -> None:
        self.board = board
        self.members: dict[int, Any] = {}
        self._links: list[Links] = []
        self._tasks: set[asyncio.Task[Any]] = set()

    async def begin(
        self, epoch: int, roles: Mapping[int, tuple[Callable[[Any], Any], Sequence[int]]]
    ) -> None:
        """Stop what runs, and make each member anew from its role and the list of its peers."""
        await self.stop()
        self.board.enter(epoch)
        self.board.members, self._links = len(roles), []
        # Members that are no neighbours of each other get their measurements first. The two groups
        # then leapfrog, and each member does two iterations while its data are in the cache.
        first: set[int] = set()
        for own, (role, peers) in roles.items():
            if first.isdisjoint(peers):
                first.add(own)
            self.members[own] = role(self._wire(own, peers, last=own not in first))

    async def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        tasks = [self._start(own, method, given) for own, given in arguments.items()]
        return dict(zip(arguments, await asyncio.gather(*tasks), strict=True))

    async def traffic(self) -> tuple[int, int]:
        """Rounds and bytes so far. While these rise, the members are making progress."""
        return sum(link.rounds for link in self._links), sum(
            link.bytes_sent for link in self._links
        )

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        closing = [member.close() for member in self.members.values() if hasattr(member, "close")]
        await asyncio.gather(*closing)
        self.members = {}

    def _start(self, own: int, method: str, arguments: tuple[Any, ...]) -> "asyncio.Task[Any]":
        task = asyncio.create_task(_quietly(getattr(self.members[own], method)(*arguments)))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _wire(self, own: int, peers: Sequence[int], *, last: bool) -> Wiring | Links:
        if own == PLANT:
            return self.board.open(Links, WITH_PLANT, own, peers)
        wiring = Wiring(
            self.board.open(Links, NEIGHBOURS, own, peers),
            self.board.open(PlantLink, WITH_PLANT, own, [PLANT], last=last),
            self.board.open(Links, LEARNING, own, peers),
            self.board.members,
        )
        if self.board.members <= ALERT:  # learning beside control must not hold up the event loop
            poller, members = self.board.poller, self.board.members
            linger = poller.linger if members == 1 else partial(poller.stay_awake, members=members)
            wiring.neighbours.linger = wiring.plant.linger = linger
        self._links += wiring.lanes
        return wiring


async def _quietly(work: Coroutine[Any, Any, Any]) -> Any:
    with np.errstate(all="ignore"):  # results are checked for finiteness instead
        return await work
