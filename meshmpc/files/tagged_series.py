"""The tags of a table in long form as one series, with a column for each."""

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.clock import Clock, read_clock
from meshmpc.files.labelled import Axis
from meshmpc.files.limits import MAX_CELLS, MAX_ROWS
from meshmpc.files.long_form import LongForm
from meshmpc.files.times import means_between
from meshmpc.mpc.arrays import Array


def is_one_signal(long: LongForm, signals: Axis) -> bool:
    """Whether the tags only label the rows of one signal, as a tariff's peak and night do."""
    table, is_named = long.table, any(long.look_for(name) is not None for name in signals.names)
    if table.options.names or is_named or len(long.labels) == 1 or (signals.size or 1) > 1:
        return False
    try:
        read_clock(table, long.timed)
    except InputError:
        return False
    cause = f"its rows are read as one signal, but {long.listing} may be several"
    table.warnings.append(f"{table.path}: {cause}; pick a tag or a column with `name`")
    return True


def side_by_side(
    long: LongForm, signals: Axis, step: float | None
) -> tuple[list[str], Clock, Array]:
    """The tags' names, and a row for each change, from when every tag has a value.

    Where the changes are too many, each `step` of seconds has a row with its means.
    """
    table, tags = long.table, _picked(long, signals)
    holds, found = table.options.gaps == "hold", []
    for tag, (clock, values) in zip(tags, long.readings(tags, holds), strict=True):
        known = ~np.isnan(values)
        if not (holds or known.all()):
            cause = f"{long.labels[tag]} has no value in {(~known).sum()} of its rows, from this on"
            warning = f"{cause}, and keeps the one before; say `gaps: hold` if that is right"
            table.warnings.append(str(table.fault(clock.order[known.argmin()], warning)))
        found.append((clock.times[known], clock.order[known], values[known]))
    labels, start = [long.labels[tag] for tag in tags], max(own[0] for own, _, _ in found)
    most, times = min(MAX_ROWS, MAX_CELLS // len(tags)), np.array([start])
    for own, _, _ in found:
        times = np.union1d(times, own[own > start]) if len(times) <= most else times
    if len(times) <= most:
        columns = [values[own.searchsorted(times, "right") - 1] for own, _, values in found]
    else:
        span = max(own[-1] for own, _, _ in found) - start
        if not step or not span / step < most:
            raise InputError(table.path, f"its times span more than the limit of {most:,} steps")
        edges = start + step * np.arange(span // step + 2)
        times, columns = edges[:-1], [means_between(own, values, edges) for own, _, values in found]
    first, rows, _ = found[0]
    order = rows[first.searchsorted(times, "right") - 1]
    return labels, clock._replace(times=times, order=order), np.column_stack(columns)


def _picked(long: LongForm, signals: Axis) -> list[int]:
    """Tags have no order to go by, so several need names."""
    if names := long.table.options.names:
        return [*map(long.find, names)]
    if len(long.labels) == 1:
        return [0]
    found = [long.look_for(name) for name in signals.names]
    if not found or None in found:
        raise InputError(long.path, f"has the tags {long.listing}; pick from them with `name`")
    return [tag for tag in found if tag is not None]
