"""Set-points, limits and prices, each of which is constant or follows a schedule."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.plant.world import Schedule, Timed
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.signals import Signals, label, ordered

KINDS = ("state", "input", "output")
FAR = 1e6  # times its largest value: where a limit stands at the steps that leave it open


def timed_values(
    agent: schema.Agent, own: Signals, shared: Sequence[schema.SharedLimit] = ()
) -> dict[str, Timed]:
    """By the place in the agent's section, such as ``cost.price`` or ``limits.output.lower``.

    Of the `shared` limits, it has those that the agent plans for.
    """
    top, found = f"agents.{own.agent}", {}
    wanted = [(f"cost.setpoint.{k}", getattr(agent.cost.setpoint, k), f"{k}s") for k in KINDS]
    for key, value, kind in [*wanted, ("cost.price", agent.cost.price, "inputs")]:
        size, at_rest = len(own.of(kind)), value is None and key != "cost.price"
        found[key] = (
            own.origin[kind] if at_rest else _timed(value, size, f"{top}.{key}", own.why(kind))
        )
    for kind in KINDS:
        names, key = [*map(label, own.of(f"{kind}s"))], f"limits.{kind}"
        found |= _sides(getattr(agent.limits, kind), names, top, key, own.why(f"{kind}s"))
    for index, limit in enumerate(agent.limits.coupled):
        found |= _sides(limit, [limit.name or "the combination"], top, f"limits.coupled[{index}]")
    for index, each in enumerate(shared):
        if each.holder == own.agent:
            found |= _sides(each, [each.name or "the sum"], "", f"shared_limits[{index}]")
    return found


def all_values(value: Timed) -> Array:
    """One row for each that it ever takes."""
    return value.values if isinstance(value, Schedule) else value[None]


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


def _timed(value: Any, size: int, place: str, why: str, default: float = 0.0) -> Timed:
    is_open = bool(np.isinf(default))
    if not isinstance(value, Mapping):
        return numbers.vector(value, size, place, why, default, open=is_open)
    if "series" not in value and 0 not in value.get("steps", {}):
        raise InputError(place, "needs a value from step 0 on, under `steps`, or a `series`")
    return build_schedule({"forecast": True, **value}, size, place, why, open=is_open)


def _sides(
    given: schema.VaryingRange | schema.CoupledLimit,
    names: Sequence[str],
    top: str,
    key: str,
    why: str = "",
) -> dict[str, Timed]:
    place = f"{top}.{key}".removeprefix(".")
    lower = _timed(given.lower, len(names), f"{place}.lower", why, -np.inf)
    upper = _timed(given.upper, len(names), f"{place}.upper", why, np.inf)
    varying = [side for side in (lower, upper) if isinstance(side, Schedule)]
    steps = np.unique(np.concatenate([[0], *(side.steps for side in varying)]))
    low, high = (
        side.at(steps) if isinstance(side, Schedule) else np.tile(side, (len(steps), 1))
        for side in (lower, upper)
    )
    worst = int(((low > high) | (low == np.inf) | (high == -np.inf)).any(axis=1).argmax())
    where = f"{place}, at step {steps[worst]}" if varying else place
    ordered(schema.Range(lower=low[worst], upper=high[worst]), names, where, why)
    return {f"{key}.lower": lower, f"{key}.upper": upper}


def finite_schedule(schedule: Schedule) -> Schedule:
    """The same, with a limit that is open at some steps far away instead."""
    values = schedule.values
    known = np.where(np.isfinite(values), values, 0)
    far = FAR * (np.abs(known).max(axis=0) + 1)
    return Schedule(schedule.steps, values.clip(-far, far), schedule.repeat, schedule.forecast)
