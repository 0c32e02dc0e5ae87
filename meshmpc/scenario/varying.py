"""Set-points, limits and prices, each of which is constant or follows a schedule."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.schedules import Schedule, Timed
from meshmpc.plant.told import FAR
from meshmpc.scenario import numbers
from meshmpc.scenario.sections import Range
from meshmpc.scenario.signals import ordered


def build_schedule(
    given: Mapping[str, Any], size: int, place: str, why: str, *, open: bool = False
) -> Schedule:
    """From the keys of a `schedule`. Before its first step, it is zero."""
    steps, series = given.get("steps", {}), given.get("series")
    if series is None:
        steps = {0: None, **steps}
        starts = np.array(sorted(steps))
        rows = [
            numbers.vector(steps[s], size, f"{place}.steps.{s}", why, open=open) for s in starts
        ]
        return Schedule(starts, np.array(rows), given.get("repeat"), given["forecast"])
    if steps or not np.size(series):
        raise InputError(place, "needs either `steps` or a `series` that is not empty")
    where = f"{place}.series"
    values = numbers.evaluated(numbers.table(series, None, size, where, why), where, open=open)
    return Schedule(np.arange(len(values)), values, given.get("repeat"), given["forecast"])


def timed(value: Any, size: int, place: str, why: str, default: float = 0.0) -> Timed:
    is_open = bool(np.isinf(default))
    if not isinstance(value, Mapping):
        return numbers.vector(value, size, place, why, default, open=is_open)
    if "series" not in value and 0 not in value.get("steps", {}):
        raise InputError(place, "needs a value from step 0 on, under `steps`, or a `series`")
    return build_schedule({"forecast": True, **value}, size, place, why, open=is_open)


def side_by_side(first: Timed, second: Timed) -> tuple[Indices, Array, Array]:
    """The steps at which either changes, and the two's values there."""
    varying = [each for each in (first, second) if isinstance(each, Schedule)]
    steps = np.unique(np.concatenate([[0], *(each.steps for each in varying)]))
    ours, theirs = (
        each.at(steps) if isinstance(each, Schedule) else np.tile(each, (len(steps), 1))
        for each in (first, second)
    )
    return steps, ours, theirs


def check_sides(lower: Timed, upper: Timed, names: Sequence[str], place: str, why: str) -> None:
    steps, low, high = side_by_side(lower, upper)
    worst = int(((low > high) | (low == np.inf) | (high == -np.inf)).any(axis=1).argmax())
    varies = isinstance(lower, Schedule) or isinstance(upper, Schedule)
    where = f"{place}, at step {steps[worst]}" if varies else place
    ordered(Range(lower=low[worst], upper=high[worst]), names, where, why)


def finite_schedule(schedule: Schedule) -> Schedule:
    """The same, with a limit that is open at some steps far away instead."""
    values = schedule.values
    known = np.where(np.isfinite(values), values, 0)
    far = FAR * (np.abs(known).max(axis=0) + 1)
    return replace(schedule, values=values.clip(-far, far))
