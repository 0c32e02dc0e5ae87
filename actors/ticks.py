"""What the plant's side saw and did at each step, and how the sites' accounts become one."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from meshmpc.actors.rationing import Used
from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.equipment.equipment import PointHealth
from meshmpc.plant.io import InputsNow
from meshmpc.plant.world import OVERRIDES, ValueName, World


@dataclass(frozen=True)
class Tick:
    """One step, as the plant's side recorded it."""

    step: int
    seconds: float  # from the measurement to the input
    time: float  # of the measurement, in seconds since 1970
    version: int  # of the configuration in force
    told: Mapping[ValueName, Array]  # the forecasts that took a schedule's place, by stage
    readings: Array
    inputs: Array  # as far as is known, what the plant has
    proposed: Array  # what was written, or would have been but for shadow mode
    flags: Indices  # by input
    disturbances: Array
    costs: Array
    violated: Mask
    missed: Mask  # by agent: nothing came by the deadline
    on_safe_input: Mask  # by agent: there was no plan left to follow
    overrides: Mask  # by agent, for each of `OVERRIDES`

    @property
    def fallbacks(self) -> dict[str, Mask]:
        """The agents whose input the plant's side had to choose, by cause."""
        chosen = {"silent_agent": self.missed, "safe_input": self.on_safe_input}
        return chosen | dict(zip(OVERRIDES, self.overrides.T, strict=True))


_ARRAYS = fields(Tick)[5:]


@dataclass(frozen=True)
class SideReport:
    """What one side has done since it was last asked."""

    ticks: Sequence[Tick]
    snapshot: dict[str, Any]
    position: float  # the time, in steps
    inputs: InputsNow
    points: Sequence[PointHealth] = ()
    link_fault: str | None = None
    refused: Mapping[ValueName, str] = field(default_factory=dict)  # forecasts, with the cause
    rations: Sequence[Used] = ()  # of the limits that are shared with other owners


class Merger:
    """A step is passed on once every side has told of it, or is not waited for."""

    def __init__(self, world: World, sides: Mapping[int, Sequence[int]], patience: float) -> None:
        """`sides` has each one's agents, and `patience` is in steps."""
        places = {"readings": world.readings, "disturbances": world.disturbances}
        places |= dict.fromkeys(("inputs", "proposed", "flags"), world.inputs)
        single = [slice(agent, agent + 1) for agent in range(len(world.parts))]
        self._own = {
            side: {
                each.name: np.r_[tuple(places.get(each.name, single)[agent] for agent in agents)]
                for each in _ARRAYS
            }
            for side, agents in sides.items()
        }
        self._open: dict[int, dict[int, Tick]] = {}
        self._latest, self._done, self._patience = dict.fromkeys(sides, -1), -1, patience

    def add(self, side: int, ticks: Sequence[Tick], absent: Collection[int] = ()) -> list[Tick]:
        if len(self._own) == 1:
            return list(ticks)
        for tick in ticks:
            self._latest[side] = tick.step
            if tick.step > self._done:
                self._open.setdefault(tick.step, {})[side] = tick
        awaited = [step for other, step in self._latest.items() if other not in absent]
        newest = max(self._latest.values())
        return list(self._up_to(max(min(awaited, default=newest), newest - self._patience)))

    def _up_to(self, last: float) -> Iterator[Tick]:
        for step in sorted(step for step in self._open if step <= last):
            parts, self._done = self._open.pop(step), step
            whole = {}
            for each in _ARRAYS:
                like = getattr(next(iter(parts.values())), each.name)
                blank = np.nan if like.dtype == float else each.name == "missed"
                whole[each.name] = np.full_like(like, blank)
                for side, tick in parts.items():
                    own = self._own[side][each.name]
                    whole[each.name][own] = getattr(tick, each.name)[own]
            slowest = max(parts.values(), key=lambda tick: tick.seconds)
            told = {name: each for tick in parts.values() for name, each in tick.told.items()}
            yield replace(slowest, told=told, **whole)
