"""Timestamps, as a column of cells spells them."""

import re
from collections.abc import Iterable
from datetime import date, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from meshmpc.files.spelling import APART
from meshmpc.files.zones import OFFSET, TimeError, offset_of
from meshmpc.mpc.arrays import Array

_MONTH_NAMES = (
    "january januar janvier januari enero ene gennaio",
    "february februar février févr fév februari febrero febbraio",
    "march märz mär mrz mars maart mrt marzo",
    "april avril avr abril abr aprile",
    "may mai mei maj mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet juil julio luglio",
    "august août augustus agosto ago",
    "september sept septembre septiembre settembre",
    "october oktober okt octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic dicembre",
)
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? "
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)\.?")
_WORDED_DATE = re.compile(r"([^\W\d]+|\d+)[-/., ]+([^\W\d]+|\d\d?)[-/., ]+(\d{4}|\d\d?)")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?|Uhr)?"
    rf"\s*\(?({OFFSET}|Z|[A-Z]{{3,4}}(?![A-Za-z]))?\)?(?: [A-Z]{{3,4}}$| \([\w ]+\)$)?"
)
_UNTIL = re.compile(r"\s+(?:[-–—]|to|bis)\s+(?=\d|[A-Z])|(?<=\d)[–—]|(?<=[\dZ])/(?=\d{4}-)")
_MAY_BE_A_STAMP = re.compile(
    r"\d:\d|\d[-/., ]+\w+[-/., ]+\d|[a-zA-Z][-/., ]+\d\w*[-/., ]+\d|\d[a-z]{2} "
)
_DASHED = re.compile(r"(.*(?<![\d:])\d\d?:\d\d)-(\d\d?:\d\d)")
_ISO = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0+)?)?(Z|[-+]00:?00)?)?")
_ZEROS = str.maketrans("123456789", "0" * 9)
_EPOCH = date(1970, 1, 1)


class Stamps(NamedTuple):
    """A column's times, in seconds."""

    times: Array  # since 1970, or since midnight for a clock alone
    is_utc: np.ndarray  # for each row: whether it names its zone; else its time is the local one
    zones: set[str]  # the offsets and abbreviations that the cells name
    doubts: list[str]  # of other readings that fit too


def stamp_kind(cell: str) -> str | None:
    """date, clock or both. An interval is of the kind of its start."""
    if not 3 < len(cell) < 100 or not _MAY_BE_A_STAMP.search(cell):
        return None
    kinds = [*map(_kind, _ends(cell))]
    return kinds[0] if all(kinds) else None


def _kind(text: str) -> str | None:
    day, clock, _ = _cut(text)
    if day and not _date_parts(day):
        return None
    return "both" if day and clock is not None else "date" if day else "clock"


def _ends(cell: str) -> list[str]:
    """An interval's start and end, or else the whole cell."""
    text = cell.replace("\xa0", " ").replace("\u202f", " ").strip()
    start, *end = _UNTIL.split(text, maxsplit=1)
    is_date_and_clock = end and ":" not in start and _CLOCK.fullmatch(end[0])
    return [text] if is_date_and_clock else [start, *end]


def _cut(text: str) -> tuple[str, float | None, str]:
    """The date's text, the seconds since midnight, and the zone's text."""
    if not (found := _CLOCK.search(text)):
        return text, None, ""
    hours, minutes, seconds, half, zone = found.groups("")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    clock = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    before, after = text[: found.start()].removesuffix(" at "), text[found.end() :]
    return f"{before.rstrip('T,-_ ')} {after.strip()}".strip(), clock, zone


@lru_cache(2**12)
def _date_parts(text: str) -> tuple[str, str, str, bool] | None:
    """Its three numbers, and whether a month's name has shown that they start with the day."""
    text = re.sub(rf"^{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b", "", text.lower())
    if found := _NUMERIC_DATE.fullmatch(text):
        return found[1], found[2], found[3], False
    if found := _WORDED_DATE.fullmatch(text):
        day, month = (found[2], found[1]) if found[1] in _MONTHS else (found[1], found[2])
        if day.isdecimal() and month in _MONTHS:
            return day, str(_MONTHS[month]), found[3], True
    return None


def read_stamps(batches: Iterable[list[str]], day_first: bool | None, own: tzinfo | None) -> Stamps:
    """`own` is the user's zone, which settles an abbreviation that has several meanings."""
    days: dict[str, int] = {"": 0}  # each date's text has a number, until its order is settled
    parts, zones, start = [], set[str](), 0
    for cells in batches:
        if not start:
            is_dated, is_dashed = stamp_kind(cells[0]) != "clock", _are_intervals(cells[:200])
        if is_dashed:
            cells = [cell.rpartition("-")[0] or cell for cell in cells]
        try:
            parts.append(_by_pandas(cells) or _by_parts(cells, is_dated, days, zones, own))
        except TimeError as error:
            raise TimeError(start + error.row, error.cause) from None
        start += len(cells)
    numbers, times, is_utc = map(np.concatenate, zip(*parts, strict=True))
    doubts: list[str] = []
    if len(days) > 1:
        times += _midnights([*days], numbers, times, day_first, doubts)
    if "CST" in zones and "CDT" not in zones and own is None:
        doubts.append("CST is taken for North America's Central time; if not, give the `timezone`")
    return Stamps(times, is_utc, zones, doubts)


def _are_intervals(cells: list[str]) -> bool:
    """05:00-06:00 is an interval and not an offset if its end moves with its start."""
    pairs = {(found[1][-5:], found[2]) for cell in cells if (found := _DASHED.fullmatch(cell))}
    return 1 < len(pairs) == len({end for _, end in pairs}) == len({start for start, _ in pairs})


def _by_pandas(cells: list[str]) -> tuple[np.ndarray, Array, np.ndarray] | None:
    """ISO 8601, with a zone in every cell or in none. Else None."""
    import pandas as pd

    shapes = [*map(_ISO.fullmatch, {*APART.join(cells).translate(_ZEROS).split(APART)})]
    zoned = {shape and bool(shape[1]) for shape in shapes}
    if zoned not in ({True}, {False}):
        return None
    try:
        found = pd.to_datetime(cells, format="ISO8601", utc=True, cache=False).tz_convert(None)
    except ValueError:
        return None
    times = found.to_numpy().astype("datetime64[us]").astype(np.int64) / 1e6
    return np.zeros(len(cells), np.int32), times, np.full(len(cells), zoned == {True})


def _by_parts(
    cells: list[str], is_dated: bool, days: dict[str, int], zones: set[str], own: tzinfo | None
) -> tuple[np.ndarray, Array, np.ndarray]:
    """Each row's number in `days`, its seconds since that midnight, and whether it is in UTC."""
    found, offsets = {}, {"": 0.0}
    for cell in dict.fromkeys(cells):
        day, clock, zone = _cut(_ends(cell)[0])
        if bool(day) != is_dated or (not day and clock is None) or (day and not _date_parts(day)):
            raise TimeError(cells.index(cell), f"{cell[:60]!r} is not a time like the others")
        zone = zone if is_dated else ""
        if zone not in offsets:
            if (offset := offset_of(zone, own)) is None:
                cause = f"the zone {zone} is not known; give a `timezone` that uses it"
                raise TimeError(cells.index(cell), cause)
            offsets[zone] = offset
            zones.add(zone)
        found[cell] = days.setdefault(day, len(days)), (clock or 0) - offsets[zone], bool(zone)
    numbers, times, is_utc = np.array([found[cell] for cell in cells]).T
    return numbers.astype(np.int32), times.copy(), is_utc.astype(bool)


def _midnights(
    days: list[str], numbers: np.ndarray, clock: Array, day_first: bool | None, doubts: list[str]
) -> Array:
    """Each row's midnight. Day-first or month-first is settled by the data, or by the user."""
    readings: list[Array] = []
    fault = 0
    for order in (True, False) if day_first is None else (day_first,):
        found = np.array([0, *(_midnight(day, order) for day in days[1:])])[numbers]
        if np.isnan(found).any():
            fault = max(fault, int(np.isnan(found).argmax()))
        else:
            readings.append(found)
    if not readings:
        cause = "is no date, or not in the order of the others"
        raise TimeError(fault, f"{days[numbers[fault]]!r} {cause}")
    if len(readings) == 1 or np.array_equal(readings[0], readings[1]):
        return readings[0]
    steps = [np.diff(each + clock) for each in readings]
    # In long form the times start again with each tag, so the fewest turns decide.
    turns = [min((step <= -7200).sum(), (step >= 7200).sum()) for step in steps]
    if turns[0] != turns[1]:
        return readings[int(turns[1] < turns[0])]
    longest = [np.abs(step).max(initial=0) for step in steps]
    if min(longest) < 86400 < max(longest) / 20:  # one reading would skip a month at midnight
        return readings[int(longest[1] < longest[0])]
    if "." in days[1]:  # those who write dates with points put the day first
        return readings[0]
    remedy = "say which with `day_first: true` or `false`"
    if not np.array_equal(steps[0], steps[1]):
        raise TimeError(0, f"the day or the month may come first; {remedy}")
    doubts.append(f"{days[1]} is read with the day first, but the month may be; {remedy}")
    return readings[0]


def _midnight(text: str, day_first: bool) -> float:
    first, second, third, is_settled = _date_parts(text) or ("0", "0", "0", True)
    year, month, day = (third, second, first) if day_first or is_settled else (third, first, second)
    year, month, day = (first, second, third) if len(first) == 4 else (year, month, day)
    try:
        found = date(int(year) + 2000 * (len(year) < 4), int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (found - _EPOCH).total_seconds()
