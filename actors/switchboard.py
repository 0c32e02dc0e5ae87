"""One process's links: each message goes to a local agent, or on the route to a remote one."""

from asyncio import get_running_loop
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

from meshmpc.actors.polling import BusyPoller
from meshmpc.protocols.frames import HEADER, Frame, FrameError
from meshmpc.protocols.links import Links, Send

Kind = TypeVar("Kind", bound=Links)


class Route:
    """The way to another process. `write` changes as streams open and close."""

    def __init__(self, members: Collection[int]) -> None:
        self.members = members  # who lives there, and so may be the sender of its frames
        self.write: Callable[[bytes], None] = lambda frame: None


class Switchboard:
    def __init__(self) -> None:
        self.epoch = 0  # rises whenever agents start anew; frames of other epochs are dropped
        self.routes: dict[int, Route] = {}  # by agent; those not listed are in this process
        self.members = 0  # how many this process holds
        self.poller = BusyPoller()
        self._inboxes: dict[tuple[int, int, int], Send] = {}  # by lane, sender and receiver
        self._outboxes: dict[tuple[int, int, int], tuple[list[Send], int]] = {}

    def enter(self, epoch: int) -> None:
        if epoch != self.epoch:
            self.epoch, self._inboxes, self._outboxes = epoch, {}, {}

    def open(
        self, kind: type[Kind], lane: int, own: int, peers: Sequence[int], *, last: bool = False
    ) -> Kind:
        """Members of one process are joined to each other's inboxes as soon as both are open.

        With `last`, a message waits until the others that came with it have been delivered.
        """
        links = kind([self._sender(lane, own, peer) for peer in peers])
        for slot, peer in enumerate(peers):
            inbox: Any = partial(links.deliver, slot)
            if last:
                inbox = partial(get_running_loop().call_soon, inbox)
            self._inboxes[lane, peer, own] = inbox
            if peer not in self.routes:
                self._outboxes[lane, own, peer] = links.sends, slot
                if theirs := self._outboxes.get((lane, peer, own)):
                    sends, their_slot = theirs
                    sends[their_slot], links.sends[slot] = inbox, self._inboxes[lane, own, peer]
        return links

    def receive(self, frames: Iterable[Frame], origin: Route) -> None:
        for epoch, address, tag, payload in frames:
            if address[1] not in origin.members:
                raise FrameError(f"a frame in the name of agent {address[1]}")
            inbox = self._inboxes.get(address)
            if inbox and epoch == self.epoch:
                inbox(tag, payload)

    def _sender(self, lane: int, own: int, peer: int) -> Send:
        route, epoch, pack = self.routes.get(peer), self.epoch, HEADER.pack
        if route is None:
            return lambda tag, payload: None
        return lambda tag, payload: route.write(
            pack(len(payload), epoch, lane, own, peer, tag) + payload
        )
