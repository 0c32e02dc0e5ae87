"""A log's signals on an even grid of time, without its bad readings and its blind gaps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.files.times import resampled
from meshmpc.fitting.readings import LEAST_ROWS, WILD, remoteness, sound
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.prediction import held
from meshmpc.scenario.signals import Source

MOST_STEPS = 50_000
LONG_GAP = 8  # times the usual time between rows, and at least so many steps
ECHO = 30  # steps after an input's pulse in which an output may stand out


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
        given = np.column_stack([none, *(stretch.values[each] for each in inputs)])
        columns = [stretch.values[each] for each in outputs]
        readings = np.column_stack([sound(each, _echoes(times, given, each)) for each in columns])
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


def _echoes(times: Array, inputs: Array, output: Array) -> Mask:
    """The rows in which an output may stand out, as it usually does after an input's rare pulses.

    An output that stands out in a pulse's very first row shares a fault of the logger with it.
    """
    remote, found = remoteness(output), np.zeros(len(times), bool)
    for column in inputs.T:
        pulsing = np.concatenate([[0], remoteness(column) > 1, [0]])
        edges = np.flatnonzero(np.diff(pulsing)).reshape(-1, 2)
        windows = [
            slice(start, times.searchsorted(times[stop - 1] + ECHO, "right"))
            for start, stop in edges
            if remote[start] <= 1
        ]
        peaks = [remote[window].max() for window in windows]
        for window in windows:
            found[window] |= remote[window] <= np.sqrt(WILD) * np.median(peaks)
    return found
