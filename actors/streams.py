"""Direct links: a stream between two actors, opened with a one-time secret sent over a handle."""

import asyncio
import hmac
import logging
import secrets
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from meshmpc.actors.switchboard import Route, Switchboard
from meshmpc.protocols.frames import MAX_PAYLOAD, Decoder, FrameError

SECRET_BYTES = 32
HANDSHAKE_SECONDS = 3.0
DEAD_AFTER_MILLISECONDS = (
    3000  # of unacknowledged data; TCP's own back-off would outlast a partition
)
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class Invitation:
    host: str
    port: int
    local_name: str | None  # an abstract Unix socket, quicker where it can be reached
    secret: bytes


class Stream(asyncio.Protocol):
    """Each side first sends the secret. A peer that lacks it, or breaks a frame, is dropped."""

    def __init__(
        self, board: Switchboard, admit: Callable[["Stream", bytes], Route | None]
    ) -> None:
        self._board, self._admit = board, admit
        self._route: Route | None = None
        self._greeting, self._decoder = b"", Decoder()
        loop = asyncio.get_running_loop()
        self.opened: asyncio.Future[bool] = loop.create_future()
        self.closed: asyncio.Future[None] = loop.create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(4 * MAX_PAYLOAD)
        plug = transport.get_extra_info("socket")
        if plug.family != socket.AF_UNIX and hasattr(socket, "TCP_USER_TIMEOUT"):
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DEAD_AFTER_MILLISECONDS)
        self._timer = asyncio.get_running_loop().call_later(HANDSHAKE_SECONDS, self.transport.abort)

    def data_received(self, data: bytes) -> None:
        if self._route is None:
            self._greeting += data
            if len(self._greeting) < SECRET_BYTES:
                return
            secret, data = self._greeting[:SECRET_BYTES], self._greeting[SECRET_BYTES:]
            self._route = self._admit(self, secret)
            if self._route is None:
                return self._drop("it lacks the secret")
            self._timer.cancel()
            self.opened.set_result(True)
        try:
            self._board.receive(self._decoder.feed(data), self._route)
        except FrameError as error:
            self._drop(str(error))

    def write(self, frame: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(frame)

    def pause_writing(self) -> None:
        self._drop("the peer has stopped reading")

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        if not self.opened.done():
            self.opened.set_result(False)
        if not self.closed.done():
            self.closed.set_result(None)

    def _drop(self, reason: str) -> None:
        log.warning("dropped a stream: %s", reason)
        self.transport.abort()


class Listener:
    """Accepts streams from those who were invited, once for each invitation."""

    def __init__(self, board: Switchboard, adopt: Callable[[Route, Stream], None]) -> None:
        self._board, self._adopt = board, adopt
        self._invited: dict[Route, bytes] = {}

    async def start(self, host: str) -> None:
        loop = asyncio.get_running_loop()
        self._servers = [await loop.create_server(self._accept, host, 0)]
        self._host, self._port = host, self._servers[0].sockets[0].getsockname()[1]
        self._name = f"\0meshmpc-{secrets.token_hex(8)}" if sys.platform == "linux" else None
        if self._name:
            self._servers.append(await loop.create_unix_server(self._accept, self._name))

    def invite(self, route: Route) -> Invitation:
        secret = self._invited[route] = secrets.token_bytes(SECRET_BYTES)
        return Invitation(self._host, self._port, self._name, secret)

    def _accept(self) -> Stream:
        return Stream(self._board, self._admit)

    def _admit(self, stream: Stream, secret: bytes) -> Route | None:
        for route, expected in self._invited.items():
            if hmac.compare_digest(secret, expected):
                del self._invited[route]
                stream.write(secret)
                self._adopt(route, stream)
                return route
        return None


async def dial(board: Switchboard, route: Route, invitation: Invitation, own_host: str) -> Stream:
    """Raises OSError if no stream opens."""

    def make() -> Stream:
        return Stream(board, lambda _, echo: route if echo == invitation.secret else None)

    loop, stream = asyncio.get_running_loop(), None
    if invitation.local_name and invitation.host == own_host:
        try:
            _, stream = await loop.create_unix_connection(make, invitation.local_name)
        except OSError:
            log.debug("no local socket; trying TCP")
    if stream is None:
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            _, stream = await loop.create_connection(make, invitation.host, invitation.port)
    stream.write(invitation.secret)
    if not await asyncio.shield(stream.opened):
        raise ConnectionRefusedError("the peer did not accept the secret")
    return stream
