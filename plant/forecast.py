"""A disturbance or a price over the time to come, as it arrives while the service runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array

MOST_VALUES = 100_000


@dataclass(frozen=True)
class Forecast:
    """Each value holds from its time to the next. Times are seconds since 1970."""

    times: Array
    values: Array
    until: float  # after which it is stale

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Forecast":
        """The last value lasts as long as the one before, or `until` says. Raises ValueError."""
        times, values, until = (given.get(key) for key in ("times", "values", "until"))
        if not (isinstance(times, list) and isinstance(values, list) and len(times) == len(values)):
            raise ValueError("a forecast needs a list of `times`, and as many `values`")
        if not 0 < len(times) <= MOST_VALUES:
            raise ValueError(f"a forecast has from 1 to {MOST_VALUES:,} values")
        if not all(type(each) in (int, float) and abs(each) < 1e100 for each in values):
            raise ValueError("a forecast's values must be finite numbers")
        moments = np.array([seconds_since_1970(each, zoned=True) for each in times])
        if (np.diff(moments) <= 0).any():
            raise ValueError("a forecast's times must rise")
        if until is None and len(times) == 1:
            raise ValueError("a forecast of one value needs `until`")
        end = (
            2 * moments[-1] - moments[-2]
            if until is None
            else seconds_since_1970(until, zoned=True)
        )
        return cls(moments, np.array(values, float), float(end))

    def to_dict(self) -> dict[str, Any]:
        return {"times": self.times.tolist(), "values": self.values.tolist(), "until": self.until}

    def scaled(self, scale: float, offset: float) -> "Forecast":
        return replace(self, values=scale * self.values + offset)

    def window(self, now: float, period: float, scheduled: Array) -> Array:
        """The value in the middle of each stage. Before the first time, the `scheduled` one."""
        middles = now + period * (0.5 + np.arange(len(scheduled)))
        rows = self.times.searchsorted(middles, side="right") - 1
        return np.where(rows < 0, scheduled, self.values[rows])


def seconds_since_1970(stamp: Any, *, zoned: bool = False) -> float:
    """From ISO 8601, or seconds or milliseconds. Unless it must be `zoned`, no zone means UTC."""
    if type(stamp) in (int, float) and abs(stamp) < 1e15:
        return float(stamp / 1000 if stamp > 1e11 else stamp)
    try:
        moment = datetime.fromisoformat(stamp)
    except (TypeError, ValueError):
        raise ValueError(f"{str(stamp)[:40]!r} is not a time, such as 2027-01-31T06:00Z") from None
    if zoned and not moment.tzinfo:
        raise ValueError(f"the time {stamp} needs its zone, such as Z or +01:00")
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
