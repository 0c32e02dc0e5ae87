"""A link whose protocol needs an event loop, which it gets in a thread of its own."""

import asyncio
import contextlib
import threading
import time
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from meshmpc.plant.equipment.link import RETRY_SECONDS, Link
from meshmpc.plant.equipment.site import Binding, Point, Site


class ThreadedLink(Link):
    """Runs `_session` in a thread, again and again, until it is closed."""

    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        super().__init__(site, listened)
        self._pending: dict[Point, tuple[float, float]] = {}  # each with the time of its write
        self._refusals: dict[str, str | None] = {}
        self._closing, self._wake = False, asyncio.Event()
        self._loop = asyncio.new_event_loop()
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
        self._thread.join(2)

    @abstractmethod
    async def _session(self) -> None: ...

    async def _next_write(self, seconds: float) -> dict[Point, float]:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), seconds)
        self._wake.clear()
        taken = {point: self._pending.pop(point) for point in list(self._pending)}
        oldest = time.monotonic() - max(self.site.period, 0.5)
        return {point: signal for point, (signal, at) in taken.items() if at > oldest}

    async def _keep(self) -> None:
        while not self._closing:
            try:
                await self._session()
            except Exception as error:  # a library raises many kinds, and each means: connect anew
                self._lost(f"{type(error).__name__}: {error}".removesuffix(": "))
                await asyncio.sleep(RETRY_SECONDS)
