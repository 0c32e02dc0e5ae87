"""A log's signals on an even grid of time, without its bad readings and its blind gaps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from meshmpc.files.times import resampled
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.prediction import held
from meshmpc.scenario.columns import Source

LEAST_ROWS, MOST_STEPS = 10, 50_000
LONG_GAP = 8  # times the usual time between rows, and at least so many steps
WILD, SPIKE = 10.0, 8.0  # times a signal's usual range; times its noise
LIVELY = 0.9  # the share of a sensor's values that it gives only once in a row
NORMAL = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


class Stretch(NamedTuple):
    """Rows of a log."""

    log: str
    times: Array  # in steps, from 0
    values: Mapping[Source, Array]


class Segment(NamedTuple):
    """An agent's signals over a time in which its inputs are known. Times count grid steps."""

    start: float  # in steps, as if all logs stood end to end
    inputs: Array  # a column for each source: its mean over each grid step
    times: Array
    readings: Array  # a column for each output, at those times; NaN where there is none


def segments(
    stretches: Sequence[Stretch], outputs: Sequence[Source], inputs: Sequence[Source], fine: int = 1
) -> Iterator[Segment]:
    """The grid has `fine` points to a step. An input holds its value from one row to the next."""
    starts = np.cumsum([0, *(stretch.times[-1] + 2 for stretch in stretches)])
    for stretch, start in zip(stretches, starts, strict=False):
        times, none = stretch.times, np.zeros((len(stretch.times), 0))
        readings = np.column_stack([without_spikes(stretch.values[each]) for each in outputs])
        given = np.column_stack([none, *(_without_wild(stretch.values[each]) for each in inputs)])
        for rows in _unbroken(times, given):
            rows = rows[times[rows] > times[rows[-1]] - MOST_STEPS]
            own = fine * (times[rows] - times[rows[0]])
            last = np.append(np.diff(own) > 0, True)  # of the rows that have one time
            if last.sum() >= LEAST_ROWS:
                on_grid = resampled(own[last], held(given)[rows][last], 1)
                yield Segment(start + times[rows[0]], on_grid, own, readings[rows])


def _unbroken(times: Array, inputs: Array) -> list[np.ndarray]:
    """The rows between those gaps in which an input may have moved unseen."""
    known = np.isfinite(inputs)
    rows = np.flatnonzero(np.maximum.accumulate(known).all(axis=1))
    if len(rows) < 2:
        return []
    breaks, step = np.zeros(len(times), bool), float(np.median(np.diff(times)))
    for values, seen in zip(inputs.T, known.T, strict=True):
        at = np.flatnonzero(seen)
        apart = np.diff(times[at])
        if len(at) > len(times) / 2:  # else it is logged only when it changes
            breaks[at[1:]] |= (apart > LONG_GAP * max(1, step)) & (np.diff(values[at]) != 0)
    breaks[1:] |= np.diff(times) > LONG_GAP**2 * max(1, step)
    return [each for each in np.split(rows, np.flatnonzero(breaks[rows])) if len(each)]


def _without_wild(values: Array) -> Array:
    """Such as the -9999 that stands for a broken sensor."""
    known = values[np.isfinite(values)]
    if not len(known):
        return values
    low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
    reach = WILD * (high - low) or (np.inf if not middle else WILD * abs(middle))
    return np.where(np.abs(values - middle) > reach, np.nan, values)


def _without_frozen(values: Array) -> Array:
    """A sensor that otherwise changes at every reading has failed where it stands still for long.

    A log may open at rest, unless it then jumps.
    """
    rows, values = np.flatnonzero(np.isfinite(values)), values.copy()
    starts = np.flatnonzero(np.diff(values[rows], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(rows))
    if len(starts) > LEAST_ROWS and np.mean(lengths == 1) > LIVELY:
        frozen, jumps = lengths >= LEAST_ROWS, np.abs(np.diff(values[rows[starts]]))
        frozen[0] &= jumps[0] > WILD * np.quantile(jumps, 0.9)
        values[rows[frozen.repeat(lengths)]] = np.nan
    return values


def without_spikes(values: Array) -> Array:
    values = _without_wild(_without_frozen(values))
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) > LEAST_ROWS:
        spikes = values[rows] - median_filter(values[rows], 5, mode="mirror")
        span = np.ptp(np.quantile(values[rows], [0.05, 0.95]))
        values[rows[np.abs(spikes) > max(SPIKE * noise_of(values[rows]), span / 2)]] = np.nan
    return values


def outliers(errors: Array) -> Mask:
    """Readings that a fit misses by far more than the rest."""
    distances = np.abs(errors - np.nanmedian(errors))
    return np.asarray(
        distances > max(SPIKE * NORMAL * np.nanmedian(distances), 3 * np.nanstd(errors))
    )


def noise_of(values: Array) -> float:
    """The standard deviation of what is white in a series."""
    jumps = np.abs(np.diff(values, 2))
    return float(np.sqrt(np.mean(jumps[jumps <= np.quantile(jumps, 0.99)] ** 2) / 5.5))
