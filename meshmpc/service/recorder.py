"""The service's record: a row for each step, for as long as the disk takes them."""

import logging
from collections.abc import Sequence
from pathlib import Path

from meshmpc.actors.ticks import Tick
from meshmpc.errors import InputError
from meshmpc.protocols.border.edges import Traded
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.record import Record, Rotation
from meshmpc.storage.settlement import Settlement

log = logging.getLogger("meshmpc")


class Recorder:
    """Without a `path` it records nothing. `fault` says why the last rows were lost, if so."""

    def __init__(
        self, path: Path | None, scenario: Scenario, shadow: bool, rotation: Rotation
    ) -> None:
        self._path, self._shadow, self._rotation = path, shadow, rotation
        self._record = Record(path, scenario, shadow, rotation) if path else None
        self.fault: str | None = None
        self.settlement: Settlement | None = None
        self.unsettled: str | None = None  # as `fault`, for that

    def follow(self, scenario: Scenario) -> None:
        """The network has changed. If its signals have, the record goes on in a new file."""
        try:
            if self._path:
                self._record = Record.continued(self._path, scenario, self._shadow, self._rotation)
        except InputError as error:
            self._record = None
            self._fail(f"the record has ended: {error}")

    def add(self, ticks: Sequence[Tick]) -> bool:
        """Returns False if the rows could not be written."""
        if not self._record:
            return True
        try:
            self._record.add(map(self._row, ticks))
        except OSError as error:
            self._fail(f"the record could not be written: {error.strerror}")
            return False
        if self.fault:
            self.fault = None
            log.info("the record is written again", extra={"step": ticks[0].step})
        return True

    def settle(self, rows: Sequence[tuple[str, Traded]]) -> bool:
        """Likewise."""
        try:
            if self.settlement and rows:
                self.settlement.add(rows)
                self.unsettled = None
        except OSError as error:
            if not self.unsettled:
                log.error("the record for settlement could not be written: %s", error.strerror)
            self.unsettled = error.strerror
            return False
        return True

    def _fail(self, cause: str) -> None:
        if cause != self.fault:
            log.error("%s", cause)
        self.fault = cause

    def _row(self, tick: Tick) -> list[float]:
        facts = tick.step, tick.costs.sum(), tick.missed.sum(), tick.seconds
        inputs = tick.proposed if self._shadow else tick.inputs
        return [*facts, *tick.readings, *inputs, *tick.disturbances, *tick.inputs]
