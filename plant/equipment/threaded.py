"""A link whose protocol needs an event loop, which it gets in a thread of its own."""

import asyncio
import contextlib
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from meshmpc.plant.equipment.causes import TOO_LATE
from meshmpc.plant.equipment.link import RETRY_SECONDS, Link
from meshmpc.plant.equipment.site import Binding, Point, Site


class LoginRefusedError(Exception):
    """The server has answered, and does not admit the account."""


class ThreadedLink(Link):
    """Runs `_session` in a thread, again and again, until it is closed."""

    closing_seconds: ClassVar[float] = 2.0  # for the last write to leave
    new_loop: ClassVar[Callable[[], asyncio.AbstractEventLoop]] = asyncio.new_event_loop

    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        super().__init__(site, listened)
        self._pending: dict[Point, tuple[float, float]] = {}  # each with the time of its write
        self._refusals: dict[str, str | None] = {}
        self._closing, self._wake = False, asyncio.Event()
        self._loop = type(self).new_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=(self._keep(),), daemon=True
        )
        self._thread.start()

    def write(self, values: Mapping[Point, float]) -> None:
        now = time.monotonic()
        self._pending.update({point: (signal, now) for point, signal in values.items()})
        self._loop.call_soon_threadsafe(self._wake.set)

    def refusal(self, point: Point) -> str | None:
        return self._refusals.get(point.address)

    def close(self) -> None:
        self._closing = True
        self._loop.call_soon_threadsafe(self._wake.set)
        self._thread.join(self.closing_seconds)

    @abstractmethod
    async def _session(self) -> None: ...

    async def _wait(self, seconds: float) -> None:
        """A write, or closing, ends the wait early."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), seconds)
        self._wake.clear()

    def _take_writes(self) -> dict[Point, float]:
        """Those that have waited too long are dropped, and count as not delivered."""
        taken = {point: self._pending.pop(point) for point in list(self._pending)}
        oldest = time.monotonic() - self.site.lifetime
        self._refusals |= {p.address: TOO_LATE for p, (_, at) in taken.items() if at <= oldest}
        return {point: signal for point, (signal, at) in taken.items() if at > oldest}

    async def _keep(self) -> None:
        while not self._closing:
            pause = RETRY_SECONDS
            try:
                await self._session()
            except LoginRefusedError as error:
                pause = self._refused(str(error))
            except Exception as error:  # a library raises many kinds, and each means: connect anew
                self._lost(f"{type(error).__name__}: {error}".removesuffix(": "))
            until = time.monotonic() + pause
            while not self._closing and (left := until - time.monotonic()) > 0:
                await self._wait(left)
