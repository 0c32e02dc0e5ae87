"""Opening a stream. Each end shows that it has the secret that was passed over a handle.

The secret itself is never sent, so it serves again when a stream breaks and Ray is out of reach.
"""

import asyncio
import contextlib
import hmac
import logging
import secrets
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from meshmpc.actors.switchboard import Route
from meshmpc.actors.tls import Channel

SECRET_BYTES = 32
HANDSHAKE_SECONDS = 3.0
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class Invitation:
    host: str
    port: int
    local_name: str | None  # an abstract Unix socket, quicker where it can be reached
    secret: bytes


class Listener:
    """Accepts those who were invited, and hands on their channels."""

    def __init__(self, adopt: Callable[[Route, Channel], None]) -> None:
        self._adopt = adopt
        self._invited: dict[Route, bytes] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # the loop holds them only weakly

    def start(self, host: str) -> None:
        servers = [socket.create_server((host, 0), family=_family(host))]
        self._host, self._port = host, servers[0].getsockname()[1]
        self._name = f"\0meshmpc-{secrets.token_hex(8)}" if sys.platform == "linux" else None
        if self._name:
            servers.append(socket.create_server(self._name, family=socket.AF_UNIX))
        for server in servers:
            server.setblocking(False)
            self._tasks.add(asyncio.create_task(self._accept(server)))

    def invite(self, route: Route) -> Invitation:
        secret = self._invited[route] = secrets.token_bytes(SECRET_BYTES)
        return Invitation(self._host, self._port, self._name, secret)

    def revoke(self, route: Route) -> None:
        self._invited.pop(route, None)

    async def _accept(self, server: socket.socket) -> None:
        with server:
            while True:
                try:
                    plug, _ = await asyncio.get_running_loop().sock_accept(server)
                except OSError:  # such as no descriptor being free
                    await asyncio.sleep(0.1)
                    continue
                task = asyncio.create_task(self._admit(plug))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    async def _admit(self, plug: socket.socket) -> None:
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_adopted:
            unless_adopted.enter_context(plug)
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                channel, ours = (
                    await Channel.opened(plug, server=True),
                    secrets.token_bytes(SECRET_BYTES),
                )
                await channel.send(ours)
                theirs, proof = await channel.read(SECRET_BYTES), await channel.read(SECRET_BYTES)
                for route, secret in self._invited.items():
                    if hmac.compare_digest(proof, _proof(secret, b"caller", ours, theirs)):
                        await channel.send(_proof(secret, b"listener", ours, theirs))
                        unless_adopted.pop_all()
                        return self._adopt(route, channel)
            log.warning("dropped a stream: it lacks the secret")


async def dial(invitation: Invitation, own_host: str) -> Channel:
    """Raises OSError if no stream opens."""
    if invitation.local_name and invitation.host == own_host:
        with contextlib.suppress(OSError):
            return await _open(socket.AF_UNIX, invitation.local_name, invitation.secret)
    address = invitation.host, invitation.port
    return await _open(_family(invitation.host), address, invitation.secret)


async def _open(family: socket.AddressFamily, address: Any, secret: bytes) -> Channel:
    with contextlib.ExitStack() as unless_opened:
        plug = unless_opened.enter_context(socket.socket(family))
        plug.setblocking(False)
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            await asyncio.get_running_loop().sock_connect(plug, address)
            channel, ours = (
                await Channel.opened(plug, server=False),
                secrets.token_bytes(SECRET_BYTES),
            )
            theirs = await channel.read(SECRET_BYTES)
            await channel.send(ours + _proof(secret, b"caller", theirs, ours))
            expected = _proof(secret, b"listener", theirs, ours)
            if not hmac.compare_digest(await channel.read(SECRET_BYTES), expected):
                raise ConnectionRefusedError("the peer lacks the secret")
        unless_opened.pop_all()
    return channel


def _proof(secret: bytes, *parts: bytes) -> bytes:
    """Of who speaks, and of both ends' random challenges, so that it cannot be played again."""
    return hmac.digest(secret, b"".join(parts), "sha256")


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET
