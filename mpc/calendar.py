"""Schedules that follow the local clock, through both changes of summer time."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.schedules import Schedule

DAY, WEEK = 86_400, 604_800  # seconds
A_MONDAY = 4 * DAY  # 5 January 1970
_QUARTER = 900  # seconds; a zone's offset changes only on the quarters of an hour


class Calendar(NamedTuple):
    """When each step begins."""

    origin: float  # the moment of step 0, in seconds since 1970
    step_seconds: float
    zone: str = "UTC"

    def local(self, steps: Indices) -> Array:
        """What the clock on the wall shows at each step, in seconds since its 1970."""
        moments = np.round(self.origin + steps * self.step_seconds, 3)
        quarters, at = np.unique(moments // _QUARTER, return_inverse=True)
        offsets = np.array([utc_offset(self.zone, each * _QUARTER) for each in quarters.tolist()])
        return np.asarray(moments + offsets[at].reshape(moments.shape))


@lru_cache(4096)
def utc_offset(zone: str, moment: float) -> float:
    offset = datetime.fromtimestamp(min(moment, 2.5e11), ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0


def slot_of(moment: float, period: float, zone: str) -> float:
    """The last moment, up to this one, at which the local clock showed a multiple of the period."""
    return moment - (moment + utc_offset(zone, moment // _QUARTER * _QUARTER)) % period


@dataclass(frozen=True, kw_only=True)
class Weekly(Schedule):
    """`values[i]` holds from `steps[i]` seconds after Monday's midnight, in every week.

    Before the first, the last of the week before still holds.
    """

    calendar: Calendar

    def at(self, steps: Indices) -> Array:
        seconds = (self.calendar.local(steps) - A_MONDAY) % WEEK
        return self.values[self.steps.searchsorted(seconds, side="right") - 1]

    @property
    def changes(self) -> Indices:
        """Those of the first week."""
        first = self.calendar.local(np.zeros(1, int)) - A_MONDAY
        return np.ceil((self.steps - first) % WEEK / self.calendar.step_seconds).astype(int)


@dataclass(frozen=True, kw_only=True)
class Beginnings(Schedule):
    """`values[1]` at the first step of each day or month, but for step 0, and else `values[0]`."""

    calendar: Calendar
    every: Literal["day", "month"]

    def at(self, steps: Indices) -> Array:
        unit = "datetime64[D]" if self.every == "day" else "datetime64[M]"
        now, before = (
            self.calendar.local(each).astype("datetime64[s]").astype(unit)
            for each in (steps, np.maximum(steps - 1, 0))
        )
        return np.asarray(self.values[(now > before).astype(int)])
