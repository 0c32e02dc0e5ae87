"""Timestamps as seconds, and a series at uneven times as one row for each step."""

import re
from collections.abc import Sequence
from typing import Any, SupportsInt

import numpy as np

from meshmpc.files.options import FileOptions
from meshmpc.mpc.arrays import Array

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_WORDS = {
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
UNITS = {word: unit for unit, words in _WORDS.items() for word in words.split()}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(\d{4}|\d{1,2})[-/. ](\d{1,2}|[A-Za-z]{3})[-/. ](\d{4}|\d{1,2})"
_CLOCK = (
    r"(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?\s*(Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)?"
)
_CLOCK_ALONE = re.compile(_CLOCK)
_STAMP = re.compile(rf"(?:{_DATE})?(?:(?:^|[T,\s]\s*){_CLOCK})?")


class TimeError(ValueError):
    """What is wrong at a row."""

    def __init__(self, row: SupportsInt, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = int(row), cause


def stamp_kind(cell: str) -> str | None:
    """date, clock or both."""
    found = _STAMP.fullmatch(cell.strip())
    if (
        not found
        or not found[0]
        or (found[1] and " " in found[0][: found.end(3)] and found[2].isdigit())
    ):
        return None
    return "both" if found[1] and found[4] else "date" if found[1] else "clock"


def names_a_zone(cell: str) -> bool:
    found = _STAMP.fullmatch(cell.strip())
    return bool(found and found[8])


def seconds_of(cells: Sequence[str], options: FileOptions) -> Array:
    """Since 1970 in UTC, or since the first midnight for a clock alone."""
    dated = stamp_kind(cells[0]) != "clock"
    cuts = [(cell.find(":") - 2 if ":" in cell else None) if dated else 0 for cell in cells]
    dates = [cell[:cut] for cell, cut in zip(cells, cuts, strict=True)]
    clocks = [cell[len(date) :] for cell, date in zip(cells, dates, strict=True)]
    parsed = {each: _time_of_day(each) for each in set(clocks)}  # far fewer than the rows
    clock, offsets = np.array([parsed[each] for each in clocks]).T
    if np.isnan(clock).any():
        row = np.isnan(clock).argmax()
        raise TimeError(row, f"{cells[row]!r} is not a time like the others")
    if not dated:
        return np.asarray(clock + 86400 * np.cumsum(np.diff(clock, prepend=0) < -43200))
    local, unzoned = _dates(dates, clock, options.day_first) + clock, np.isnan(offsets)
    if unzoned.all():
        return _in_utc(local, options.timezone)
    if unzoned.any():
        raise TimeError(unzoned.argmax(), "names no time zone, though other rows do")
    return np.asarray(local - offsets)


def _time_of_day(text: str) -> tuple[float, float]:
    """The seconds since midnight, and the zone's. Each is NaN if the text does not give it."""
    found = _CLOCK_ALONE.fullmatch(text.strip("T, \xa0") or "0:00")
    if not found:
        return np.nan, np.nan
    hours, minutes, seconds, half, zone = found.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    return total, _offset(zone) if zone else np.nan


def _offset(zone: str) -> float:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if zone[0] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def _dates(rows: list[str], clock: Array, day_first: bool | None) -> Array:
    """Each row's midnight. Day-first or month-first is settled by the data, or by the user."""
    readings, fault = [], 0
    for order in (True, False) if day_first is None else (day_first,):
        days = {date: _midnight(date, order) for date in set(rows)}
        found = np.array([days[date] for date in rows])
        if np.isnan(found).any():
            fault = max(fault, int(np.isnan(found).argmax()))
        else:
            readings.append(found)
    if not readings:
        raise TimeError(
            fault, f"{rows[fault].strip()!r} is no date, or not in the order of the others"
        )
    steps = [np.diff(each + clock) for each in readings]
    ordered = [i for i, step in enumerate(steps) if (step > -7200).all() or (step < 7200).all()]
    if len(ordered) == 2 and not np.array_equal(*steps):
        raise TimeError(
            0, "the day or the month may come first; say which with `day_first: true` or `false`"
        )
    return readings[ordered[0] if ordered else 0]


def _midnight(date: str, day_first: bool) -> float:
    found = re.fullmatch(_DATE, date.strip("T, \xa0"))
    if not found:
        return np.nan
    first, second, third = found.groups()
    if second[:3].lower() in _MONTHS:
        second, day_first = str(_MONTHS.index(second.lower()) + 1), True
    year, month, day = (third, second, first) if day_first else (third, first, second)
    year, month, day = (first, second, third) if len(first) == 4 else (year, month, day)
    try:
        text = f"{int(year) + 2000 * (len(year) < 4):04}-{int(month):02}-{int(day):02}"
        return float(np.datetime64(text, "s").astype(float))
    except ValueError:
        return np.nan


def _in_utc(local: Array, zone: str | None) -> Array:
    """A clock that jumps by an hour, early on a Sunday in spring or autumn, needs its zone."""
    import pandas as pd

    if zone is None:
        steps = np.diff(local)
        for row in (
            np.flatnonzero(np.abs(np.abs(steps - np.median(steps)) - 3600) < 1)
            if steps.size
            else ()
        ):
            at: Any = np.datetime64(int(local[row]), "s").item()
            if at.weekday() == 6 and at.month in (3, 4, 9, 10, 11) and at.hour < 4:
                raise TimeError(
                    row + 1,
                    "the clock jumps by an hour; give its `timezone`, such as Europe/Berlin or UTC",
                )
        return local
    order = slice(None, None, -1 if local[0] > local[-1] else 1)
    try:
        naive = pd.DatetimeIndex(np.floor(local[order]).astype("datetime64[s]"))
        utc = naive.tz_localize(zone, ambiguous="infer").tz_convert(None)
    except Exception as error:  # their kinds differ between pandas' releases
        raise TimeError(0, f"the times cannot be read in the zone {zone!r}: {error}") from None
    return np.asarray(local + (utc - naive).total_seconds().to_numpy()[order])


def resampled(times: Array, values: Array, step: float) -> Array:
    """Each value holds until the next, and each step gets the mean. The last holds for ever."""
    at = (times - times[0]) / step
    near = 0.05 * min(1, np.median(np.diff(at))) if len(at) > 1 else 0
    at = np.where(np.abs(at - at.round()) < near, at.round(), at)  # a clock's jitter
    cuts = np.union1d(at, np.arange(np.floor(at[-1]) + 2))
    held = values[at.searchsorted(cuts[:-1], side="right") - 1] * np.diff(cuts)[:, None]
    return np.asarray(np.add.reduceat(held, cuts.searchsorted(np.arange(cuts[-1]))))
