"""A gateway's connections: TCP, under TLS 1.3 in which each end shows the certificate on file.

No authority is trusted. A peer is whoever has the key of exactly that certificate.
"""

import asyncio
import contextlib
import ipaddress
import logging
import socket
import ssl
import tempfile
from collections.abc import Sequence
from functools import partial
from typing import cast

from meshmpc.protocols.border.gateway import Gateway
from meshmpc.protocols.border.session import SILENCE, Session, ping_seconds
from meshmpc.protocols.border.terms import Peer, Treaty

MOST_UNSENT = 2**24  # bytes
MOST_OPENING = 8  # handshakes from one address at a time
ACCEPT_SECONDS = 0.005  # between two connections, so that strangers cannot keep the process busy
QUIET_SECONDS = 60  # between two lines in the log about strangers
log = logging.getLogger("meshmpc")


def context(treaty: Treaty, peers: Sequence[Peer], *, server: bool) -> ssl.SSLContext | None:
    """None without certificates. Raises OSError if the key does not fit."""
    if not treaty.certificate:
        return None
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode = False, ssl.CERT_REQUIRED
    made.minimum_version = ssl.TLSVersion.TLSv1_3
    made.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN  # so that one from an authority serves too
    for peer in peers:
        made.load_verify_locations(cadata=peer.certificate)
    with tempfile.NamedTemporaryFile("w", suffix=".crt") as file:
        file.write(treaty.certificate)
        file.flush()
        made.load_cert_chain(file.name, treaty.key_file, password="")
    return made


def listening(address: tuple[str, int]) -> socket.socket:
    """Raises OSError."""
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    return socket.create_server(address, family=family)


class _Connection(asyncio.Protocol):
    """Between a transport and a session."""

    def __init__(self, gateway: Gateway, called: Peer | None) -> None:
        self._gateway, self._called = gateway, called
        self._session: Session | None = None
        self.closed = asyncio.Event()
        self.refusal: str | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, peer = cast(asyncio.Transport, transport), self._called
        if tls := transport.get_extra_info("ssl_object"):
            shown = ssl.DER_cert_to_PEM_cert(tls.getpeercert(binary_form=True))
            known = [peer] if peer else self._gateway.treaty.peers
            peer = next((each for each in known if each.certificate == shown), None)
            self.refusal = None if peer else "its certificate is not the one on file"
        elif not _is_loopback(transport.get_extra_info("peername")):
            self.refusal = "without certificates, only loopback is accepted"
        if self.refusal:
            self._transport.abort()
        else:
            self._session = self._gateway.opened(self, peer, calls=bool(self._called))

    def data_received(self, data: bytes) -> None:
        if self._session:
            self._session.feed(data)

    def connection_lost(self, _: Exception | None) -> None:
        self.closed.set()
        if self._session:
            self._session.lost()

    def write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > MOST_UNSENT:
            self._transport.abort()

    def close(self) -> None:
        """The last words get a moment to leave."""
        self._transport.close()
        self.closed.set()
        asyncio.get_running_loop().call_later(1, self._transport.abort)


async def carry(gateway: Gateway) -> None:
    """Until cancelled: listen, and call each peer that is ours to call."""
    async with asyncio.TaskGroup() as group:
        group.create_task(_Door(gateway, group).keep_open())
        for peer in gateway.treaty.peers:
            group.create_task(_keep_calling(gateway, peer))


class _Door:
    """Where peers call. A caller that shows no known certificate costs only a handshake."""

    def __init__(self, gateway: Gateway, group: asyncio.TaskGroup) -> None:
        self._gateway, self._group, self._loop = gateway, group, asyncio.get_running_loop()
        self._tls = context(gateway.treaty, gateway.treaty.peers, server=True)
        self._opening: list[str] = []
        self._quiet_until = 0.0

    async def keep_open(self) -> None:
        host, port = address = self._gateway.treaty.listen
        while True:
            try:
                with await asyncio.to_thread(listening, address) as server:
                    server.setblocking(False)
                    self._gateway.fault = None
                    await self._accept(server)
            except OSError as error:
                fault = f"{host}:{port} cannot be listened on: {error.strerror}"
                if fault != self._gateway.fault:
                    log.warning("%s", fault)
                self._gateway.fault = fault
                await asyncio.sleep(ping_seconds(self._gateway.treaty.period))

    async def _accept(self, server: socket.socket) -> None:
        while True:
            plug, (host, *_) = await self._loop.sock_accept(server)
            if self._opening.count(host) >= MOST_OPENING + len(self._gateway.treaty.peers):
                plug.close()
            else:
                self._opening.append(host)
                self._group.create_task(self._admit(plug, host))
            await asyncio.sleep(ACCEPT_SECONDS)

    async def _admit(self, plug: socket.socket, host: str) -> None:
        made = _Connection(self._gateway, None)
        try:
            async with asyncio.timeout(SILENCE):
                await self._loop.connect_accepted_socket(lambda: made, plug, ssl=self._tls)
        except OSError as error:
            made.refusal = _in_words(error)
        if made.refusal and self._loop.time() >= self._quiet_until:
            self._quiet_until = self._loop.time() + QUIET_SECONDS
            log.warning("a caller from %s was turned away: %s", host, made.refusal)
        with contextlib.suppress(TimeoutError):  # it counts as opening while its hello may be due
            await asyncio.wait_for(made.closed.wait(), 0 if made.refusal else SILENCE)
        self._opening.remove(host)


async def _keep_calling(gateway: Gateway, peer: Peer) -> None:
    loop, (host, port) = asyncio.get_running_loop(), peer.address
    tls = context(gateway.treaty, [peer], server=False)
    while True:
        if gateway.is_to_be_called(peer):
            try:
                async with asyncio.timeout(SILENCE):
                    made = partial(_Connection, gateway, peer)
                    _, connection = await loop.create_connection(made, host, port, ssl=tls)
                if connection.refusal:
                    gateway.failed(peer, connection.refusal)
                await connection.closed.wait()
            except OSError as error:
                gateway.failed(peer, f"at {host}:{port}, {_in_words(error)}")
        await asyncio.sleep(ping_seconds(gateway.treaty.period))


def _in_words(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not the one on file, or not valid now ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens"
    return "nothing answers" if isinstance(error, TimeoutError) else error.strerror or "it hung up"


def _is_loopback(address: tuple[str, int] | None) -> bool:
    return address is not None and ipaddress.ip_address(address[0]).is_loopback
