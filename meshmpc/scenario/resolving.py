"""Files and labelled frames in a scenario's data, turned into numbers in the signals' order.

This runs before the data are validated, so whatever does not make sense here is left as it is.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import from_frame, is_frame
from meshmpc.files.labelled import UNKNOWN, Axis, Labelled, in_order
from meshmpc.files.options import FileOptions
from meshmpc.files.reading import read_matrix, read_series
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.axes import BY_NAME, COUNTED_BY, MATRICES, X, Y, kinds_at
from meshmpc.scenario.numbers import entries_of
from meshmpc.scenario.validation import validated

Keys = tuple[Any, ...]
DEEPEST = 10  # of the keys that hold numbers


class Resolver:
    """One walk through a scenario's data."""

    def __init__(self, data: Any, folder: Path | None) -> None:
        """`folder` is where files are looked for. With None, the data may not name any."""
        self._top, self._folder = data, folder
        self._dt = _positive(data.get("dt")) if isinstance(data, Mapping) else None
        self._period = _positive(_section(data, "deployment").get("period"))
        zone = data.get("timezone") if isinstance(data, Mapping) else None
        self._zone = zone if isinstance(zone, str) else None
        self._dates: dict[str, dict[str, Any]] = {}  # the further keys of each dated series
        self.series_files: list[Path] = []
        self.unzoned: list[str] = []  # the dated series that are in UTC for want of a zone
        self._files: dict[Any, Labelled] = {}
        self.notes: list[str] = []  # each file's shape and columns, as they were read
        self.warnings: dict[str, None] = {}

    def resolved(self) -> Any:
        return self._walk(self._top, (), {}, "")

    def resolved_again(self) -> Any:
        """With each series read anew, and the matrices as they were."""
        self._files = {key: each for key, each in self._files.items() if key[0] is read_matrix}
        self.notes, self._dates, self.unzoned = [], {}, []
        return self.resolved()

    def _walk(self, value: Any, keys: Keys, agent: Any, place: str) -> Any:
        if (len(keys) == 2 and keys[0] == "agents") or keys == ("network", "agent"):
            agent, keys = _with_frames_names(value, place), ("agent",)
            value = agent
        if keys and keys[-1] not in BY_NAME and (is_frame(value) or _is_file(value)):
            try:
                return self._numbers(value, keys, agent, place).tolist()
            except InputError as error:
                named = error.place.startswith(place)
                raise (error if named else InputError(place, str(error))) from None
        if isinstance(value, Mapping) and len(keys) < DEEPEST:
            inner = {
                key: self._walk(item, (*keys, key), agent, f"{place}.{key}".removeprefix("."))
                for key, item in value.items()
            }
            return inner | self._dates.get(f"{place}.series", {})
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            return [self._walk(item, keys, agent, f"{place}[{i}]") for i, item in enumerate(value)]
        return value

    def _numbers(self, value: Any, keys: Keys, agent: Any, place: str) -> Array:
        kinds, other = kinds_at(keys), agent
        if kinds.neighbour is not None:
            alike = _section(self._top, "network").get("agent")
            other = _section(self._top, "agents").get(kinds.neighbour, alike)
        if kinds.columns is None:
            signals = self._axis(other, kinds.rows)
            if keys[-1] == "series":
                return self._series(value, signals, place)
            # A vector may stand as a row or as a column, and a weight is both.
            found = self._matrix(value, UNKNOWN, Axis(None, signals.names), place)
            self._note(value, found, place)
            return in_order(found, signals.names, signals.names, place)
        key = keys[-1] if keys[-2] == "model" else None
        rows, columns = self._axis(agent, kinds.rows, key), self._axis(other, kinds.columns, key)
        square = keys[-1] == "A" and kinds.neighbour is None
        found = self._matrix(value, rows, columns, place, square)
        self._note(value, found, place)
        values = in_order(found, rows.names, columns.names or (found.rows if square else ()), place)
        on_its_side = values.shape[::-1] == (rows.size or 1, columns.size or 1)
        return values.T if on_its_side and 1 in values.shape else values

    def _series(self, value: Any, signals: Axis, place: str) -> Array:
        if is_frame(value):
            found = from_frame(value, place, self._dt or self._period, self._zone)
            values = in_order(found, (), signals.names, place)
        else:
            found = self._read(read_series, value, place, signals, self._dt, self._period)
            self._note(value, found, place)
            values = found.values
        if found.times is not None:
            stated = {} if is_frame(value) else {"step_seconds": value.get("step_seconds")}
            self._dates[place] = {"times": found.times.tolist(), **stated}
            self.unzoned += [place] * (not found.is_zoned)
            return values
        is_row_vector = values.ndim == 2 and len(values) == signals.size == 1
        return values.T if is_row_vector else values

    def _matrix(
        self, value: Any, rows: Axis, columns: Axis, place: str, square: bool = False
    ) -> Labelled:
        if is_frame(value):
            return from_frame(value, place)
        return self._read(read_matrix, value, place, rows, columns, square)

    def _read(self, read: Callable[..., Labelled], value: Any, place: str, *how: Any) -> Labelled:
        """Like agents share their files, so each is read once."""
        if self._folder is None:
            raise InputError(place, "cannot name a file here")
        try:
            options = validated(FileOptions, {"timezone": self._zone, **value})
        except InputError as error:
            raise InputError(f"{place}.{error.place}", error.cause) from None
        key = read, options.model_dump_json(), repr(how)
        if key not in self._files:
            path = self._folder / options.file.replace("\\", "/")
            self._files[key] = read(path, options, *how)
            if read is read_series and path.absolute() not in self.series_files:
                self.series_files.append(path.absolute())
        return self._files[key]

    def _note(self, value: Any, found: Labelled, place: str) -> None:
        if _is_file(value):
            shape = " × ".join(map(str, (*found.values.shape, 1, 1)[:2]))
            columns = f"columns {', '.join(found.columns[:20])}" if any(found.columns) else ""
            parts = [f"{place}: {value['file']}", shape, columns, found.note]
            self.notes.append(", ".join(filter(None, parts)))
            self.warnings |= dict.fromkeys(found.warnings)

    def _axis(self, agent: Any, kind: str | None, reading: str | None = None) -> Axis:
        """An agent's signals of a kind, by their list or else by the model's matrix for them.

        `reading` is the matrix that is being read, which cannot tell of itself.
        """
        if kind is None or not isinstance(agent, Mapping):
            return UNKNOWN
        if isinstance(given := agent.get(kind), list | tuple):
            names = [str(s.get("name") if isinstance(s, Mapping) else s) for s in given]
            return Axis(len(names), names)
        formulas = _section(agent, "model").get({X: "equations", Y: "outputs"}.get(kind, ""))
        if formulas and isinstance(formulas, Mapping | list):
            return Axis(
                len(formulas), [*map(str, formulas)] if isinstance(formulas, Mapping) else ()
            )
        key = COUNTED_BY[kind]
        matrix = _section(agent, "model").get(key)
        if matrix is None and kind == Y:
            return self._axis(agent, X, reading)
        if matrix is None or key == reading:
            return UNKNOWN
        rows, columns = (self._axis(agent, each, key) for each in MATRICES[key])
        try:
            if is_frame(matrix) or _is_file(matrix):
                found = self._matrix(matrix, rows, columns, "", square=kind == X)
            else:
                found = Labelled(np.array(entries_of(matrix, ""), object))
        except InputError:
            return UNKNOWN  # it is reported in its own place
        states = len(np.atleast_1d(found.values)) if kind == X else rows.size or columns.size
        size = states if kind == X else found.values.size // (states or 1)
        labels = found.rows if kind in (X, Y) else found.columns
        if kind == X and not labels:
            labels = found.columns
        are_names = len(labels) == size and not "".join(labels).isdigit()
        return Axis(size, labels if are_names else ())


def _with_frames_names(agent: Any, place: str) -> Any:
    """An agent whose A is a labelled frame has its labels as the states' names."""
    A = _section(agent, "model").get("A")
    labels = from_frame(A, f"{place}.model.A").rows if is_frame(A) else ()
    return {**agent, X: list(labels)} if labels and agent.get(X) is None else agent


def _is_file(value: Any) -> bool:
    return isinstance(value, Mapping) and "file" in value


def _section(data: Any, key: str) -> Mapping[str, Any]:
    found = data.get(key) if isinstance(data, Mapping) else None
    return found if isinstance(found, Mapping) else {}


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < np.inf else None
    except (TypeError, ValueError, OverflowError):
        return None
