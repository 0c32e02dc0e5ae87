"""Time zones, by name, abbreviation or offset, and a local clock's times in UTC."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import Any, SupportsInt
from zoneinfo import ZoneInfo

import numpy as np

from meshmpc.mpc.arrays import Array

# The abbreviations that these zones use are known without a `timezone`.
_USUAL = (
    "UTC Europe/Berlin Europe/London Europe/Lisbon Europe/Athens Europe/Moscow America/New_York "
    "America/Chicago America/Denver America/Los_Angeles America/Anchorage Pacific/Honolulu "
    "Australia/Sydney Australia/Adelaide Australia/Perth Pacific/Auckland Asia/Tokyo Asia/Seoul "
    "Africa/Johannesburg"
)
_ALIASES = {"Z": "UTC", "MEZ": "CET", "MESZ": "CEST"}
_IN_A_LABEL = re.compile(r"(?:UTC|GMT) ?[-+][\d:]+|(?<![A-Z])[A-Z]{3,4}(?![A-Za-z])|utc")
OFFSET = r"(?:UTC|GMT)? ?[-+]\d\d?:?(?:\d\d)?"
GIVE_ZONE = "give its `timezone`, such as Europe/Berlin or UTC"


class TimeError(ValueError):
    """What is wrong at a row."""

    def __init__(self, row: SupportsInt, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = int(row), cause


def zone_called(name: str) -> tzinfo:
    import pandas as pd

    try:
        found = pd.Timestamp(0, tz=name).tzinfo
    except Exception:  # their kinds differ between pandas' releases
        found = None
    if found is None:
        raise TimeError(0, f"the zone {name!r} is not known; {GIVE_ZONE}")
    return found


@cache
def _abbreviations(zone: tzinfo) -> dict[str, float]:
    """Those of winter and of summer, each with its offset in seconds."""
    import pandas as pd

    days = [pd.Timestamp(datetime(2025, month, 1), tz=zone) for month in (1, 7)]
    return {str(day.tzname()): (day.utcoffset() or timedelta()).total_seconds() for day in days}


def zone_using(abbreviation: str, own: tzinfo | None) -> tzinfo | None:
    """The user's own zone comes first, as CST and IST each stand for several."""
    zones = [*filter(None, [own]), *map(ZoneInfo, _USUAL.split())]
    name = _ALIASES.get(abbreviation, abbreviation)
    return next((zone for zone in zones if name in _abbreviations(zone)), None)


def offset_of(text: str, own: tzinfo | None) -> float | None:
    """In seconds, of an offset such as +01:00 or an abbreviation such as CEST."""
    if re.fullmatch(OFFSET, text):
        hours, minutes = re.findall(r"(\d\d?):?(\d\d)?$", text)[0]
        return (-1 if "-" in text else 1) * (3600 * int(hours) + 60 * int(minutes or 0))
    zone = zone_using(text, own)
    return _abbreviations(zone)[_ALIASES.get(text, text)] if zone else None


def zones_in(label: str, own: tzinfo | None) -> list[tzinfo]:
    """What a header such as `MTU (CET/CEST)` may mean, the likeliest first. Else the user's zone.

    Many an export says CET all year, and yet changes to summer time.
    """
    for word in _IN_A_LABEL.findall(label):
        offset = offset_of(word.upper(), own)
        if offset is None or abs(offset) >= 86400:
            continue
        fixed = timezone(timedelta(seconds=offset))
        if word.upper().startswith(("UTC", "GMT")) and not (word == "GMT" and "BST" in label):
            return [own if own and word in _abbreviations(own) else fixed]
        if own and offset in _abbreviations(own).values():
            return [own]
        return [*filter(None, [zone_using(word, own)]), fixed]
    return [own] if own else []


def in_utc(local: Array, zone: tzinfo) -> Array:
    """NaN for a time that the clock skips. In the hour that it repeats, the rows' order decides."""
    import pandas as pd

    order = slice(None, None, -1 if local[0] > local[-1] else 1)
    local = local[order]
    naive = pd.DatetimeIndex(np.floor(local).astype("datetime64[s]"))
    first, second = (
        (naive.tz_localize(zone, np.full(len(local), summer), "NaT").tz_convert(None) - naive)
        .total_seconds()
        .to_numpy()
        for summer in (True, False)
    )
    shifts, twice = np.minimum(first, second), np.flatnonzero(np.abs(first - second) > 0)
    for rows in np.split(twice, np.flatnonzero(np.diff(local[twice]) > 86400) + 1):
        steps = np.diff(local[rows])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        later = rows[turns[0] + 1 :] if turns.size else rows[:0]
        shifts[later] = np.maximum(first, second)[later]
    return np.asarray(local + shifts)[order]


def check_steady(local: Array) -> None:
    """A clock that jumps by an hour, early on a Sunday in spring or autumn, needs its zone."""
    steps = np.diff(local)
    jumps = np.abs(np.abs(steps - np.median(steps)) - 3600) < 1 if steps.size else steps
    for row in np.flatnonzero(jumps):
        if may_change_on(local[row]) and local[row] % 86400 < 4 * 3600:
            raise TimeError(row + 1, f"the clock jumps by an hour; {GIVE_ZONE}")


def may_change_on(local: float) -> bool:
    day: Any = np.datetime64(int(local), "s").item()
    return isinstance(day, datetime) and day.weekday() == 6 and day.month in (3, 4, 9, 10, 11)
