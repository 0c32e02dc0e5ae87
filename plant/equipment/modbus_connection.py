"""One TCP connection to a Modbus server, which all links of this process share.

Many devices take only one connection, and a link's successor opens before the link closes.
"""

import contextlib
import logging
import math
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.pdu import ModbusPDU

from meshmpc.plant.equipment import sockets
from meshmpc.plant.equipment.causes import NO_ANSWER, TOO_LATE
from meshmpc.plant.equipment.polled import RefusedError, UnansweredError

CONNECTING_SECONDS = 3.0
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # failures are reported, and only once


class Connection:
    """Takes one request at a time, from any thread, and connects when a request needs that."""

    def __init__(self, host: str, port: int) -> None:
        self.users = 0
        self._address, self._turn = (host, port), threading.Lock()
        self._client: Any = ModbusTcpClient(host, port=port, retries=0)

    def ask(self, request: ModbusPDU, seconds: float, until: float = math.inf) -> ModbusPDU:
        """Waits `seconds` for the answer. The request is not sent after `until`."""
        with self._turn:
            plug = self._socket()
            if time.monotonic() > until:
                raise RefusedError(TOO_LATE)
            self._client.comm_params.timeout_connect = seconds
            try:
                sockets.give_up_after(plug, max(seconds, 1.0))
                answer: ModbusPDU = self._client.execute(False, request)
            except ModbusIOException:
                raise UnansweredError(NO_ANSWER) from None
            except (ConnectionException, OSError):
                self._client.close()
                raise ConnectionError("the connection has ended") from None
            return answer

    def open(self) -> None:
        with self._turn:
            self._socket()

    def close(self, gently: bool) -> None:
        """Unless it is closed `gently`, the kernel drops what it has not yet delivered."""
        with self._turn:
            if gently and self._client.socket:
                sockets.discard_on_close(self._client.socket, False)
            self._client.close()

    def _socket(self) -> socket.socket:
        """pymodbus would connect by itself, but does not say why that fails."""
        plug: socket.socket | None = self._client.socket
        if not plug:
            plug = self._client.socket = socket.create_connection(self._address, CONNECTING_SECONDS)
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sockets.discard_on_close(plug, True)
        return plug


_connections: dict[tuple[str, int], Connection] = {}
_counting = threading.Lock()


@contextlib.contextmanager
def shared(host: str, port: int) -> Iterator[Connection]:
    """The last user closes the connection. An error resets it, since it may be out of step."""
    with _counting:
        connection = _connections.setdefault((host, port), Connection(host, port))
        connection.users += 1
    try:
        connection.open()
        yield connection
    except Exception:
        connection.close(gently=False)
        raise
    finally:
        with _counting:
            connection.users -= 1
            if not connection.users:
                _connections.pop((host, port)).close(gently=True)
