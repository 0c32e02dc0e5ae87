"""Numbers, vectors and matrices as a scenario gives them, and their fitting to a shape."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.scenario.matrix_files import read_matrix
from meshmpc.scenario.text import number

LARGEST = 1e50


def _entry(value: Any, place: str) -> float | str:
    if isinstance(value, str):
        spelt = number(value)
        if spelt is None:
            return value
        value = spelt
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"{place}must be a number, not {repr(value)[:40]}")
    if value != value:
        raise ValueError(f"{place}is NaN")
    return float(value) if -LARGEST <= value <= LARGEST else math.inf * (1 if value > 0 else -1)


def read_numbers(value: Any, info: ValidationInfo) -> Any:
    """A number, a list or a list of rows. An entry that is not a number stays as a formula."""
    if isinstance(value, Mapping):
        if value.keys() & {"steps", "series"}:
            raise ValueError(
                "cannot vary in time; set-points, prices and limits other than rates can"
            )
        if "file" not in value or set(value) - {"file", "name"}:
            raise ValueError("must be numbers, or {file: PATH} with an optional name")
        folder, name = (info.context or {}).get("folder", Path()), value.get("name")
        if folder is None:
            raise ValueError("cannot name a file here")
        path = folder / str(value["file"]).replace("\\", "/")
        value = read_matrix(path, None if name is None else str(name))
    return _nested(value)


def entries_of(value: Any, place: str) -> Any:
    """The same for numbers that come from an argument, not from a file."""
    try:
        return _nested(value)
    except ValueError as error:
        raise InputError(place, str(error)) from None


def _nested(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _entry(value, "")
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
    if not any(isinstance(row, list | tuple) for row in rows):
        return [_entry(entry, f"entry {i} ") for i, entry in enumerate(rows, 1)]
    for i, row in enumerate(rows, 1):
        if not isinstance(row, list | tuple):
            raise ValueError(f"row {i} must be a list, like the others")
        if len(row) != len(rows[0]):
            raise ValueError(f"row {i} has {len(row)} entries, but row 1 has {len(rows[0])}")
    return [
        [_entry(entry, f"row {i}, column {j} ") for j, entry in enumerate(row, 1)]
        for i, row in enumerate(rows, 1)
    ]


_ENTRY = {"type": ["number", "string"]}
_ROW = {"type": "array", "items": _ENTRY}
_FILE = {
    "type": "object",
    "properties": {"file": {"type": "string"}, "name": {"type": "string"}},
    "required": ["file"],
    "additionalProperties": False,
}
Numbers = Annotated[
    Any,
    PlainValidator(read_numbers),
    WithJsonSchema({"anyOf": [_ENTRY, _ROW, {"type": "array", "items": _ROW}, _FILE]}),
]


def table(value: Any, rows: int | None, columns: int | None, place: str, why: str = "") -> Any:
    """The entries as a two-dimensional object array. A flat list is one row or one column."""
    entries = np.array(value, dtype=object)
    if entries.ndim < 2:
        upright = columns == 1 or (columns is None and rows != 1) or (rows == entries.size != 1)
        entries = entries.reshape((entries.size, 1) if upright else (1, entries.size))
    for wanted, found, word in zip((rows, columns), entries.shape, ("row", "column"), strict=True):
        if wanted is not None and found != wanted:
            reason = why or f"needs {wanted}"
            raise InputError(place, f"has {counted(found, word)}, but {reason}")
    return entries


def evaluated(
    entries: Any, place: str, quantities: Mapping[str, float] | None = None, *, open: bool = False
) -> Array:
    """The entries as floats. Infinity is allowed only where it leaves a limit `open`."""
    result = np.empty(entries.shape)
    for index, entry in np.ndenumerate(entries):
        try:
            result[index] = (
                Expression(entry).value(quantities or {}) if type(entry) is str else entry
            )
        except ExpressionError as error:
            raise InputError(place, str(error)) from None
    if not open and not (np.abs(result) <= LARGEST).all():
        raise InputError(place, f"must be finite, and no larger than {LARGEST:g}")
    return result


def matrix(value: Any, rows: int, columns: int, place: str, why: str = "") -> Array:
    if value is None:
        return np.zeros((rows, columns))
    return evaluated(table(value, rows, columns, place, why), place)


def vector(
    value: Any, size: int, place: str, why: str = "", default: float = 0.0, *, open: bool = False
) -> Array:
    """One number stands for all entries."""
    entries = np.array(default if value is None else value, dtype=object)
    if entries.ndim == 0:
        entries = np.full(size, entries.item(), dtype=object)
    if entries.ndim == 2 and min(entries.shape) > 1:
        raise InputError(place, "must be a list of numbers, not a matrix")
    if entries.size != size:
        found = counted(entries.size, "value")
        raise InputError(place, f"has {found}, but {why or f'needs {size}'}")
    return evaluated(entries.ravel(), place, open=open)


def weight(value: Any, size: int, place: str, why: str, *, definite: bool = False) -> Array:
    """A symmetric semidefinite matrix, given whole, by its diagonal or by one number."""
    shape = np.array(value, dtype=object).shape
    if len(shape) < 2 or min(shape) == 1:
        result = np.diag(vector(value, size, place, why))
    else:
        result = matrix(value, size, size, place, why)
    units = np.sqrt(np.abs(np.diag(result)))
    units[units == 0] = units.max(initial=0) or 1
    scaled = result / units / units[:, None]
    if not np.allclose(scaled, scaled.T, rtol=1e-6, atol=1e-9):
        raise InputError(place, "must be symmetric")
    least = np.linalg.eigvalsh(scaled).min(initial=1)
    if least < -1e-9 or (definite and least < 1e-12):
        found = np.linalg.eigvalsh(result).min()
        kind = "positive definite" if definite else "positive semidefinite"
        state = "indefinite" if least < -1e-9 else "singular"
        raise InputError(
            place, f"must be {kind}, but is {state}: it has the eigenvalue {found:.3g}"
        )
    return (result + result.T) / 2


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def shaped(
    value: Any, shape: tuple[int, ...], place: str, default: float = 0.0, *, open: bool = False
) -> Array:
    """A block of any shape. One number stands for all entries."""
    if len(shape) == 2 and np.ndim(value):
        return evaluated(table(value, shape[0], shape[1], place), place, open=open)
    return vector(value, math.prod(shape), place, default=default, open=open).reshape(shape)
