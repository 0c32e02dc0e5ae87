"""Signals that were logged at times of their own, in long form or in several files, on one grid."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_CELLS, MAX_ROWS
from meshmpc.files.long_form import Readings
from meshmpc.files.times import means_between
from meshmpc.fitting.readings import LEAST_ROWS, REGULAR
from meshmpc.fitting.stretches import LONG_GAP, Stretch
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.signals import Source

FINEST = 20  # rows to a step
JITTER = 0.05  # of the time between rows

StepLength = Callable[[str, Array, bool], float]  # from a log's name, its times, and `in_seconds`


class Log(NamedTuple):
    """One table's signals, with their times."""

    name: str
    signals: Mapping[Source, Readings]
    is_long: bool

    @property
    def outputs(self) -> set[Source]:
        return {source for source in self.signals if source.kind == "outputs"}

    @property
    def span(self) -> tuple[float, float]:
        times = [each.clock.times for each in self.signals.values()]
        return min(each[0] for each in times), max(each[-1] for each in times)

    def completes(self, other: "Log") -> bool:
        """Whether it has signals that the other lacks, from the same time.

        Logs that share an output are separate experiments, whatever their times.
        """
        (start, end), (other_start, other_end) = self.span, other.span
        adds = self.signals.keys() - other.signals.keys() and not self.outputs & other.outputs
        return bool(adds) and start <= other_end and other_start <= end


def groups(logs: Sequence[Log]) -> list[list[int]]:
    """The logs that belong together, by their numbers. One without outputs may be in several."""
    found: list[set[int]] = []
    for number in (number for number, log in enumerate(logs) if log.outputs):
        own = {number} | {at for at, other in enumerate(logs) if other.completes(logs[number])}
        linked = [group for group in found if any(logs[at].outputs for at in group & own)]
        found = [group for group in found if group not in linked] + [own.union(*linked)]
    for number, log in enumerate(logs):
        if found and not any(number in group for group in found):
            cause = "has no output, and adds no signal to a log of the same time that has one"
            raise InputError(log.name, cause)
    return sorted(map(sorted, found)) or [[number] for number in range(len(logs))]


def joined(logs: Sequence[Log], step_length: StepLength, warnings: list[str]) -> Stretch:
    """Rows are as close as the closest output's readings. An input has its mean over each row."""
    name = " + ".join([logs[0].name, *(Path(log.name).name for log in logs[1:])])
    _check_clocks(logs)
    sources = dict.fromkeys(source for log in logs for source in log.signals)
    signals = {source: _end_to_end(logs, source, warnings) for source in sources}
    outputs = [each for source, each in signals.items() if source.kind == "outputs"]
    lead = min(outputs or signals.values(), key=lambda each: _usual(each.clock.times)).clock
    step = step_length(name, lead.times - lead.times[0], lead.in_seconds)
    start = min(each.clock.times[0] for each in outputs or signals.values())
    end = _end(logs, signals)
    most = min(MAX_ROWS, MAX_CELLS // len(signals))
    if not (steps := max(0, end - start) / step) < most:
        raise InputError(name, f"its times span more than the limit of {most:,} steps")
    fine = max(1, min(round(step / _finest(lead.times)), FINEST, int(most / (steps + 1))))
    apart = step / fine
    start = lead.times[0] - apart * np.floor((lead.times[0] - start) / apart + JITTER)
    rows = max(0, int((end - start) / apart + JITTER)) + 1
    values = {}
    for source, (clock, own) in signals.items():
        at = (clock.times - start) / apart
        at = np.where(np.abs(at - at.round()) < JITTER, at.round(), at)
        if source.kind == "outputs":
            is_long = any(log.is_long for log in logs if source in log.signals)
            on_change = is_long and not _is_regular(at)
            values[source] = _held(at, own, rows) if on_change else _sampled(at, own, rows)
        else:
            values[source] = means_between(*_with_gaps(at, own), np.arange(rows + 1.0))
    return Stretch(name, np.arange(rows) / fine, values)


def _end(logs: Sequence[Log], signals: Mapping[Source, Readings]) -> float:
    """The last reading of an output, unless a log of inputs that a clock has read stops sooner."""
    ends = [max([log.span[1] for log in logs if log.outputs] or [logs[0].span[1]])]
    for source, (clock, _) in signals.items():
        if source.kind != "outputs" and _is_regular(clock.times):
            last = max(log.span[1] for log in logs if source in log.signals)
            ends.append(last + _usual(clock.times))
    return min(ends)


def _check_clocks(logs: Sequence[Log]) -> None:
    clocks = {log.name: next(iter(log.signals.values())).clock for log in logs}
    zoned = [name for name, clock in clocks.items() if clock.is_dated and clock.is_zoned]
    for name, clock in clocks.items():
        if zoned and not clock.is_zoned:
            cause = f"names no time zone, so it cannot be joined to {zoned[0]}, which does"
            raise InputError(name, f"{cause}; give its `timezone`")
        if not clock.in_seconds and any(each.in_seconds for each in clocks.values()):
            cause = "its times name no unit, so it cannot be joined to the other logs"
            raise InputError(name, f"{cause}; give `time_unit`")


def _end_to_end(logs: Sequence[Log], source: Source, warnings: list[str]) -> Readings:
    """A signal's rows from each log that has it. Where two overlap, the earlier one counts."""
    own = [log for log in logs if source in log.signals]
    first, *later = sorted(own, key=lambda log: log.signals[source].clock.times[0])
    clock, values = first.signals[source]
    for log in later:
        more = log.signals[source]
        new = more.clock.times > clock.times[-1]
        if (~new).sum() > 1:
            cause = f"overlaps {first.name} in one of {source.agent}'s {source.kind}"
            warnings.append(f"{log.name}: {cause}, which is taken from the earlier log")
        clock = clock._replace(times=np.append(clock.times, more.clock.times[new]))
        values = np.append(values, more.values[new])
    return Readings(clock, values)


def _usual(times: Array) -> float:
    apart = np.diff(times)
    return float(np.median(apart[apart > 0])) if apart.any() else np.inf


def _finest(times: Array) -> float:
    """The time between a signal's readings, though only those that changed may have been logged."""
    if _is_regular(times) or len(times) < LEAST_ROWS:
        return _usual(times)
    return float(np.quantile(np.diff(np.unique(times)), 0.1)) if times[-1] > times[0] else np.inf


def _is_regular(times: Array) -> bool:
    """Whether a signal was read by a clock, and not logged at its changes."""
    if len(times) < LEAST_ROWS:
        return False
    return bool(np.mean(np.abs(np.diff(times) / _usual(times) - 1) < 0.25) > REGULAR)


def _with_gaps(at: Array, values: Array) -> tuple[Array, Array]:
    """A signal that is read by a clock is unknown where its readings stop for long."""
    if not _is_regular(at):
        return at, values
    gaps = np.flatnonzero(np.diff(at) > LONG_GAP * (usual := _usual(at)))
    return np.insert(at, gaps + 1, at[gaps] + usual), np.insert(values, gaps + 1, np.nan)


def _held(at: Array, values: Array, rows: int) -> Array:
    latest = at.searchsorted(np.arange(rows), side="right") - 1
    return np.where(latest < 0, np.nan, values[latest])


def _sampled(at: Array, values: Array, rows: int) -> Array:
    """A value in the row that is nearest to each reading, and NaN in the others."""
    at, values = at[np.isfinite(values)], values[np.isfinite(values)]
    nearest = np.unique(at.round()).astype(int)
    nearest = nearest[(nearest >= 0) & (nearest < rows)]
    found = np.full(rows, np.nan)
    found[nearest] = np.interp(nearest, at, values)
    return found
