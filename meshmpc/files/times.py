"""Units of time, and a series at uneven times as one row for each step."""

import numpy as np

from meshmpc.mpc.arrays import Array

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_WORDS = {
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
UNITS = {word: unit for unit, words in _WORDS.items() for word in words.split()}


def resampled(times: Array, values: Array, step: float) -> Array:
    """Each value holds until the next, and each step gets the mean. The last holds for ever."""
    at = (times - times[0]) / step
    near = 0.05 * min(1, np.median(np.diff(at))) if len(at) > 1 else 0
    at = np.where(np.abs(at - at.round()) < near, at.round(), at)  # a clock's jitter
    cuts = np.union1d(at, np.arange(np.floor(at[-1]) + 2))
    held = values[at.searchsorted(cuts[:-1], side="right") - 1] * np.diff(cuts)[:, None]
    return np.asarray(np.add.reduceat(held, cuts.searchsorted(np.arange(cuts[-1]))))


def means_between(times: Array, values: Array, edges: Array) -> Array:
    """Of one signal whose values each hold until the next. It is NaN wherever a NaN held."""
    cuts = np.union1d(times[(times > edges[0]) & (times < edges[-1])], edges)
    latest = times.searchsorted(cuts[:-1], side="right") - 1
    held = np.where(latest < 0, np.nan, values[latest])
    starts = cuts.searchsorted(edges[:-1])
    first = np.repeat(held[starts], np.diff(starts, append=len(held)))  # so a constant stays exact
    changes = np.add.reduceat((held - first) * np.diff(cuts), starts)
    return np.asarray(held[starts] + changes / np.diff(edges))
