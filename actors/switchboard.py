"""One process's links: each message goes to a local agent, or on the route to a remote one."""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import TypeVar

from meshmpc.protocols.frames import HEADER, Frame, FrameError
from meshmpc.protocols.links import Links, Send

Kind = TypeVar("Kind", bound=Links)


class Route:
    """The way to another process. `write` changes as streams open and close."""

    def __init__(self, members: Container[int]) -> None:
        self.members = members  # who lives there, and so may be the sender of its frames
        self.write: Callable[[bytes], None] = lambda frame: None


class Switchboard:
    def __init__(self) -> None:
        self.epoch = 0  # rises whenever agents start anew; frames of other epochs are dropped
        self.routes: dict[int, Route] = {}  # by agent; those not listed are in this process
        self._inboxes: dict[tuple[int, int, int], Send] = {}

    def enter(self, epoch: int) -> None:
        if epoch != self.epoch:
            self.epoch, self._inboxes = epoch, {}

    def open(self, kind: type[Kind], lane: int, own: int, peers: Sequence[int]) -> Kind:
        links = kind([self._sender(lane, own, peer) for peer in peers])
        for slot, peer in enumerate(peers):
            self._inboxes[lane, peer, own] = partial(links.deliver, slot)
        return links

    def receive(self, frames: Iterable[Frame], origin: Route) -> None:
        for epoch, address, tag, payload in frames:
            if address[1] not in origin.members:
                raise FrameError(f"a frame in the name of agent {address[1]}")
            inbox = self._inboxes.get(address)
            if inbox and epoch == self.epoch:
                inbox(tag, payload)

    def _sender(self, lane: int, own: int, peer: int) -> Send:
        route, epoch, inboxes, address = (
            self.routes.get(peer),
            self.epoch,
            self._inboxes,
            (lane, own, peer),
        )
        if route is None:
            return lambda tag, payload: inboxes[address](tag, payload)
        pack = HEADER.pack
        return lambda tag, payload: route.write(
            pack(len(payload), epoch, lane, own, peer, tag) + payload
        )
