"""The dated series in two versions of one scenario's data: comparing them, and carrying rows on."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from meshmpc.files.times import resampled

Keys = dict[str, Any]  # of one schedule


def with_earlier_rows(new: Keys, old: Keys, now: float) -> Keys:
    """Where a series now begins after the present, the old one's rows fill the time until then."""

    def joined(ours: Keys, theirs: Keys) -> Keys:
        times = theirs.get("times", [])
        rows = slice(bisect_right(times, now) - 1, bisect_left(times, ours["times"][0]))
        fits = np.shape(theirs["series"][:1]) == np.shape(ours["series"][:1])
        if ours.get("repeat") or ours["times"][0] <= now or rows.start < 0 or not fits:
            return ours
        return ours | {key: theirs[key][rows] + ours[key] for key in ("times", "series")}

    return dict(_edited(new, old, joined))


def with_the_rows_of(own: Any, other: Any) -> Any:
    """With the other's dated series in place of its own, so that only the rest can differ."""
    if _is_dated(other) and isinstance(own, dict) and "series" in own:
        return other
    return _descended(own, other, with_the_rows_of)


def undated_like(new: Keys, old: Keys) -> Keys:
    """Earlier releases stored a dated series as one row for each step, without its times."""
    usual: Any = new.get("dt") or new.get("deployment", {}).get("period")

    def undated(ours: Keys, theirs: Keys) -> Keys:
        if "times" in theirs:
            return ours
        times, step = np.array(ours["times"]), ours.get("step_seconds", usual)
        rows = resampled(times, np.reshape(ours["series"], (len(times), -1)), step)
        rest = {key: each for key, each in ours.items() if key not in ("times", "step_seconds")}
        return rest | {"series": rows.tolist()}

    return dict(_edited(new, old, undated))


def _edited(new: Any, old: Any, edit: Callable[[Keys, Keys], Keys]) -> Any:
    """`edit` gets each dated series of `new`, with the series in its place in `old`."""
    if _is_dated(new):
        return edit(new, old) if isinstance(old, dict) and "series" in old else new
    return _descended(new, old, partial(_edited, edit=edit))


def _descended(own: Any, other: Any, visit: Callable[[Any, Any], Any]) -> Any:
    """With each of its parts visited, beside the other's part in the same place."""
    if isinstance(own, dict) and isinstance(other, dict):
        return {key: visit(each, other.get(key)) for key, each in own.items()}
    if isinstance(own, list) and isinstance(other, list) and own and isinstance(own[0], dict):
        return [*map(visit, own, other), *own[len(other) :]]
    return own


def _is_dated(keys: Any) -> bool:
    return isinstance(keys, dict) and isinstance(keys.get("times"), list) and "series" in keys
