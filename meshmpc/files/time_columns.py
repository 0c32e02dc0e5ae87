"""Which columns of a table tell the time, wherever they stand, and which only seem to."""

import re
from collections.abc import Iterator, Sequence

from meshmpc.files import times
from meshmpc.files.hours import HOUR, is_counter, within_the_hour
from meshmpc.files.names import plain
from meshmpc.files.tables import Table
from meshmpc.files.text import number

MIDNIGHT = re.compile(r"[T ]0?0:00(?::00)?$")  # a workbook's dates have it
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ ]?([0-2]\d)(\d\d)?(\d\d)?)?")
_ELAPSED = re.compile(
    r"(?:elapsed(?:time)?|time(?:stamp)?|date(?:time)?|t|zeit|tiempo|temps)[/-]?([a-z]*)"
)
_OF_TIME = re.compile(r"time|stamp|date|datum|epoch|unix|zeit|^(?:ts|start|from|day|data)$|_ts$")
_END = {"end", "ende", "to", "bis", "until", "stop"}
_CALENDAR = ("year", "month", "day", "hour", "minute")
_LIKE_A_TIME = re.compile(
    r"\d[:h]\d\d|\d[-/.]\d\d?[-/.]\d|(?:19|20)\d\d[-/ ]?[WQ\d]|[a-z][- ]20\d\d"
)
_NAMED_AS_TIME = re.compile(r"time(?:stamp)?|date(?:time)?|datum|zeit|uhrzeit|mtu")


def time_columns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """One of timestamps or of elapsed time; or a date and the time of day, in several; or none.

    Those that are `taken` hold signals, whatever they are called.
    """
    if table.options.time is False or table.options.time == "":
        return []
    named = [table.find(table.options.time)] if table.options.time else []
    free = [c for c in range(len(table.labels)) if c not in taken and c != table.index]
    stamped = _stamped(table)
    numeric = [column for column in free if column in table.numeric]
    dated = [column for column in free if is_compact(table, column) and _is_of_time(table, column)]
    found = named or stamped["both"] or stamped["date"] or dated
    if found and _is_a_repeated_date(table, found[0]):
        counters = (column for column in range(len(table.kinds)) if column not in taken)
        within = stamped["clock"] or [c for c in counters if c != found[0] and is_counter(table, c)]
        return [found[0], *within[:1], *(within_the_hour(table, within[0]) if within else [])]
    if found:
        return [found[0], *stamped["clock"][: not named and table.kinds[found[0]] == "date"]]
    by_name = {plain(table.names[column]): column for column in numeric}
    if by_name.keys() >= {*_CALENDAR[:3]}:
        parts = [by_name[name] for name in _CALENDAR if name in by_name]
        return parts if "hour" in by_name else parts[:3] + stamped["clock"][:1]
    elapsed = [column for column in numeric if elapsed_unit(table, column) is not None]
    epochs = [
        column for column in numeric if _is_epoch(table, column) and _is_of_time(table, column)
    ]
    epochs.sort(key=lambda column: _is_an_end(table, column))
    return (stamped["clock"] or elapsed or epochs)[:1]


def _stamped(table: Table) -> dict[str, list[int]]:
    """The columns of each kind, the likeliest first: an interval's start before its end.

    A stamp that never changes, such as the time of the export, does not count beside one that does.
    """
    found: dict[str, list[int]] = {"both": [], "date": [], "clock": []}
    columns = [column for column, kind in enumerate(table.kinds) if kind in found]
    moving = {table.kinds[column] for column in columns if len({*table.sample(column)}) > 1}
    for column in sorted(columns, key=lambda column: _is_an_end(table, column)):
        kind, (first, *others) = table.kinds[column], {*table.sample(column)}
        is_the_day = moving == {"clock"} and MIDNIGHT.search(first)
        if kind != "both" or others or not moving or is_the_day:
            found[kind].append(column)
    return found


def _is_an_end(table: Table, column: int) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", "".join(table.labels_of([column])))
    return not _END.isdisjoint(map(str.lower, words))


def _is_a_repeated_date(table: Table, column: int) -> bool:
    cells = table.sample(column)
    is_date = table.kinds[column] == "date" or all(map(MIDNIGHT.search, cells))
    is_date |= is_compact(table, column) and len(cells[0]) == 8
    return is_date and len({*cells}) < len(cells)


def _is_of_time(table: Table, column: int) -> bool:
    return bool(_OF_TIME.search(table.names[column].lower()))


def is_compact(table: Table, column: int) -> bool:
    """Whether it has stamps such as 20250114 or 202501140600."""
    return not table.options.time_unit and all(map(COMPACT.fullmatch, table.sample(column)))


def epoch_unit(value: float) -> str:
    """What a time since 1970 counts, going by its size. Empty if it is too small for one."""
    sizes = {"ns": 1e17, "us": 1e14, "ms": 1e11, "s": 1e9}
    return next((unit for unit, least in sizes.items() if value > least), "")


def _is_epoch(table: Table, column: int) -> bool:
    """Whether its first numbers are moments from 2001 to 2049."""
    values = [number(cell) or 0 for cell in table.sample(column)]
    return all(1e9 < each * times.SECONDS.get(epoch_unit(each), 0) < 2.5e9 for each in values)


def elapsed_unit(table: Table, column: int) -> str | None:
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


def passed_over(table: Table, timed: Sequence[int], taken: Sequence[int]) -> Iterator[str]:
    """A warning for each column that looks like times, and that the rows' times leave out."""
    if table.options.time is not None:
        return
    is_undated = len(timed) == 1 and table.kinds[timed[0]] in ("clock", "number")
    for column, kind in enumerate(table.kinds):
        if column in (*timed, *taken) or kind == "empty":
            continue
        if not timed and _looks_like_times(table, column):
            result = "is not understood, so each row is taken for a step"
            remedy = "write them as 2025-01-14 06:00, or say `time: false`"
        elif is_undated and kind == "text" and _looks_like_times(table, column):
            result = f"is not understood, so column {timed[0] + 1} alone times the rows"
            remedy = "write dates as 2025-01-14, or name that column with `time`"
        elif timed and _times_its_own_signal(table, column, timed[0], taken):
            result = f"column {timed[0] + 1} times all the signals"
            remedy = "give each a file of its own, or name one column with `time`"
        else:
            continue
        name, first = "".join(table.labels_of([column])) or column + 1, table.sample(column)[0]
        cause = f"the column {name!r} looks like times, such as {first[:50]!r}"
        yield f"{table.path}: {cause}, but {result}; {remedy}"


def _looks_like_times(table: Table, column: int) -> bool:
    name, cells = plain(table.names[column]) if table.labels else "", table.sample(column)
    if _NAMED_AS_TIME.fullmatch(name) or HOUR.fullmatch(name):
        return True
    if table.kinds[column] == "number":
        return _is_epoch(table, column) and cells == sorted({*cells})
    return 2 * sum(bool(_LIKE_A_TIME.search(cell)) for cell in cells) > len(cells)


def _times_its_own_signal(table: Table, column: int, timed: int, taken: Sequence[int]) -> bool:
    """As where a historian writes a time and a value for each tag, side by side."""
    between = any(timed < each < column for each in taken) and column + 1 in taken
    return between and table.kinds[column] == "both" and table.sample(column) != table.sample(timed)
