"""Values that are told by name as the plant runs, in place of their schedules."""

import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.world import ValueName, World

FAR = 1e6  # times its largest value: where a limit stands at the steps that leave it open
LOOKED_AHEAD = 2000  # steps, over which a new forecast is checked as it arrives


class Told(NamedTuple):
    """The schedules of one step, once the told values have taken their place."""

    scheduled: Array  # as `World.scheduled`, with the values that could be taken
    profiles: dict[int, dict[int, Array]]  # those of them in the block s, by agent and position
    taken: dict[ValueName, Array]  # all of them, as they were given
    refused: dict[ValueName, str]  # the others, each with its cause


def with_told(world: World, scheduled: Array, given: Mapping[ValueName, Array]) -> Told:
    """`given` has a value for each stage. A pair that would cross is refused as a whole."""
    taken, refused = dict(given), dict[ValueName, str]()
    while True:
        found = scheduled.copy() if taken else scheduled
        for name, values in taken.items():
            found[:, world.named[name].column] = _closed(name, values)
        causes = {name: cause for name in taken if (cause := _objection(world, found, name))}
        if not causes:
            break
        refused |= causes
        taken = {name: values for name, values in taken.items() if name not in causes}
    profiles: dict[int, dict[int, Array]] = {}
    for name in taken:
        agent, column, value = world.named[name]
        if (position := value.column - world.parts[agent].layout.disturbances) >= 0:
            profiles.setdefault(agent, {})[position] = found[:, column]
    return Told(found, profiles, taken, refused)


def by_stage(
    world: World,
    scheduled: Array,
    period: float,
    sources: Sequence[Mapping[ValueName, Forecast | float]],
    measured: Collection[ValueName] = (),
    late: float = 0,
) -> dict[ValueName, Array]:
    """The forecasts that hold now, of which a later source's count. A number is to stay as it is.

    The forecast of a value that is `measured` is moved as a whole, to begin at the measurement.
    Stage 0 began `late` seconds ago.
    """
    now, found = time.time(), {}
    for name, each in (pair for source in sources for pair in source.items()):
        is_stale = isinstance(each, Forecast) and now > each.until
        if is_stale or name not in world.named or world.named[name].value.is_overridden:
            continue
        old = scheduled[:, world.named[name].column]
        new = (
            each.window(now - late, period, old)
            if isinstance(each, Forecast)
            else np.full(len(old), each)
        )
        found[name] = new + (old[0] - new[0]) if name in measured else new
    return found


def objections(
    world: World, step: int, period: float, forecasts: Mapping[ValueName, Forecast]
) -> dict[ValueName, str]:
    """Why any of these would be refused, at this step or a later one."""
    steps = max((each.times[-1] - time.time() for each in forecasts.values()), default=0) / period
    stages = 1 + int(np.clip(steps + 1, world.horizon, LOOKED_AHEAD))
    scheduled = world.scheduled(np.zeros((stages, world.disturbances[-1].stop)), step)
    return with_told(world, scheduled, by_stage(world, scheduled, period, [forecasts])).refused


def _closed(name: ValueName, values: Array) -> Array:
    """A limit that is open stands far away, so that the stage vector stays finite."""
    far = FAR * (1 + np.abs(values[np.isfinite(values)]).max(initial=0))
    word = name[1].rpartition(".")[2]
    return values.clip(-far if word == "lower" else -np.inf, far if word == "upper" else np.inf)


def _objection(world: World, scheduled: Array, name: ValueName) -> str | None:
    agent, column, value = world.named[name]
    values, columns = scheduled[:, column], world.told_columns[agent]
    if np.isinf(values).any():
        return "must be finite"
    for stage in np.flatnonzero((values < value.least) | (values > value.most))[:1]:
        return (
            f"is {values[stage]:g} at stage {stage}, but must be from {value.least:g} to "
            f"{value.most:g}, which are the input's safe value and its limit in the scenario"
        )
    for other, sign, word in ((value.not_below, -1, "below"), (value.not_above, 1, "above")):
        others = values if other is None else scheduled[:, columns[other]]
        for stage in np.flatnonzero(sign * (values - others) > 0)[:1]:
            partner = _PARTNERS[name[1].rpartition(".")[2]]
            return (
                f"is {values[stage]:g} at stage {stage}, {word} the {others[stage]:g} of {partner}"
            )
    return None


_PARTNERS = {
    "lower": "the upper limit",
    "upper": "the lower limit",
    "buy": "`sell`, which is not convex",
    "sell": "`buy`, which is not convex",
}
