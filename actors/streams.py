"""A stream of frames between two actors. It owns its socket, so that a `BusyPoller` can read it."""

import asyncio
import logging
import socket

from meshmpc.actors.switchboard import Route, Switchboard
from meshmpc.actors.tls import Channel
from meshmpc.protocols.frames import MAX_PAYLOAD, Decoder, FrameError

FEW = 32  # frames in a round
MOST_UNSENT = 4 * MAX_PAYLOAD
UNACKNOWLEDGED_MILLISECONDS = 3000  # then it is dead; TCP's own back-off would outlast a partition
log = logging.getLogger("meshmpc")


class Stream:
    """A peer that breaks a frame, or stops reading, is dropped."""

    def __init__(self, channel: Channel, board: Switchboard, route: Route) -> None:
        plug = channel.plug
        self._channel, self._plug, self._descriptor = channel, plug, plug.fileno()
        self._board, self._route, self._decoder = board, route, Decoder()
        self._unsent = bytearray()
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self._loop.create_future()
        if plug.family != socket.AF_UNIX:
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                timeout = socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_MILLISECONDS
                plug.setsockopt(socket.IPPROTO_TCP, *timeout)
        self._loop.add_reader(self._descriptor, self._read)
        board.poller.watch(self._descriptor, self._read)
        self._take(channel.unread)

    def write(self, frame: bytes) -> None:
        """At once, so that the peer can get on. But the frames of many leave in one call."""
        frame = self._channel.sealed(frame)
        if not self._unsent:
            if (self._board.members if self._route.to_plant else self._route.peers) <= FEW:
                frame = frame[self._send(frame) :]
            if not frame or self.closed.done():
                return
            self._loop.call_soon(self._flush)
        self._unsent += frame
        if len(self._unsent) > MOST_UNSENT:
            self._drop("the peer has stopped reading")

    def close(self) -> None:
        if not self.closed.done():
            self.closed.set_result(None)
            self._board.poller.forget(self._descriptor)
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._plug.close()
            self._unsent = bytearray()

    def _read(self) -> None:
        try:
            if data := self._plug.recv(2**16):
                return self._take(self._channel.unsealed(data))
        except BlockingIOError:  # the poller was quicker than the event loop
            return
        except OSError:
            pass
        self.close()

    def _take(self, data: bytes) -> None:
        try:
            self._board.receive(self._decoder.feed(data), self._route)
        except FrameError as error:
            self._drop(str(error))

    def _flush(self) -> None:
        sent = self._send(self._unsent)
        del self._unsent[:sent]
        if self._unsent:
            self._loop.add_writer(self._descriptor, self._flush)
        elif not self.closed.done():
            self._loop.remove_writer(self._descriptor)

    def _send(self, data: bytes | bytearray) -> int:
        try:
            return self._plug.send(data)
        except BlockingIOError:
            return 0
        except OSError:
            self.close()
            return 0

    def _drop(self, reason: str) -> None:
        log.warning("dropped a stream: %s", reason)
        self.close()
