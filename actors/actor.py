"""The Ray actor: a host for agents or the plant, with its neighbours' handles and links to them."""

import asyncio
import gc
import logging
import os
import socket
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from meshmpc.actors.handshake import Invitation, Listener, dial
from meshmpc.actors.hosts import Host
from meshmpc.actors.streams import Stream
from meshmpc.actors.switchboard import Route, Switchboard
from meshmpc.protocols.frames import Decoder

CALLS_IN_FLIGHT = 64  # for each agent behind a handle; more are dropped, as the peer is not reading
REDIAL_SECONDS = 0.5
OBJECTS_IN_A_STEP = 50  # for each member

Identity = tuple[int, int]  # a host's number, and how many actors have held it before


class Peer(Route):
    """Another actor. Frames go over its stream if there is one, else as calls on its handle."""

    def __init__(self, own: Identity, members: frozenset[int]) -> None:
        super().__init__(members)
        self.handle: Any = None
        self.incarnation = -1
        self.stream: Stream | None = None
        self.keeper: asyncio.Task[None] | None = None
        self._own, self._room = own, CALLS_IN_FLIGHT * len(members)

    def use(self, stream: Stream | None) -> None:
        old, self.stream = self.stream, stream
        self.write = stream.write if stream else self._call
        if old:
            old.close()
        if stream:
            stream.closed.add_done_callback(
                lambda _: self.use(None) if self.stream is stream else None
            )

    def _call(self, frame: bytes) -> None:
        if self._room > 0:
            self._room -= 1
            asyncio.wrap_future(
                self.handle.deliver.remote(self._own, frame).future()
            ).add_done_callback(self._called)

    def _called(self, call: "asyncio.Future[Any]") -> None:
        self._room += 1
        if not call.cancelled():
            call.exception()  # a dead peer is the supervisor's business


class _Backlog(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[int, str]] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, record.getMessage()))


class Actor:
    """`peers` is the one authority on whom this actor may talk to."""

    def __init__(self, identity: Identity, direct: bool) -> None:
        threadpool_limits(1)
        self.identity, self.direct = identity, direct
        self.board = Switchboard()
        self.host = Host(self.board)
        self.peers: dict[int, Peer] = {}
        self.listener = Listener(self._adopt)
        self.address, self._log = "", _Backlog()
        logging.getLogger("meshmpc").addHandler(self._log)
        logging.getLogger("meshmpc").setLevel(logging.INFO)

    async def start(self) -> tuple[int, str]:
        """Returns the process's id and its node."""
        self.address = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        if self.direct:
            self.listener.start(self.address)
        gc.freeze()  # a full collection of all that was imported would cost a deadline
        return os.getpid(), self.address

    async def meet(self, others: Mapping[Identity, tuple[Any, frozenset[int]]]) -> None:
        """Take the handle of each neighbouring actor, with the neighbours that live in it."""
        for (number, incarnation), (handle, members) in others.items():
            peer = self.peers.setdefault(number, Peer(self.identity, members))
            peer.handle, peer.incarnation = handle, incarnation
            peer.use(None)
            if peer.keeper:
                peer.keeper.cancel()
            self.board.routes.update(dict.fromkeys(members, peer))

    async def connect(self, numbers: list[int]) -> None:
        """Open a stream to each of these peers, and keep reopening it."""
        peers = [self.peers[number] for number in numbers if self.direct]
        await asyncio.gather(*map(self._dial, peers))
        for peer in peers:
            peer.keeper = asyncio.create_task(self._keep(peer))

    async def invite(self, caller: Identity) -> Invitation | None:
        peer = self._known(caller)
        return self.listener.invite(peer) if peer and self.direct else None

    async def deliver(self, caller: Identity, frame: bytes) -> None:
        if peer := self._known(caller):
            self.board.receive(Decoder().feed(frame), peer)

    async def call(self, method: str, *arguments: Any) -> tuple[Any, list[tuple[int, str]]]:
        """The result of a method of the host, and what has been logged since the last call."""
        result, lines = await getattr(self.host, method)(*arguments), self._log.lines
        if method == "begin":  # what many members keep over a round is no reason to collect
            gc.set_threshold(700 + OBJECTS_IN_A_STEP * len(self.host.members))
        return result, [lines.popleft() for _ in range(len(lines))]

    def _known(self, caller: Identity) -> Peer | None:
        """An actor that was replaced while it was cut off is a stranger when it comes back."""
        peer = self.peers.get(caller[0])
        return peer if peer and peer.incarnation == caller[1] else None

    def _adopt(self, route: Route, plug: socket.socket) -> None:
        assert isinstance(route, Peer)
        route.use(Stream(plug, self.board, route))

    async def _dial(self, peer: Peer) -> None:
        try:
            async with asyncio.timeout(3):
                invitation = await peer.handle.invite.remote(self.identity)
            if invitation:
                self._adopt(peer, await dial(invitation, self.address))
        except (OSError, RayError):
            pass  # handle calls carry the messages until a stream opens

    async def _keep(self, peer: Peer) -> None:
        while True:
            if peer.stream:
                await asyncio.shield(peer.stream.closed)
            await asyncio.sleep(REDIAL_SECONDS)
            if not peer.stream:
                await self._dial(peer)


# With no CPU of its own, an actor never waits for a core to be free.
spawn = partial(
    ray.remote(Actor).options, num_cpus=0, max_concurrency=10_000, enable_task_events=False
)
