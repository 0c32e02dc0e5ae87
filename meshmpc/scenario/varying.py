"""Set-points, limits and prices, each of which is constant or follows a schedule."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.calendar import Weekly
from meshmpc.mpc.schedules import Schedule, Timed
from meshmpc.plant.told import FAR
from meshmpc.scenario import numbers
from meshmpc.scenario.clock import Clock
from meshmpc.scenario.sections import Range
from meshmpc.scenario.signals import ordered
from meshmpc.scenario.times_of_day import names_days, seconds_of_week


def build_schedule(
    given: Mapping[str, Any], size: int, place: str, why: str, clock: Clock, *, open: bool = False
) -> Schedule:
    """From the keys of a `schedule`. Before its first step, it is zero."""
    steps, series = given.get("steps", {}), given.get("series")
    repeat, forecast = given.get("repeat"), given["forecast"]

    def rows(keys: Sequence[int | str]) -> Array:
        each = (
            numbers.vector(steps.get(k), size, f"{place}.steps.{k}", why, open=open) for k in keys
        )
        return np.array(list(each))

    if series is None and given.get("times"):
        raise InputError(f"{place}.times", "are those of a `series`, which is missing")
    if series is None and goes_by_the_clock(given):
        if repeat or not all(isinstance(key, str) for key in steps):
            raise InputError(
                place, "goes by the time of day, so it can have no step and no `repeat`"
            )
        week, calendar = _week(steps, f"{place}.steps"), clock.calendar(f"{place}.steps")
        return Weekly(np.array([*week]), rows([*week.values()]), None, forecast, calendar=calendar)
    if series is None:
        starts = sorted({0, *steps})
        return Schedule(np.array(starts), rows(starts), repeat, forecast)
    if steps or not np.size(series):
        raise InputError(place, "needs either `steps` or a `series` that is not empty")
    where, first = f"{place}.series", 0
    values = numbers.evaluated(numbers.table(series, None, size, where, why), where, open=open)
    if given.get("times"):
        first, values = clock.placed(given, values, place)
    return Schedule(np.append(0, first + np.arange(1, len(values))), values, repeat, forecast)


def goes_by_the_clock(given: Mapping[str, Any]) -> bool:
    return any(isinstance(key, str) for key in given.get("steps", {}))


def _week(keys: Collection[str], place: str) -> dict[int, str]:
    """The key in force from each moment of the week. One with days goes before a daily one."""
    week: dict[int, str] = {}
    for key in sorted(keys, key=names_days):
        for moment in seconds_of_week(key):
            if moment in week and names_days(week[moment]) == names_days(key):
                raise InputError(place, f"{week[moment]!r} and {key!r} name the same moment")
            week[moment] = key
    return dict(sorted(week.items()))


def timed(value: Any, size: int, place: str, why: str, clock: Clock, default: float = 0.0) -> Timed:
    is_open = bool(np.isinf(default))
    if not isinstance(value, Mapping):
        return numbers.vector(value, size, place, why, default, open=is_open)
    if "series" not in value and 0 not in value.get("steps", {}) and not goes_by_the_clock(value):
        raise InputError(place, "needs a value from step 0 on, under `steps`, or a `series`")
    return build_schedule({"forecast": True, **value}, size, place, why, clock, open=is_open)


def side_by_side(first: Timed, second: Timed) -> tuple[Indices, Array, Array]:
    """The steps at which either changes, and the two's values there."""
    varying = [each for each in (first, second) if isinstance(each, Schedule)]
    steps = np.unique(np.concatenate([[0], *(each.changes for each in varying)]))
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
