"""One process's links: each message goes to a local agent, or on the route to a remote one."""

from asyncio import get_running_loop
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from meshmpc.actors.polling import BusyPoller
from meshmpc.protocols.frames import HEADER, Frame, FrameError
from meshmpc.protocols.links import Links, Send

Kind = TypeVar("Kind", bound=Links)
Address = tuple[int, int, int]  # lane, sender and receiver


class Route:
    """The way to another process. `write` changes as streams open and close."""

    def __init__(self) -> None:
        self.peers = 0  # how many of our members' peers live there
        self.to_plant = False
        self.write: Callable[[bytes], None] = lambda frame: None


class Switchboard:
    def __init__(self) -> None:
        self.hosts: dict[int, Route] = {}  # the other processes
        self.epoch = 0  # of the links that are opened next
        self.routes: dict[int, Route] = {}  # in it, by member; the others are in this process
        self.members = 0  # how many this process holds
        self.poller = BusyPoller()
        self._inboxes: dict[int, dict[Address, Send]] = {0: {}}  # other epochs' frames are dropped
        self._routes = {0: self.routes}  # by epoch; a member's frames may only come by its route
        self._outboxes: dict[Address, tuple[list[Send], int]] = {}

    def enter(
        self, epoch: int, homes: Mapping[int, int], sides: Collection[int | None] = ()
    ) -> None:
        """`homes` has the host of each peer. Some peers are the plant's `sides`."""
        if epoch != self.epoch:
            self._outboxes = {}
        self.epoch = epoch
        self._inboxes.setdefault(epoch, {})
        self.routes = {peer: self.hosts[host] for peer, host in homes.items() if host in self.hosts}
        self._routes[epoch] = self.routes
        for route, peers in Counter(self.routes.values()).items():
            route.peers, route.to_plant = (
                peers,
                any(self.routes.get(s) is route for s in sides if s),
            )

    def leave(self, epoch: int) -> None:
        self._inboxes.pop(epoch, None)
        self._routes.pop(epoch, None)

    def open(
        self, kind: type[Kind], lane: int, own: int, peers: Sequence[int], *, last: bool = False
    ) -> Kind:
        """Members of one process are joined to each other's inboxes as soon as both are open.

        With `last`, a message waits until the others that came with it have been delivered.
        """
        links = kind([self._sender(lane, own, peer) for peer in peers])
        inboxes = self._inboxes[self.epoch]
        for slot, peer in enumerate(peers):
            inbox: Any = partial(links.deliver, slot)
            if last:
                inbox = partial(get_running_loop().call_soon, inbox)
            inboxes[lane, peer, own] = inbox
            if peer not in self.routes:
                self._outboxes[lane, own, peer] = links.sends, slot
                if theirs := self._outboxes.get((lane, peer, own)):
                    sends, their_slot = theirs
                    sends[their_slot], links.sends[slot] = inbox, inboxes[lane, own, peer]
        return links

    def receive(self, frames: Iterable[Frame], origin: Route) -> None:
        for epoch, address, tag, payload in frames:
            if (inboxes := self._inboxes.get(epoch)) is None:
                continue
            if self._routes[epoch].get(address[1]) is not origin:
                raise FrameError(f"a frame in the name of agent {address[1]}")
            if inbox := inboxes.get(address):
                inbox(tag, payload)

    def _sender(self, lane: int, own: int, peer: int) -> Send:
        route, epoch, pack = self.routes.get(peer), self.epoch, HEADER.pack
        if route is None:
            return lambda tag, payload: None
        return lambda tag, payload: route.write(
            pack(len(payload), epoch, lane, own, peer, tag) + payload
        )
