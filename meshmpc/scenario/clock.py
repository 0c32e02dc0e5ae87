"""A scenario's one clock: the moment of step 0, and where each dated series stands on it."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_ROWS
from meshmpc.files.times import resampled
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.calendar import Calendar

UNSTATED_START = "2001-01-01T00:00"  # a Monday, and the first of a month


class Span(NamedTuple):
    """The time that a dated series covers. Its last row lasts as long as the one before."""

    first: float
    end: float

    @classmethod
    def of(cls, times: Sequence[float]) -> "Span":
        return cls(times[0], 2 * times[-1] - times[-2] if len(times) > 1 else np.inf)


class Clock(NamedTuple):
    """Moments are seconds since 1970."""

    origin: float  # of step 0
    now: float  # when the scenario was put on this clock
    step_seconds: float | None
    zone: str | None

    def calendar(self, place: str) -> Calendar:
        """For a value that goes by the local time. Raises `InputError` if that is not known."""
        if self.step_seconds is None:
            raise InputError(
                place, "goes by the clock, so it needs `dt`, the seconds between steps"
            )
        if self.zone is None:
            cause = "goes by the clock, so the scenario needs a `timezone`, such as Europe/Berlin"
            raise InputError(place, cause)
        return Calendar(self.origin, self.step_seconds, self.zone)

    def covers(self, span: Span) -> bool:
        """Whether a series has begun, and reaches into the time since step 0."""
        return span.first <= self.now and span.end > self.origin

    def placed(self, given: Mapping[str, Any], rows: Array, place: str) -> tuple[int, Array]:
        """The first step of a dated series, and its mean over that step and each later one.

        One that repeats, or that this clock does not cover, starts at step 0 with its first row.
        """
        times, step = np.array(given["times"]), given.get("step_seconds") or self.step_seconds
        if len(times) != len(rows) or not (np.diff(times) > 0).all():
            raise InputError(
                f"{place}.times", "must rise, and have a time for each row of `series`"
            )
        if step is None:
            raise InputError(f"{place}.times", "needs `dt`, the seconds between steps")
        first = 0
        if not given.get("repeat") and self.covers(Span.of(given["times"])):
            first = max(0, int((times[0] - self.origin) // step))
            begins = self.origin + first * step
            kept = slice(max(0, times.searchsorted(begins, side="right") - 1), None)
            times, rows = np.append(begins, times[kept][1:]), rows[kept]
        if not (times[-1] - times[0]) / step < MAX_ROWS:
            raise InputError(f"{place}.times", f"span more than the limit of {MAX_ROWS:,} steps")
        return first, resampled(times, rows, step) if len(times) > 1 else rows

    def in_words(self, moment: float) -> str:
        return f"{datetime.fromtimestamp(moment, ZoneInfo(self.zone or 'UTC')):%Y-%m-%d %H:%M %Z}"


def simulated(
    start: str | None, spans: Mapping[str, Span], step_seconds: float | None, zone: str | None
) -> Clock:
    """It starts at `start`, or else at the first moment that all the series cover."""
    latest = max((each.first for each in spans.values()), default=None)
    origin = (
        latest if start is None and latest is not None else moment_of(start or UNSTATED_START, zone)
    )
    return Clock(origin, origin, step_seconds, zone)


def misplaced(clock: Clock, spans: Mapping[str, Span]) -> Iterator[str]:
    """A warning for each series whose dates cannot be used."""
    for place, span in spans.items():
        if not clock.covers(span):
            dates = f"from {clock.in_words(span.first)}"
            dates += f" to {clock.in_words(span.end)}" if span.end < np.inf else ""
            yield (
                f"{place}: its series runs {dates}, which does not cover "
                f"{clock.in_words(clock.now)}. Its dates are ignored, and its first row is step 0"
            )


def spans_in(data: Any, place: str = "") -> dict[str, Span]:
    """Of the dated series that do not repeat, by their places. `data` is a validated file."""
    keys = data if isinstance(data, dict) else getattr(data, "__dict__", None)
    if isinstance(data, list) and data and not isinstance(data[0], list | float | str):
        inner = [(f"{place}[{index}]", each) for index, each in enumerate(data)]
    elif not keys:
        return {}
    elif isinstance(keys.get("times"), list) and "series" in keys:
        return {} if keys.get("repeat") else {place: Span.of(keys["times"])}
    else:
        inner = [(f"{place}.{key}".removeprefix("."), each) for key, each in keys.items() if each]
    return {name: span for at, each in inner for name, span in spans_in(each, at).items()}


def read_zone(name: str) -> str:
    """Raises ValueError unless the zone exists."""
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name[:60]!r} is no time zone; give one such as Europe/Berlin") from None
    return name


def read_moment(given: Any) -> str:
    """As ISO 8601. Raises ValueError."""
    try:
        moment = datetime.fromisoformat(given if isinstance(given, str) else given.isoformat())
    except (AttributeError, ValueError):
        raise ValueError(f"{str(given)[:40]!r} is not a moment, such as 2027-01-04T00:00") from None
    if not 1900 <= moment.year <= 3000:
        raise ValueError(f"{moment.year} is not among the years 1900 to 3000")
    return moment.isoformat()


def moment_of(text: str, zone: str | None) -> float:
    """One that names no zone is in this one, or else in UTC."""
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or (ZoneInfo(zone) if zone else UTC)).timestamp()
