"""A link that asks devices for their values, one request at a time, as Modbus and BACnet do."""

import logging
import math
import time
from abc import abstractmethod
from collections.abc import Collection, Hashable, Mapping
from contextlib import AbstractContextManager
from typing import ClassVar

from meshmpc.plant.equipment.causes import NO_ANSWER, SILENT, TOO_LATE, WRITE_ONLY
from meshmpc.plant.equipment.site import WRITTEN, Point, Site
from meshmpc.plant.equipment.threaded import ThreadedLink

READS_A_PERIOD, LONGEST_PAUSE = 4, 1.0  # and seconds between reads
LEAST_TIMEOUT, MOST_TIMEOUT = 1.0, 5.0  # seconds; between these it is half a period
PROBE_EVERY = 5  # timeouts, so that silent devices take at most a sixth of the line's time
SILENT_AFTER = 2  # unanswered reads in a row, after which none of a device's batches is asked for

Batch = tuple[str, ...]  # the addresses that one request reads, all of one device


class RefusedError(Exception):
    """A request has failed, and the connection is sound. The text is the cause."""


class UnansweredError(RefusedError):
    """The device has not answered, or its gateway says so."""


class PolledLink(ThreadedLink):
    """Reads in batches, and writes as soon as the request in flight is answered.

    A batch that is refused is halved, until the address at fault is alone. A batch that is not
    answered is set aside, and those that are set aside are probed in turn.
    """

    reads_inputs = True
    closing_seconds = 2 + MOST_TIMEOUT
    attempts: ClassVar[int] = 1  # at each request, for a protocol that may lose one

    def __init__(self, site: Site, batches: Collection[Batch]) -> None:
        """An address that is in none of the `batches` is only written."""
        self.timeout = min(max(site.period / 2, LEAST_TIMEOUT), MOST_TIMEOUT)
        self._batches = batches
        self._written = {each.point.address: each.role for each in site.of(*WRITTEN)}
        self._write_only = self._written.keys() - {each for batch in batches for each in batch}
        self._active: list[Batch] = []
        self._set_aside: list[Batch] = []  # the next to be probed is first
        self._unanswered: dict[Hashable, int] = {}  # reads in a row, by device
        self._obstacles: dict[str, str | None] = {}  # to writing, as reading has shown them
        self._owed: set[Point] = set()  # to be relinquished; unlike a write, that never expires
        self._probe_at, self._closed_at = 0.0, math.inf
        super().__init__(site, site.bindings)

    def write(self, values: Mapping[Point, float]) -> None:
        self._owed.difference_update(values)
        super().write(values)
        for point in values:  # what was read before this write says nothing of it
            if point.address not in self._write_only:
                self.readings.fail(point.address, SILENT)

    def refusal(self, point: Point) -> str | None:
        return self._obstacles.get(point.address) or super().refusal(point)

    def close(self) -> None:
        self._closed_at = time.monotonic()
        super().close()
        if self._owed:
            message = "%s did not answer, so these points may still be held: %s"
            points = ", ".join(sorted(map(str, list(self._owed))))
            logging.getLogger("meshmpc").warning(message, self.site.url, points)

    @abstractmethod
    def _connected(self) -> AbstractContextManager[None]:
        """Requests are made within this."""

    @abstractmethod
    def _device(self, address: str) -> Hashable: ...

    @abstractmethod
    async def _read(self, batch: Batch, seconds: float) -> Mapping[str, float | str]:
        """Each address's value, or why it has none. Raises `RefusedError` for the whole batch."""

    @abstractmethod
    async def _write(self, point: Point, signal: float, until: float) -> None:
        """Raises `RefusedError`, or ValueError if the point cannot hold the signal.

        Nothing may be sent after `until`, on the monotonic clock.
        """

    async def _relinquish(self, point: Point) -> None:
        """Raises `RefusedError`."""

    async def _session(self) -> None:
        with self._connected():
            self._pending.clear()
            self._refusals, self._obstacles, self._unanswered = {}, {}, {}
            self._active, self._set_aside, self._probe_at = list(self._batches), [], 0.0
            while not self._closing:
                await self._poll()
                if self.fault and not self._closing:
                    self._opened()
                await self._wait(min(self.site.period / READS_A_PERIOD, LONGEST_PAUSE))
                await self._send()
            await self._send()

    async def _poll(self) -> None:
        waiting = list(self._active)
        while waiting and not self._closing:
            if (batch := waiting.pop(0)) in self._active:
                waiting[:0] = await self._poll_batch(batch)
                await self._send()
        if self._set_aside and not self._active:
            raise TimeoutError(NO_ANSWER)
        for batch in self._set_aside:
            self._note(dict.fromkeys(batch, NO_ANSWER))
        for address in self._write_only:
            self.readings.fail(address, WRITE_ONLY)
        if self._set_aside and not (self.fault or self._closing):
            await self._probe()

    async def _poll_batch(self, batch: Batch) -> list[Batch]:
        """Returns the halves that take its place, if the device refuses it as a whole."""
        device = self._device(batch[0])
        for _ in range(self.attempts):
            halves: list[Batch] = []
            try:
                self._note(await self._read(batch, self.timeout))
            except UnansweredError:
                continue
            except RefusedError as error:
                if middle := len(batch) // 2:
                    halves = [batch[:middle], batch[middle:]]
                    at = self._active.index(batch)
                    self._active[at : at + 1] = halves
                else:
                    self._note({batch[0]: str(error)})
            self._unanswered[device] = 0
            return halves
        self._unanswered[device] = self._unanswered.get(device, 0) + 1
        is_silent = self._unanswered[device] >= SILENT_AFTER
        for each in self._of(device, self._active) if is_silent else [batch]:
            self._active.remove(each)
            self._set_aside.append(each)
        return []

    async def _probe(self) -> None:
        """Ask for one batch that was set aside, but never hold the others up for a period."""
        if time.monotonic() < self._probe_at:
            return
        batch, *others = self._set_aside
        self._set_aside = [*others, batch]
        try:
            self._note(await self._read(batch, min(self.timeout, self.site.period / 2)))
        except UnansweredError:
            self._probe_at = time.monotonic() + PROBE_EVERY * self.timeout
            return
        except RefusedError:
            pass  # the device is back, and the next poll finds the address at fault
        device = self._device(batch[0])
        self._unanswered[device] = 0
        for each in self._of(device, self._set_aside):
            self._set_aside.remove(each)
            self._active.append(each)

    def _note(self, found: Mapping[str, float | str]) -> None:
        outdated = {point.address for point in list(self._pending)}
        for address, value in found.items():
            cause = value if isinstance(value, str) else None
            if address in self._written:
                self._obstacles[address] = cause
            if cause:  # an input that should be readable is waited for, and never guessed
                self.readings.fail(address, SILENT if address in self._written else cause)
            elif address not in outdated:
                self.readings.put(address, value)

    async def _send(self) -> None:
        """Writes go first, so that the safe input of a stop comes before its relinquishing."""
        owed = list(self._owed)
        for point in list(self._pending):
            self._refusals[point.address] = await self._deliver(point, *self._pending.pop(point))
        for point in owed:
            if point in self._owed and not self._is_silent(point) and not self._is_over():
                await self._give_back(point)

    async def _deliver(self, point: Point, signal: float, written_at: float) -> str | None:
        """Returns why the signal did not arrive."""
        if self._is_silent(point):
            return NO_ANSWER
        for _ in range(self.attempts):
            until = written_at + self.site.lifetime
            if self._closed_at < until:  # the last write is the safe input, which does not expire
                until = self._closed_at + self.closing_seconds
            if time.monotonic() > until:
                return TOO_LATE
            try:
                await self._write(point, signal, until)
            except UnansweredError:
                continue
            except (RefusedError, ValueError) as error:
                return str(error)
            return None
        return NO_ANSWER

    async def _give_back(self, point: Point) -> None:
        for _ in range(self.attempts):
            try:
                await self._relinquish(point)
            except UnansweredError:
                continue
            except RefusedError as error:
                message = "the point %s cannot be relinquished: %s"
                logging.getLogger("meshmpc").warning(message, point, error)
            if point not in self._pending:  # a write that came meanwhile may be owed in its turn
                self._owed.discard(point)
            return

    def _is_over(self) -> bool:
        return time.monotonic() > self._closed_at + self.closing_seconds

    def _is_silent(self, point: Point) -> bool:
        if not self._set_aside:
            return False
        device = self._device(point.address)
        return bool(self._of(device, self._set_aside)) and not self._of(device, self._active)

    def _of(self, device: Hashable, batches: Collection[Batch]) -> list[Batch]:
        return [batch for batch in batches if self._device(batch[0]) == device]
