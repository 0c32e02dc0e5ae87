"""A table as a matrix, or as a series with one row for each step."""

from collections.abc import Sequence

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.clock import Clock, read_clock
from meshmpc.files.labelled import Axis, Labelled
from meshmpc.files.limits import MAX_ROWS
from meshmpc.files.long_form import long_form
from meshmpc.files.names import aligned, position
from meshmpc.files.tables import Table
from meshmpc.files.tagged_series import is_one_signal, side_by_side
from meshmpc.files.time_columns import passed_over, time_columns
from meshmpc.files.times import resampled
from meshmpc.mpc.arrays import Array

UNEVEN = 0.25  # of the usual time between rows


def as_matrix(table: Table, names: Sequence[str], rows: int | None, square: bool) -> Labelled:
    """`names` are those of the columns that are wanted, and `rows` how many rows, if known."""
    columns = _named(table, names) or table.numeric
    values, wanted = table.numbers(columns), len(columns) if square else rows
    if _may_be_numbered(table) and len(values) - 1 == wanted:
        values = values[1:]
    elif _may_be_numbered(table) and wanted is None and _is_written_by_pandas(table):
        _object_to_numbered(table)
    index = [] if table.index is None else table.cells(table.index)
    labels = table.labels_of(columns)
    if table.options.names:  # the user's order stands
        return Labelled(values, index, (), f"columns {', '.join(labels)}", table.warnings)
    return Labelled(values, index, labels, "", table.warnings)


def as_series(table: Table, signals: Axis, dt: float | None, period: float | None) -> Labelled:
    """`period` is the real time of a step, where one is stated.

    A dated series keeps its rows and their times, as its steps depend on when control starts.
    """
    step = table.options.step_seconds or dt or period
    long = long_form(table, table.options.names or signals.names)
    if long and not is_one_signal(long, signals):
        labels, clock, rows = side_by_side(long, signals, step)
    else:
        table.check_size(len(table.lines))
        columns, timed = _columns(table, signals)
        labels = table.labels_of(columns)
        table.warnings += passed_over(table, timed, columns)
        if not timed:
            rows = table.numbers(columns, table.options.gaps == "hold")
            _check_rows(table)
            return Labelled(_held(table, rows), (), labels, "", table.warnings)
        clock, rows = _timed_rows(table, columns, read_clock(table, timed))
    steps = _by_step(table, clock, rows, dt, period)
    if clock.is_dated and step:
        return Labelled(rows, (), labels, "with dates", table.warnings, clock.times, clock.is_zoned)
    return Labelled(steps, (), labels, f"from {len(rows)} rows with times", table.warnings)


def _columns(table: Table, signals: Axis) -> tuple[list[int], list[int]]:
    """Those of the signals, and those of the time."""
    if columns := _named(table, signals.names):
        return columns, time_columns(table, columns)
    timed = time_columns(table)
    if timed and timed[0] in table.numeric and len(table.numeric) == signals.size:
        timed = []  # every column is needed, whatever its name
    columns = [column for column in table.numeric if column not in timed]
    if len(columns) < (signals.size or 1):
        columns = sorted(columns + table.worded)
    if not columns:
        raise InputError(table.path, f"holds {table.listing}, but no column of numbers")
    return columns, timed


def _timed_rows(table: Table, columns: list[int], clock: Clock) -> tuple[Clock, Array]:
    """Without the last rows, if those are waiting for values, as prices not yet published do."""
    values = table.numbers(columns, gaps=True)[clock.order]
    if table.options.gaps == "hold":
        # A dated series keeps its place on the clock if it starts later.
        first = np.maximum.accumulate(~np.isnan(values)).all(axis=1).argmax() * clock.is_dated
        clock = clock._replace(times=clock.times[first:], order=clock.order[first:])
        return clock, _held(table, values, int(first))
    count = np.flatnonzero(~np.isnan(values).all(axis=1)).max(initial=-1) + 1
    waiting = np.sort(clock.order[count:])
    has_words = any(table.first_word(waiting, column) for column in columns)
    if clock.is_dated and 0 < count < len(values) and not has_words:
        cause = "has no value, nor has any later row, so the series ends before it"
        table.warnings.append(str(table.fault(clock.order[count], cause)))
        clock = clock._replace(times=clock.times[:count], order=clock.order[:count])
        values = values[:count]
    for row, at in np.argwhere(np.isnan(values))[:1]:
        raise table.no_number(clock.order[row], columns[at])
    return clock, values


def _held(table: Table, values: Array, first: int = 0) -> Array:
    """The rows from the `first` on. Each gap takes the value before it."""
    latest = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    held = np.take_along_axis(values, np.maximum.accumulate(latest), 0)[first:]
    if np.isnan(held[0]).any():
        raise InputError(table.path, "starts with a gap, and has no value before it to hold")
    return held


def _by_step(
    table: Table, clock: Clock, values: Array, dt: float | None, period: float | None
) -> Array:
    path, apart, stated = table.path, np.diff(clock.times), table.options.step_seconds
    step = stated or dt or period
    if not apart.size:
        return values
    if step is None:
        uneven = np.abs(apart / np.median(apart) - 1) > UNEVEN
        if uneven.any():
            row = clock.order[uneven.argmax() + 1]
            raise table.fault(row, "its time is out of step, and there is no `dt` to resample to")
        return values
    two_steps = dt and period and dt != period and not stated
    if clock.in_seconds and two_steps and not np.allclose(apart, step):
        cause = f"a step may last dt, {dt:g} s, or the period, {period:g} s"
        raise InputError(path, f"{cause}; say which with `step_seconds`")
    if not clock.in_seconds and step != 1 and (apart == 1).all():
        if len(values) <= step:  # too short to be seconds, so it counts the steps
            return values
        cause = "its times may count steps or seconds"
        raise InputError(path, f"{cause}; say `time: false` or `time_unit: s`")
    if not clock.in_seconds and abs(np.median(apart) / step - 1) > UNEVEN:
        cause = "its times name no unit, and are taken to be in dt's; give `time_unit`"
        if apart.sum() < step:
            raise InputError(path, f"{cause}, as they span less than a step")
        table.warnings.append(f"{path}: {cause}")
    if not apart.sum() / step < MAX_ROWS:
        raise InputError(path, f"its times span more than the limit of {MAX_ROWS:,} steps")
    return resampled(clock.times, values, step)


def _named(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that the user picked, or that have the signals' names; else none."""
    if table.options.names:
        return [*map(table.find, table.options.names)]
    timed = time_columns(table)
    for header in table.headers:
        usable = [c for c in table.numeric if c not in timed or header[c] in names]
        usable += [c for c in table.worded if any(position([header[c]], n) == 0 for n in names)]
        try:
            found = aligned([header[column] for column in usable], names)
        except ValueError as error:
            cause = f"{error}; rename a column, or pick them with `name`"
            raise InputError(table.path, cause) from None
        if found:
            return [usable[at] for at in found]
    return []


def _may_be_numbered(table: Table) -> bool:
    """pandas heads columns without names 0, 1, 2 and so on."""
    if table.headers or table.options.header is not None or len(table.lines) < 2:
        return False
    return [table.cells(c)[0] for c in table.numeric] == [*map(str, range(len(table.numeric)))]


def _is_written_by_pandas(table: Table) -> bool:
    """It writes every real number with a mark, and so a whole one as 2.0, but not its header."""
    later = [cell for column in table.numeric for cell in table.cells(column)[1:]]
    telling = len(table.numeric) > 1 or any(cell.endswith((".0", ",0")) for cell in later)
    return telling and not any(cell.lstrip("-").isdigit() for cell in later)


def _object_to_numbered(table: Table) -> None:
    remedy = "say which with `header: true` or `header: false`"
    if _is_written_by_pandas(table):
        raise table.fault(0, f"may be numbers or a numbered header; {remedy}")
    cause = f"is read as numbers, but may be a numbered header; {remedy}"
    table.warnings.append(str(table.fault(0, cause)))


def _check_rows(table: Table) -> None:
    """Without times, a row more or less would move every later one by a step."""
    if _may_be_numbered(table):
        _object_to_numbered(table)
    doubled = len(table.lines) > 2 and (np.diff(table.lines) == 2).all()  # as line ends can be
    if doubled or table.options.empty_rows == "skip":
        return
    inner = [row for row in table.empty_rows if table.header_line < row.line < table.lines[-1]]
    cause = "may be a missing value; fill it in, or say `empty_rows: skip`"
    for line in (row.line for row in inner if row.has_cells):
        raise InputError(f"{table.path}, line {line}", f"is empty, which {cause}")
    if inner and len(table.kinds) == 1:
        table.warnings.append(f"{table.path}, line {inner[0].line}: is passed over, but {cause}")
