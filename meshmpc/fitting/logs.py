"""Logs as unbroken stretches of named signals, in the scenario's own unit of time."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.clock import read_clock
from meshmpc.files.frames import frame_cells, is_frame
from meshmpc.files.headers import Headed
from meshmpc.files.long_form import Readings, long_form
from meshmpc.files.names import plain
from meshmpc.files.options import FileOptions
from meshmpc.files.tables import Table
from meshmpc.files.time_columns import passed_over, time_columns
from meshmpc.fitting.joining import Log, groups, joined
from meshmpc.fitting.stretches import Stretch
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.schema import Point
from meshmpc.scenario.sections import Signal
from meshmpc.scenario.signals import Source
from meshmpc.scenario.validation import validated

KINDS = ("outputs", "inputs", "disturbances")
LONGER_UNITS = {60.0: "minutes", 3600.0: "hours"}


@dataclass
class LogReader:
    """It finds a scenario's signals in logs."""

    network: Scenario
    warnings: list[str] = field(default_factory=list)
    period: float | None = None  # of a step in seconds, where only a log has shown it

    def read(self, data: Sequence[Any]) -> list[Stretch]:
        """Each log is a file, a run's folder, a DataFrame, or a mapping with a file's keys."""
        logs, stretches = {}, {}
        for number, given in enumerate(data):
            found = self._log(_table(given, number, self.network.file.timezone))
            if isinstance(found, Log):
                logs[number] = found
            else:
                stretches[number] = found
        numbers = [*logs]
        for group in groups([*logs.values()]):
            own = [logs[numbers[at]] for at in group]
            stretches.setdefault(numbers[group[0]], []).append(self._stretch(own))
        return [each for number in sorted(stretches) for each in stretches[number]]

    def _log(self, table: Table) -> Log | list[Stretch]:
        """A table without times is in steps already, and cannot be joined to another."""
        long = long_form(table, [label for each in self._signals for label in self._labels(each)])
        found = self._found(long or table)
        taken, name = sorted(set(found.values())), str(table.path)
        if long:
            own = dict(zip(taken, long.readings(taken, any_word=True), strict=True))
            self.warnings += table.warnings
            signals = {
                source: Readings(own[tag].clock, self._in_range(long, tag, source, own[tag].values))
                for source, tag in found.items()
            }
            return Log(name, signals, is_long=True)
        values, counter = self._values(table, found), table.look_for("step")
        is_record = counter is not None and "late" in table.labels  # its `seconds` are no clock
        timed = [] if is_record else time_columns(table, taken)
        clock = read_clock(table, timed, repeats=True) if timed else None
        self.warnings += table.warnings
        if clock or counter is None:
            self.warnings += passed_over(table, timed, taken)
        if clock:
            signals = {key: Readings(clock, each[clock.order]) for key, each in values.items()}
            return Log(name, signals, is_long=False)
        if counter is None:
            self.warnings.append(f"{name}: has no column of times, so each row is taken for a step")
            return [Stretch(name, np.arange(float(len(table.lines))), values)]
        return list(self._episodes(table, counter, values))

    def _stretch(self, logs: Sequence[Log]) -> Stretch:
        if len(logs) > 1 or logs[0].is_long:
            return joined(logs, self._step_length, self.warnings)
        name, signals, _ = logs[0]
        clock = next(iter(signals.values())).clock
        times = clock.times - clock.times[0]
        steps = times / self._step_length(name, times, clock.in_seconds)
        return Stretch(name, steps, {source: each.values for source, each in signals.items()})

    def _found(self, table: Headed) -> dict[Source, int]:
        """The column, or the tag, of each signal that the table has."""
        found = {}
        for source, signal in self._signals.items():
            columns = (table.look_for(label) for label in self._labels(source))
            if (column := next((at for at in columns if at is not None), None)) is not None:
                self._check_unit(table, column, signal)
                found[source] = column
        if not found:
            cause = (
                f"has {', '.join(table.labels[:20]) or 'no header'}, but no signal of the scenario"
            )
            raise InputError(table.path, f"{cause}; name a column as AGENT.SIGNAL, or by its point")
        return found

    def _values(self, table: Table, found: Mapping[Source, int]) -> dict[Source, Array]:
        table.check_size(len(table.lines))
        taken = sorted(set(found.values()))
        numbers = table.numbers(taken, gaps=True)
        for column, own in zip(taken, numbers.T, strict=True):
            if fault := table.first_word(np.flatnonzero(np.isnan(own)), column):
                table.warnings.append(f"{fault}; such cells are taken for gaps")
        numbers[np.isinf(numbers)] = np.nan
        for empty in np.flatnonzero(np.isnan(numbers).all(axis=0)):
            raise InputError(
                table.path, f"the column {table.names[taken[empty]]} has no plain number"
            )
        return {
            source: self._in_range(table, column, source, numbers[:, taken.index(column)])
            for source, column in found.items()
        }

    def _in_range(self, table: Headed, column: int, source: Source, values: Array) -> Array:
        """A reading outside its signal's range is missing, as it is in control."""
        lowest, highest = self.network.signals[source.agent].valid(source.kind)[:, source.number]
        outside = (values < lowest) | (values > highest)
        cause = f"outside its range of {lowest:g} to {highest:g}"
        if (outside | np.isnan(values)).all():
            raise InputError(table.path, f"every reading of {table.names[column]} is {cause}")
        if outside.any():
            self.warnings.append(
                f"{table.path}: {table.names[column]} is {cause} in {outside.sum()} of its rows, "
                "which are left out"
            )
        return np.where(outside, np.nan, values)

    @cached_property
    def _signals(self) -> dict[Source, Signal]:
        return {
            Source(agent, kind, number): signal
            for agent, own in self.network.signals.items()
            for kind in KINDS
            for number, signal in enumerate(own.of(kind))
        }

    @cached_property
    def _shared_names(self) -> set[str]:
        """Agents may share a disturbance, such as the weather, but no other signal."""
        owners = {
            (plain(signal.name), None if source.kind == "disturbances" else source)
            for source, signal in self._signals.items()
        }
        return {name for name, count in Counter(name for name, _ in owners).items() if count > 1}

    def _labels(self, source: Source) -> list[str]:
        """What a log may call a signal, the likeliest first."""
        agent, name, key = source.agent, self._signals[source].name, source.kind
        if key == "outputs" and not self.network.signals[agent].outputs:
            key = "states"
        labels = [str(point.field or point.address) for point in self._points(source, key)]
        labels += [f"{key[:-1]}.{agent}.{name}", f"{agent}.{name}"]
        if plain(name) not in self._shared_names:
            labels.append(name)
        if key == "inputs":  # in a shadow run's record, the other column holds mere proposals
            labels.insert(0, f"applied.{agent}.{name}")
        return labels

    def _points(self, source: Source, key: str) -> list[Point]:
        """Those after which a historian may have named a column, unless it would be unscaled."""
        given = self.network.agents[source.agent].points
        keys = ["readback", key] if key == "inputs" else [key]
        points = [each for key in keys for each in getattr(given, key, [])[source.number :][:1]]
        points = [Point(address=p) if isinstance(p, str) else p for p in points if p]
        return [point for point in points if (point.scale, point.offset) == (1, 0)]

    def _check_unit(self, table: Headed, column: int, signal: Signal) -> None:
        units = table.units[column], signal.unit
        if all(units) and len({plain(unit).replace("deg", "").strip("°") for unit in units}) > 1:
            cause = f"is in {units[0]}, but the scenario's {signal.name} is in {units[1]}"
            self.warnings.append(f"{table.path}: {table.names[column]} {cause}; none is converted")

    def _episodes(
        self, table: Table, counter: int, values: Mapping[Source, Array]
    ) -> Iterator[Stretch]:
        """Of a record or a run's history. A disturbance that it lacks has followed its schedule."""
        steps, episode = table.numbers([counter])[:, 0], table.look_for("episode")
        breaks = np.diff(steps) <= 0
        if episode is not None:
            breaks |= np.diff(table.numbers([episode])[:, 0]) != 0
        for rows in np.split(np.arange(len(steps)), np.flatnonzero(breaks) + 1):
            own, since = {key: each[rows] for key, each in values.items()}, steps[rows]
            if episode is not None and breaks.any():
                since = since - since[0]
            for part in self.network.world.parts:
                agent = self.network.agents[part.name]
                scheduled = agent.schedule.steps or agent.schedule.series is not None
                if scheduled and not (agent.points and agent.points.disturbances):
                    for number, each in enumerate(part.schedule.at(since.astype(int)).T):
                        own.setdefault(Source(part.name, "disturbances", number), each)
            yield Stretch(str(table.path), since - since[0], own)

    def _step_length(self, name: str, times: Array, in_seconds: bool) -> float:
        """In the unit of these times."""
        dt, period = self.network.file.dt, self.network.file.deployment.period or self.period
        apart = float(np.median(np.diff(np.unique(times)))) if times[-1] else 1.0
        if in_seconds and dt and not period:
            for unit, word in LONGER_UNITS.items():
                if abs(apart / (unit * dt) - 1) < 0.05:
                    period = self.period = unit * dt
                    cause = f"its rows are {apart:g} s apart, so dt is taken to be in {word}"
                    self.warnings.append(f"{name}: {cause}; if not, give `deployment.period`")
        return (period if in_seconds else None) or dt or apart


def _table(given: Any, number: int, zone: str | None) -> Table:
    if is_frame(given):
        return Table(Path(f"data[{number}]"), FileOptions(timezone=zone), cells=frame_cells(given))
    if isinstance(given, str | os.PathLike):
        given = {"file": os.fspath(given)}
    if not isinstance(given, Mapping):
        raise InputError(f"data[{number}]", "must be a file, a run's folder or a DataFrame")
    options = validated(FileOptions, {"timezone": zone, **given})
    path = Path(options.file)
    return Table(path / "history.csv" if path.is_dir() else path, options)


def as_list(data: Any) -> Sequence[Any]:
    return data if isinstance(data, list | tuple) else [data]
