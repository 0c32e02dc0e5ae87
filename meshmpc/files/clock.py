"""The times of a table's rows, in seconds."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from meshmpc.files import hours, zones
from meshmpc.files.names import plain
from meshmpc.files.stamps import read_stamps, stamp_kind
from meshmpc.files.tables import Table
from meshmpc.files.time_columns import COMPACT, MIDNIGHT, elapsed_unit, epoch_unit, is_compact
from meshmpc.files.times import SECONDS
from meshmpc.mpc.arrays import Array

SPREADSHEET_DAYS = 36_526, 54_789  # the years 2000 to 2050


class Clock(NamedTuple):
    """Rows of a table in the order of their times."""

    times: Array  # they never fall
    in_seconds: bool  # else the file does not say what they count
    order: np.ndarray  # the table's row for each time
    is_dated: bool = False  # the times count from 1970
    is_zoned: bool = False  # the cells, the header or the options name their zone


def read_clock(table: Table, columns: Sequence[int], repeats: bool = False) -> Clock:
    """With `repeats`, two rows may have the same time. Some tables list the newest row first."""
    table.check_size(len(table.lines))
    clock = Timing(table, columns).of(np.arange(len(table.lines)))
    apart = np.diff(clock.times)
    if not (sound := apart >= 0 if repeats else apart > 0).all():
        remedy = "sort the rows, or give the `timezone`, or say `time: false`"
        if "text" in table.kinds and not apart[sound.argmin()]:
            remedy = f"pick one tag's rows with `name`, or {remedy}"
        row = clock.order[sound.argmin() + 1]
        raise table.fault(row, f"its time is not after the row before's; {remedy}")
    return clock


class Timing:
    """A table's columns of time, parsed once. In long form each tag takes its own rows of them."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table, self._columns = table, columns
        self._counter: hours.Counter | None = None
        self._zones: list[tzinfo] = []  # that the local times may be in, the likeliest first
        self._in_seconds = True
        first = columns[0]
        try:
            if (
                len(columns) == 1
                and table.kinds[first] == "number"
                and not is_compact(table, first)
            ):
                self._read_numbers(first)
            else:
                self._read_stamps()
        except zones.TimeError as error:
            raise table.fault(error.row, error.cause) from None

    def of(self, rows: np.ndarray) -> Clock:
        """Without the empty rows of an hour that the clock skips. The times may still fall."""
        try:
            times = self._in_utc(rows)
        except zones.TimeError as error:
            raise self._table.fault(rows[error.row], error.cause) from None
        rows, times = rows[~np.isnan(times)], times[~np.isnan(times)]
        if not len(rows):
            raise self._table.fault(0, "has no time that the clock of its zone shows")
        order = slice(None, None, -1 if times[0] > times[-1] and (np.diff(times) <= 0).all() else 1)
        is_zoned = bool(self._zones or self._is_utc[0])
        return Clock(times[order], self._in_seconds, rows[order], self._is_dated, is_zoned)

    def _read_numbers(self, column: int) -> None:
        table, values = self._table, self._table.numbers([column])[:, 0]
        if not np.isfinite(values).all():
            raise zones.TimeError(np.isfinite(values).argmin(), "its time is not finite")
        unit = table.options.time_unit or elapsed_unit(table, column) or epoch_unit(values[0])
        if unit == "s" and not table.options.time_unit:  # `ts` is a timestamp, of any unit
            unit = epoch_unit(values[0]) or unit
        if not unit and SPREADSHEET_DAYS[0] < values[0] < SPREADSHEET_DAYS[1]:
            cause = "its time may be a spreadsheet's count of days; give `time_unit`"
            raise zones.TimeError(0, cause)
        self._times, self._in_seconds = values * SECONDS.get(unit, 1), bool(unit)
        self._is_dated = self._in_seconds and self._times.min() > 1e9
        self._is_utc = np.ones(len(values), bool)

    def _read_stamps(self) -> None:
        table, columns, name = self._table, [*self._columns], self._table.options.timezone
        own = zones.zone_called(name) if name else None
        of_the_date = 3 if len(columns) > 2 and plain(table.names[columns[0]]) == "year" else 1
        if len(columns) > of_the_date and table.kinds[columns[-1]] != "clock":
            self._counter = hours.read_counter(table, *columns[of_the_date:])
            del columns[of_the_date:]
        found = read_stamps(self._texts(columns), table.options.day_first, own)
        self._times, self._is_utc = found.times, found.is_utc
        self._is_dated = len(columns) > 1 or stamp_kind(table.sample(columns[0])[0]) != "clock"
        table.warnings += [f"{table.path}: {doubt}" for doubt in found.doubts]
        labels = table.labels_of(self._columns)
        if len(columns) == 2 and labels and hours.ENDING.fullmatch(plain(labels[1])):
            self._times -= 3600
        self._zones = zones.zones_in(" ".join(labels), own) if self._is_dated else []
        if self._is_utc.any() and not self._is_utc.all():
            # Some exports name the zone only around a change of the clock.
            named = filter(None, (zones.zone_using(each, own) for each in sorted(found.zones)))
            self._zones = self._zones or [*named][:1]
            if not self._zones:
                cause = f"names no time zone, though other rows do; {zones.GIVE_ZONE}"
                raise zones.TimeError(self._is_utc.argmin(), cause)

    def _texts(self, columns: list[int]) -> Iterator[list[str]]:
        """Each row's stamp as one text, a batch at a time."""
        is_digits = is_compact(self._table, columns[0])
        for first, *others in zip(*map(self._table.batches, columns), strict=True):
            if is_digits:
                first = [*map(_spelt_out, first)]
            if len(others) > 1:  # a year, a month, a day, and perhaps a time of day
                yield [*map(("{}-{}-{}" + " {}" * (len(others) - 2)).format, first, *others)]
            elif others:
                yield [f"{MIDNIGHT.sub('', a)} {b}" for a, b in zip(first, others[0], strict=True)]
            else:
                yield first

    def _in_utc(self, rows: np.ndarray) -> Array:
        """NaN for a row without values whose time the clock skips."""
        local: Array = self._times[rows]
        passed: Array = np.zeros(len(rows))  # since that local time
        is_utc = self._is_utc[rows]
        if is_utc.all() and not self._counter:
            return local
        if not self._is_dated:
            return np.asarray(local + 86400 * np.cumsum(np.diff(local, prepend=0) < -43200))
        if self._counter:
            counter = self._counter._replace(counts=self._counter.counts[rows])
            local, passed = hours.on_the_clock(local, counter, bool(self._zones))
        if not self._zones:
            zones.check_steady(local + passed)
            return local + passed
        for zone in self._zones:
            found = np.where(is_utc, local, zones.in_utc(local, zone)) + passed
            if (row := self._first_with_a_value(rows, np.isnan(found))) is None:
                return found
        raise zones.TimeError(row or 0, f"the clock of {zone} skips its time; {zones.GIVE_ZONE}")

    def _first_with_a_value(self, rows: np.ndarray, among: np.ndarray) -> int | None:
        columns = [each for each in self._table.numeric if each not in self._columns]
        cells = zip(*(self._table.cells_at(each, rows[among]) for each in columns), strict=True)
        filled = (any(map(str.isdigit, "".join(row))) for row in cells)
        return next(
            (int(at) for at, has in zip(np.flatnonzero(among), filled, strict=False) if has), None
        )


def _spelt_out(cell: str) -> str:
    found = COMPACT.fullmatch(cell)
    if not found:
        return cell
    return ("{}-{}-{} {}:{}:{}" if found[4] else "{}-{}-{}").format(*found.groups("00"))
