"""Arrays, sparse matrices and pandas' labelled Series and DataFrames, as plain numbers."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.errors import InputError
from meshmpc.files.cells import Cells
from meshmpc.files.labelled import Labelled
from meshmpc.files.limits import MAX_ROWS
from meshmpc.files.names import aligned
from meshmpc.files.times import resampled
from meshmpc.files.workbooks import spelt
from meshmpc.mpc.arrays import Array


def is_frame(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "index")


def real_array(value: Any, place: str) -> Array:
    """A complex entry is refused, unless its imaginary part is zero. A masked one becomes NaN."""
    values = np.asanyarray(value.toarray() if sparse.issparse(value) else value)
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(place, "is complex, but must be real")
    try:
        return np.asarray(np.ma.filled(values.real.astype(float), np.nan))
    except (TypeError, ValueError):
        raise InputError(place, "must hold real numbers") from None


def from_frame(
    frame: Any, place: str, step: float | None = None, zone: str | None = None
) -> Labelled:
    """With a `step` in seconds, a frame with an index of durations is resampled to that.

    One with an index of dates keeps its rows and their times. Dates without a zone are in `zone`.
    """
    values, index = real_array(frame.to_numpy(), place), frame.index
    rows, columns = (
        list(labels) if all(isinstance(label, str) for label in labels) else []
        for labels in (index, getattr(frame, "columns", ()))
    )
    if not (step and index.dtype.kind in "mM" and len(values)):
        return Labelled(values, rows, columns)
    if zone and index.dtype.kind == "M" and index.tz is None:
        try:
            index = index.tz_localize(zone, ambiguous="infer")
        except Exception as error:  # their kinds differ between pandas' releases
            raise InputError(place, f"its times cannot be in the zone {zone!r}: {error}") from None
    times, values = (index - index[0]).total_seconds().to_numpy(), values.reshape(len(values), -1)
    if not (np.diff(times) > 0).all() or times[-1] / step > MAX_ROWS:
        raise InputError(place, f"its times must rise, over at most {MAX_ROWS:,} steps")
    if index.dtype.kind == "m":
        return Labelled(resampled(times, values, step), rows, columns)
    moments = index[0].timestamp() + times
    return Labelled(values, rows, columns, times=moments, is_zoned=index.tz is not None)


def frame_cells(frame: Any) -> Cells:
    """A DataFrame as a table. An index that is not the rows' numbers is a column."""
    if frame.ndim != 2:
        frame = frame.to_frame()
    if frame.index.dtype.kind != "i" or frame.index.name is not None:
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    header = [".".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in frame]
    rows = ([*map(spelt, row)] for row in frame.itertuples(index=False))
    return Cells(enumerate(chain([header], rows)), "", {})


def by_label(value: Any, names: Sequence[str], place: str) -> Any:
    """A mapping, a labelled Series, or a DataFrame's one row or column, in the order of `names`.

    Anything else is left as it is.
    """
    if is_frame(value) and value.size:
        series = value
        if value.ndim == 2:
            is_row = len(value) == 1 and value.shape[1] >= len(names)
            series = value.iloc[0] if is_row else value.squeeze(axis=1)
        if series.ndim != 1 or not all(isinstance(label, str) for label in series.index):
            return value
        labels, values = list(series.index), series.tolist()
    elif isinstance(value, Mapping):
        labels, values = [*map(str, value)], list(value.values())
    else:
        return value
    try:
        order = aligned(labels, names)
    except ValueError as error:
        raise InputError(place, str(error)) from None
    return values if order is None else [values[at] for at in order]
