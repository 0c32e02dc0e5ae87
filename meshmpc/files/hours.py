"""A column that counts the hours of each date, or its half or quarter hours."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from meshmpc.files.names import plain
from meshmpc.files.tables import Table
from meshmpc.files.zones import GIVE_ZONE, TimeError, may_change_on
from meshmpc.mpc.arrays import Array

DAY = 86400
HOUR = re.compile(
    r"(?:[a-z]*hours?(?:end.*|begin.*|start.*|ofday)?|h[erb]?|stunde|h?ora|heure|uur)"
)
ENDING = re.compile(r"hourend.*|he")
_PERIOD = re.compile(r"[a-z]*(?:period[oe]?|interval|quarter|slot)|sp|ptu|isp|mtu")
_PART = re.compile(r"min(?:utes?)?|[a-z]*(?:interval|quarter)")
_COUNT = re.compile(r"(?:H|HE)? ?(\d{1,3})(?:\.0| ?[ABabX*]|(\s*[-–]\s*\d\d?)[ABab]?)?")


class Counter(NamedTuple):
    """Each row's place in its day."""

    counts: Array  # from 0
    seconds: float  # that one count lasts


def is_counter(table: Table, column: int) -> bool:
    name = plain(table.names[column]) if table.labels else ""
    found = [*map(_COUNT.fullmatch, table.sample(column))]
    if not all(found):
        return False
    counts = [int(each[1]) for each in found if each]
    steps = {late - early for early, late in pairwise(counts)}
    counts_a_day = {*range(1, 24)} <= {*counts} and all(each == 1 or each < -21 for each in steps)
    return bool(HOUR.fullmatch(name) or _PERIOD.fullmatch(name) or counts_a_day)


def within_the_hour(table: Table, hour: int) -> list[int]:
    """The column that counts an hour's minutes or its intervals, if there is one."""
    names = [*map(plain, table.names)]
    if not names or not HOUR.fullmatch(names[hour]) or table.kinds[hour] == "clock":
        return []
    counts = table.sample(hour)
    if len(counts) > 1 and all(a != b for a, b in pairwise(counts)):
        return []
    return [column for column in table.numeric if _PART.fullmatch(names[column])][:1]


def read_counter(table: Table, column: int, part: int | None = None) -> Counter:
    """`part` is a column of minutes, or one that counts the intervals of each hour from 1."""
    whole = _read_whole(table, column)
    if part is None:
        return whole
    given = table.numbers([part])[:, 0]
    if not (sound := np.isin(given, np.arange(61))).all():
        raise TimeError(sound.argmin(), f"column {part + 1} is no minute or interval of an hour")
    if plain(table.names[part]).startswith("min"):
        minutes = np.gcd.reduce(given.astype(int), initial=60)
        per_hour, counts = 60 // minutes, given % 60 / minutes
    else:
        per_hour, counts = max(given.max(), 1), given - given.min()
    return Counter(whole.counts * per_hour + counts, whole.seconds / per_hour)


def _read_whole(table: Table, column: int) -> Counter:
    """It counts from 0 or from 1. A range such as 00 - 01 goes by its start."""
    name, cells = plain(table.names[column]) if table.labels else "", table.cells(column)
    found = {cell: _COUNT.fullmatch(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, count in found.items() if count is None):
        raise TimeError(cells.index(cell), f"{cell[:60]!r} is not the number of an hour")
    spelt = {cell: int(count[1]) for cell, count in found.items() if count}
    counts = np.array([spelt[cell] for cell in cells], float)
    is_range = any(count and count[2] for count in found.values())
    fitting = [n for n in (24, 48, 96) if n * 23 / 24 - 1 <= counts.max() <= n * 25 / 24]
    per_day = fitting[0] if fitting else 24
    if counts.max() > per_day * 25 / 24 or not (fitting or is_range or HOUR.fullmatch(name)):
        cause = f"column {column + 1} counts to {counts.max():g}, which no day's hours do"
        raise TimeError(counts.argmax(), f"{cause}; write times of day, or say `time: false`")
    if is_range or not counts.min():
        return Counter(counts, DAY / per_day)
    if counts.min() == 1 or counts.max() >= per_day or ENDING.fullmatch(name):
        return Counter(counts - 1, DAY / per_day)
    cause = "may count from 0 or from 1, as it has no whole day; it is taken to count from 0"
    table.warnings.append(f"{table.path}: the hour in column {column + 1} {cause}")
    return Counter(counts, DAY / per_day)


def on_the_clock(midnights: Array, counter: Counter, has_zone: bool) -> tuple[Array, Array]:
    """Each row's time as a time on the local clock, and the seconds that have passed since that.

    On a day of 23 or 25 hours, the count either skips and repeats as the clock does, or runs on
    from midnight.
    """
    seconds = counter.counts * counter.seconds
    passed = np.zeros(len(seconds))
    for rows in np.split(np.arange(len(seconds)), np.flatnonzero(np.diff(midnights)) + 1):
        end = seconds[rows].max() + counter.seconds
        if end != DAY and (np.abs(np.diff(counter.counts[rows])) == 1).all():
            passed[rows] = seconds[rows]
            is_inner = rows[0] > 0 and rows[-1] < len(seconds) - 1
            is_short = (
                end == DAY - 3600
                and may_change_on(midnights[rows[0]])
                and (is_inner or rows[0] == 0)
            )
            if not has_zone and (end > DAY or is_short):
                raise TimeError(rows[-1], f"its day has {end / 3600:g} hours; {GIVE_ZONE}")
    return midnights + seconds - passed, passed
