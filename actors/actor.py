"""The Ray actor: a host for agents or the plant, with its neighbours' handles and links to them."""

import asyncio
import gc
import hashlib
import logging
import os
import time
from collections import deque
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from meshmpc import actors, mpc, plant, protocols
from meshmpc.actors.fleet import SupersededError
from meshmpc.actors.handshake import Invitation, Listener, dial
from meshmpc.actors.hosts import Host
from meshmpc.actors.streams import Stream
from meshmpc.actors.switchboard import Route, Switchboard
from meshmpc.actors.tls import Channel
from meshmpc.protocols.frames import Decoder

CALLS_IN_FLIGHT = 64  # for each agent behind a handle; more are dropped, as the peer is not reading
REDIAL_SECONDS, OPENING_SECONDS = 0.5, 3.0
OBJECTS_IN_A_STEP = 50  # for each member

Identity = tuple[int, int]  # a host's number, and how many actors have held it before


class Peer(Route):
    """Another actor. Frames go over its stream if there is one, else as calls on its handle."""

    def __init__(self, own: Identity) -> None:
        super().__init__()
        self.handle: Any = None
        self.incarnation = -1
        self.stream: Stream | None = None
        self.keeper: asyncio.Task[None] | None = None
        self.invitation: Invitation | None = None
        self._own, self._calls = own, 0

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
        if self._calls < CALLS_IN_FLIGHT * max(1, self.peers):
            self._calls += 1
            asyncio.wrap_future(
                self.handle.deliver.remote(self._own, frame).future()
            ).add_done_callback(self._called)

    def _called(self, call: "asyncio.Future[Any]") -> None:
        self._calls -= 1
        if not call.cancelled():
            call.exception()  # a dead peer is the supervisor's business


class _Backlog(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[int, str]] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, record.getMessage()))


@cache
def release() -> str:
    """A fingerprint of the code that actors run. Only actors of one release can work together."""
    folders = (package.__path__[0] for package in (actors, mpc, plant, protocols))
    files = (file for folder in folders for file in sorted(Path(folder).rglob("*.py")))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class Actor:
    """`peers` is the one authority on whom this actor may talk to, and it obeys one driver.

    Drivers of other releases use `describe`, `claim` and `call`, so those must stay as they are.
    """

    def __init__(self, identity: Identity, direct: bool) -> None:
        threadpool_limits(1)
        self.identity, self.direct = identity, direct
        self.board = Switchboard()
        self.host = Host(self.board)
        self.peers: dict[int, Peer] = {}
        self.listener = Listener(self._adopt)
        self.address, self._log, self._release = "", _Backlog(), release()
        self._driver, self._heard_at, self._writes = "", time.monotonic(), list[str]()
        logging.getLogger("meshmpc").addHandler(self._log)
        logging.getLogger("meshmpc").setLevel(logging.INFO)

    async def start(self, driver: str, writes: list[str]) -> dict[str, Any]:
        """`writes` are the service's points on the equipment, which no other may write."""
        self.address = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        if self.direct:
            self.listener.start(self.address)
        gc.freeze()  # a full collection of all that was imported would cost a deadline
        self._writes = writes
        await self.claim(driver)
        return await self.describe()

    async def describe(self) -> dict[str, Any]:
        running = self.host.running
        sides = (each for each in running.values() if hasattr(each, "position") and each.has_begun)
        return {
            "release": self._release,
            "direct": self.direct,
            "process": (os.getpid(), self.address),
            "node": ray.get_runtime_context().get_node_id(),
            "members": list(running),
            "epoch": self.board.epoch,
            "position": next((side.position for side in sides), None),
            "writes": self._writes,
            "unattended": time.monotonic() - self._heard_at,  # seconds
        }

    async def claim(self, driver: str) -> None:
        self._driver, self._heard_at = driver, time.monotonic()

    async def call(
        self, driver: str, method: str, *arguments: Any
    ) -> tuple[Any, list[tuple[int, str]]]:
        """The result of a method of the host, and what has been logged since the last call."""
        self._hear(driver)
        result, lines = await getattr(self.host, method)(*arguments), self._log.lines
        if method in ("begin", "promote"):  # what many keep over a round is no reason to collect
            gc.set_threshold(700 + OBJECTS_IN_A_STEP * len(self.host.members))
        return result, [lines.popleft() for _ in range(len(lines))]

    async def meet(self, others: Mapping[Identity, Any]) -> None:
        """Take the handle of each neighbouring actor that is new."""
        for (number, incarnation), handle in others.items():
            peer = self.board.hosts[number] = self.peers.setdefault(number, Peer(self.identity))
            if peer.incarnation != incarnation:
                self._drop(peer)
                peer.handle, peer.incarnation = handle, incarnation

    async def keep_only(self, driver: str, numbers: Sequence[int], writes: list[str]) -> None:
        """The peers and the points that remain after a change of the network."""
        self._hear(driver)
        self._writes = writes
        for number in self.peers.keys() - {*numbers}:
            del self.board.hosts[number]
            self._drop(self.peers.pop(number))

    async def connect(self) -> None:
        """Of two peers, the lower opens the stream, and keeps reopening it."""
        higher = (peer for number, peer in self.peers.items() if number > self.identity[0])
        new = [peer for peer in higher if self.direct and not peer.keeper]
        for peer in new:
            peer.keeper = asyncio.create_task(self._keep(peer))
        until = time.monotonic() + OPENING_SECONDS
        while not all(peer.stream for peer in new) and time.monotonic() < until:
            await asyncio.sleep(0.01)

    async def invite(self, caller: Identity) -> Invitation | None:
        peer = self._known(caller)
        return self.listener.invite(peer) if peer and self.direct else None

    async def deliver(self, caller: Identity, frame: bytes) -> None:
        if peer := self._known(caller):
            self.board.receive(Decoder().feed(frame), peer)

    def _hear(self, driver: str) -> None:
        if driver != self._driver:
            raise SupersededError("another driver has taken over this service, or has stopped it")
        self._heard_at = time.monotonic()

    def _known(self, caller: Identity) -> Peer | None:
        """An actor that was replaced while it was cut off is a stranger when it comes back."""
        peer = self.peers.get(caller[0])
        return peer if peer and peer.incarnation == caller[1] else None

    def _drop(self, peer: Peer) -> None:
        if peer.keeper:
            peer.keeper.cancel()
        peer.keeper = peer.invitation = None
        peer.use(None)
        self.listener.revoke(peer)

    def _adopt(self, route: Route, channel: Channel) -> None:
        assert isinstance(route, Peer)
        route.use(Stream(channel, self.board, route))

    async def _dial(self, peer: Peer) -> None:
        try:
            if not peer.invitation:
                async with asyncio.timeout(OPENING_SECONDS):
                    peer.invitation = await peer.handle.invite.remote(self.identity)
            if peer.invitation:
                self._adopt(peer, await dial(peer.invitation, self.address))
        except ConnectionResetError:  # it answers, but no longer knows this secret
            peer.invitation = None
        except (OSError, RayError):
            pass  # handle calls carry the messages until a stream opens

    async def _keep(self, peer: Peer) -> None:
        while True:
            await self._dial(peer)
            if peer.stream:
                await asyncio.shield(peer.stream.closed)
            await asyncio.sleep(REDIAL_SECONDS)


# With no CPU of its own, an actor never waits for a core to be free.
spawn = partial(
    ray.remote(Actor).options, num_cpus=0, max_concurrency=10_000, enable_task_events=False
)
