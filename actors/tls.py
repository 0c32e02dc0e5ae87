"""TLS with certificates on both ends, for the streams. It uses the files that Ray uses."""

import asyncio
import os
import socket
import ssl
from functools import cache
from pathlib import Path

FILES = {
    "RAY_TLS_CA_CERT": "ca.crt",
    "RAY_TLS_SERVER_CERT": "tls.crt",
    "RAY_TLS_SERVER_KEY": "tls.key",
}


def ray_settings(folder: Path) -> dict[str, str]:
    return {"RAY_USE_TLS": "1"} | {key: str(folder.resolve() / name) for key, name in FILES.items()}


def context(ca: str, cert: str, key: str, *, server: bool) -> ssl.SSLContext:
    """A peer needs a certificate of our authority. Which peer it is, its secret shows."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode = False, ssl.CERT_REQUIRED
    made.minimum_version = ssl.TLSVersion.TLSv1_3
    made.load_verify_locations(ca)
    made.load_cert_chain(cert, key, password="")
    return made


def is_on() -> bool:
    """Whether this process's Ray has it."""
    return os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")


@cache
def _rays_context(server: bool) -> ssl.SSLContext | None:
    return context(*(os.environ[key] for key in FILES), server=server) if is_on() else None


class Channel:
    """A socket, and what turns its bytes into ours. Without TLS they are the same."""

    def __init__(self, plug: socket.socket, tls: ssl.SSLContext | None = None) -> None:
        plug.setblocking(False)
        self.plug, self.unread = plug, b""
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        is_server = bool(tls and tls.protocol == ssl.PROTOCOL_TLS_SERVER)
        self._tls = tls and tls.wrap_bio(self._incoming, self._outgoing, is_server)

    @classmethod
    async def opened(cls, plug: socket.socket, *, server: bool) -> "Channel":
        """With TLS if this node's Ray has it. Raises OSError."""
        channel = cls(plug, _rays_context(server))
        while channel._tls:
            try:
                channel._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                await channel.send(b"")
                channel._incoming.write(await channel._received())
        await channel.send(b"")
        return channel

    def sealed(self, data: bytes) -> bytes:
        if not self._tls:
            return data
        if data:
            self._tls.write(data)
        return self._outgoing.read()

    def unsealed(self, data: bytes) -> bytes:
        """Raises OSError if it was tampered with."""
        if not self._tls:
            return data
        self._incoming.write(data)
        parts = []
        try:
            while (self._incoming.pending or self._tls.pending()) and (
                part := self._tls.read(2**16)
            ):
                parts.append(part)
        except ssl.SSLWantReadError:
            pass
        return b"".join(parts)

    async def send(self, data: bytes) -> None:
        if sealed := self.sealed(data):
            await asyncio.get_running_loop().sock_sendall(self.plug, sealed)

    async def read(self, count: int) -> bytes:
        """What came with it stays `unread`."""
        self.unread += self.unsealed(b"")
        while len(self.unread) < count:
            self.unread += self.unsealed(await self._received())
        found, self.unread = self.unread[:count], self.unread[count:]
        return found

    async def _received(self) -> bytes:
        if not (data := await asyncio.get_running_loop().sock_recv(self.plug, 2**14)):
            raise ConnectionResetError("the peer hung up")
        return data
