"""A service's dated series: reading their files again, and saying when they run out."""

import asyncio
import logging
import time
from collections.abc import Iterator
from pathlib import Path

from meshmpc.actors.fleet import HostLostError
from meshmpc.errors import InputError, RunError
from meshmpc.scenario.dated import with_earlier_rows
from meshmpc.scenario.loading import Scenario, from_data
from meshmpc.service.core import Service

LOOK_SECONDS = 1.0  # between looks at the files
SOON_SECONDS, SOON_SHARE = 6 * 3600, 0.25  # the shorter counts: a time, or a share of the series
log = logging.getLogger("meshmpc")
Stamps = dict[Path, tuple[int, int] | None]


def running_out(scenario: Scenario, step: int) -> Iterator[tuple[str, bool, str]]:
    """Each series that has run out or soon will: its place, whether it has, and that in words."""
    clock = scenario.clock
    now = clock.origin + step * (clock.step_seconds or 0)
    for place, span in scenario.spans.items():
        end = clock.in_words(span.end) if span.end - now < SOON_SECONDS else ""
        if not (end and clock.covers(span)):
            continue
        if span.end <= now:
            yield place, True, f"The series of {place} ran out at {end}, so its last value holds."
        elif span.end - now < SOON_SHARE * (span.end - span.first):
            yield place, False, f"The series of {place} runs out at {end}."


class SeriesWatch:
    """A file is read again once it has changed, and has then stayed the same for one look."""

    def __init__(self, service: Service) -> None:
        self._service, self._scenario = service, service.loaded
        self._read = self._seen = self._stamps()
        self._said: set[str] = set()

    async def run(self) -> None:
        service = self._service
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            self._log_running_out()
            before, self._seen = self._seen, await asyncio.to_thread(self._stamps)
            has_changed = before == self._seen != self._read
            if service.supervisor and service.supervisor.has_begun:
                if has_changed and service.base is service.state.given:
                    await self._read_again()
                elif self._has_begun_meanwhile():
                    await self._take(service.base, [])

    def _stamps(self) -> Stamps:
        def stamp(path: Path) -> tuple[int, int] | None:
            try:
                return (found := path.stat()).st_mtime_ns, found.st_size
            except OSError:
                return None

        return {path: stamp(path) for path in self._scenario.series_files}

    def _has_begun_meanwhile(self) -> bool:
        """Whether the present has reached a series whose dates could not be used."""
        running, now = self._service.base, time.time()
        unused = (span for span in running.spans.values() if not running.clock.covers(span))
        return bool(self._service.setup.sites) and any(s.first <= now < s.end for s in unused)

    async def _read_again(self) -> None:
        service, stamps = self._service, self._seen
        names = [path.name for path in stamps if stamps[path] != self._read[path]]
        clock = service.setup.scenario.clock
        now = clock.origin + (service.plant_status.step - 1) * (clock.step_seconds or 0)

        def read() -> Scenario:
            data = with_earlier_rows(self._scenario.read_again(), service.base.to_dict(), now)
            return from_data(data, service.base.source, None)

        try:
            if await self._take(await asyncio.to_thread(read), names):
                self._read = stamps
        except InputError as error:
            self._read = stamps
            self._fail(error)

    async def _take(self, scenario: Scenario, names: list[str]) -> bool:
        """Says whether that is settled. If not, it is tried again."""
        try:
            await self._service.renew(scenario, names)
        except (InputError, HostLostError, RunError) as error:
            self._fail(error)
            return isinstance(error, InputError)
        self._service.unread = None
        return True

    def _fail(self, error: Exception) -> None:
        cause = f"A series has changed, but the one before is still in force: {error}."
        if cause != self._service.unread:
            log.warning("%s", cause)
        self._service.unread = cause

    def _log_running_out(self) -> None:
        found = running_out(self._service.setup.scenario, self._service.plant_status.step - 1)
        before, self._said = self._said, {words for _, _, words in found}
        for words in sorted(self._said - before)[:20]:
            log.warning("%s", words)
