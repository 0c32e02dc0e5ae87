"""Keeping TCP from delivering an old input, which it would resend for a quarter of an hour."""

import contextlib
import socket
import struct
from typing import Any


def give_up_after(connection: Any, seconds: float) -> None:
    """Linux then ends a connection whose data is not acknowledged in time, and drops the data."""
    if option := getattr(socket, "TCP_USER_TIMEOUT", None):
        connection.setsockopt(socket.IPPROTO_TCP, option, int(1000 * min(seconds, 3600)))


def discard_on_close(connection: Any, discards: bool) -> None:
    """Whether closing resets the connection. Otherwise the kernel goes on sending what is left."""
    with contextlib.suppress(OSError):  # it may be closed already
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", discards, 0))
