"""The column of a table that tells the time, wherever it stands."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.files import times
from meshmpc.files.names import plain
from meshmpc.files.tables import Table
from meshmpc.mpc.arrays import Array

SPREADSHEET_DAYS = 36_526, 54_789  # the years 2000 to 2050
_ELAPSED = re.compile(
    r"(?:elapsed(?:time)?|time(?:stamp)?|date(?:time)?|t|zeit|tiempo|temps)[/-]?([a-z]*)"
)


class Clock(NamedTuple):
    times: Array  # they never fall
    in_seconds: bool  # else the file does not say what they count
    order: slice  # of the table's rows, some of which list the newest first
    is_dated: bool = False  # the times count from 1970
    is_zoned: bool = False  # the cells or the options name their zone


def time_columns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """One of timestamps or of elapsed time, or one of dates and one of clock times; or none.

    Those that are `taken` hold signals, whatever they are called.
    """
    if table.options.time is not None:
        return [table.find(table.options.time)] if table.options.time else []
    for kinds in (["both"], ["date", "clock"], ["date"], ["clock"]):
        if all(kind in table.kinds for kind in kinds):
            return [table.kinds.index(kind) for kind in kinds]
    free = [column for column in table.numeric if table.labels and column not in taken]
    return [column for column in free if _elapsed_unit(table, column) is not None][:1]


def read_clock(table: Table, columns: Sequence[int], repeats: bool = False) -> Clock:
    """With `repeats`, two rows may have the same time."""
    found, in_seconds = _times(table, columns)
    backwards = found[0] > found[-1] and (np.diff(found) <= 0).all()
    order = slice(None, None, -1 if backwards else 1)
    apart = np.diff(found[order])
    sound = np.isfinite(apart) & (apart >= 0 if repeats else apart > 0)
    if not sound.all():
        row = range(len(found))[order][sound.argmin() + 1]
        remedy = "sort the rows, or give the `timezone`, or say `time: false`"
        raise table.fault(row, f"its time is not after the row before's; {remedy}")
    if table.kinds[columns[0]] == "number":
        return Clock(found[order], in_seconds, order, in_seconds and found.min() > 1e9, True)
    first = " ".join(table.cells(column)[0] for column in columns)
    is_zoned = bool(table.options.timezone) or times.names_a_zone(first)
    return Clock(found[order], in_seconds, order, times.stamp_kind(first) != "clock", is_zoned)


def _times(table: Table, columns: Sequence[int]) -> tuple[Array, bool]:
    if table.kinds[columns[0]] == "number":
        values = table.numbers(columns)[:, 0]
        since_1970 = "ms" if values[0] > 1e11 else "s" if values[0] > 1e9 else ""
        unit = table.options.time_unit or _elapsed_unit(table, columns[0]) or since_1970
        if not unit and SPREADSHEET_DAYS[0] < values[0] < SPREADSHEET_DAYS[1]:
            raise table.fault(0, "its time may be a spreadsheet's count of days; give `time_unit`")
        return values * times.SECONDS.get(unit, 1), bool(unit)
    stamps = [" ".join(cells) for cells in zip(*map(table.cells, columns), strict=True)]
    try:
        return times.seconds_of(stamps, table.options), True
    except times.TimeError as error:
        raise table.fault(error.row, error.cause) from None


def _elapsed_unit(table: Table, column: int) -> str | None:
    """Empty if the column is a time that names no unit, and None if it is no time."""
    name, unit = table.names[column], table.units[column].lower()
    if name == "T":  # a temperature
        return None
    found = _ELAPSED.fullmatch(plain(name))
    if found and found[1] in ("", *times.UNITS):  # as in time_s
        unit = found[1] or unit
    elif len(name) > 3 and plain(name) in times.UNITS:  # as in Minutes, but not h or min
        unit = unit or plain(name)
    else:
        return None
    return times.UNITS.get(unit) if unit else ""
