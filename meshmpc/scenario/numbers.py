"""Numbers, vectors and matrices as a scenario gives them, and their fitting to a shape."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema
from scipy import sparse

from meshmpc.errors import InputError
from meshmpc.files.frames import real_array
from meshmpc.files.options import FileOptions
from meshmpc.files.text import number
from meshmpc.mpc.arrays import LARGEST, Array
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.scenario.typed import retyped


def _entry(value: Any, place: str) -> float | str:
    if isinstance(value, str):
        spelt = number(value)
        if spelt is None:
            return value
        value = spelt
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise ValueError(f"{place}must be a number, not {repr(value)[:40]}")
    if value != value:
        raise ValueError(f"{place}is NaN")
    size: Any = value
    return float(size) if -LARGEST <= size <= LARGEST else math.inf * (1 if size > 0 else -1)


def read_numbers(value: Any) -> Any:
    """A number, a list or a list of rows. An entry that is not a number stays as a formula."""
    if isinstance(value, Mapping):
        if value.keys() & {"steps", "series"}:
            raise ValueError(
                "cannot vary in time; set-points, prices and limits other than rates can"
            )
        # A scenario's files have been read by now.
        raise ValueError(
            "cannot name a file here" if "file" in value else "must be numbers, or {file: PATH}"
        )
    return _nested(value)


def entries_of(value: Any, place: str) -> Any:
    """The same for numbers that come from an argument, not from a file."""
    try:
        return _nested(value)
    except ValueError as error:
        raise InputError(place, str(error)) from None


def _listed(value: Any) -> Any:
    if hasattr(value, "shape"):  # of NumPy, SciPy or pandas
        plain = np.asarray(value).dtype.kind in "OU" and not sparse.issparse(value)
        return np.asarray(value).tolist() if plain else _real(value).tolist()
    return retyped(list(value) if isinstance(value, range) else value)


def _real(value: Any) -> Array:
    try:
        return real_array(value, "")
    except InputError as error:
        raise ValueError(error.cause) from None


def _nested(value: Any) -> Any:
    value = _listed(value)
    if not isinstance(value, list | tuple):
        return _entry(value, "")
    rows: list[Any] = [row if type(row) is float else _listed(row) for row in value]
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
_FILE = FileOptions.model_json_schema() | {"required": ["file"]}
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
    is_plain = all(type(entry) is float for entry in entries.flat)
    result = entries.astype(float) if is_plain else np.empty(entries.shape)
    for index, entry in () if is_plain else np.ndenumerate(entries):
        try:
            formula = Expression(entry) if type(entry) is str else entry
            is_formula = isinstance(formula, Expression)
            result[index] = formula.value(quantities or {}) if is_formula else entry
        except ExpressionError as error:
            raise InputError(place, str(error)) from None
    if not open and not (np.abs(result) <= LARGEST).all():
        raise InputError(place, f"must be finite, and no larger than {LARGEST:g}")
    return result


def substituted(value: Any, quantities: Mapping[str, float], place: str) -> Any:
    """The same number, list or matrix, with each formula in it worked out."""
    if value is None or isinstance(value, Mapping) or not quantities:
        return value
    return evaluated(np.array(value, object), place, quantities, open=True).tolist()


def with_formulas(value: Any, found: Array) -> Any:
    """What was `found` from a value, with expressions again where the value names a parameter."""
    entries, result = np.array(value, object), found.astype(object)
    is_diagonal = found.ndim == 2 and entries.shape != found.shape
    given = np.resize(entries, len(found) if is_diagonal else found.shape)
    for index, entry in np.ndenumerate(given):
        if isinstance(entry, str) and (formula := Expression(entry)).names:
            result[index * 2 if is_diagonal else index] = formula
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
    if least < -1e-9 and not definite and _is_rounding(result, units):
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        result, least = (vectors * values.clip(0)) @ vectors.T * units * units[:, None], 0
    if least < -1e-9 or (definite and least < 1e-12):
        found = np.linalg.eigvalsh(result).min()
        kind = "positive definite" if definite else "positive semidefinite"
        state = "indefinite" if least < -1e-9 else "singular"
        raise InputError(
            place, f"must be {kind}, but is {state}: it has the eigenvalue {found:.3g}"
        )
    return (result + result.T) / 2


def _is_rounding(matrix: Array, units: Array) -> bool:
    """Whether a matrix is semidefinite but for the last digit that it was printed with."""
    entries = [Decimal(repr(entry)).normalize() for entry in matrix.ravel().tolist()]
    digits = max(len(entry.as_tuple().digits) for entry in entries)
    last = min(entry.adjusted() - len(entry.as_tuple().digits) + 1 for entry in entries if entry)
    places = [max(last, entry.adjusted() - digits + 1) if entry else last for entry in entries]
    errors = 0.5 * 10.0 ** np.reshape(places, matrix.shape) / units / units[:, None]
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    return digits > 1 and bool(
        -values[0] <= min(0.05, abs(vectors[:, 0]) @ errors @ abs(vectors[:, 0]))
    )


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def shaped(
    value: Any, shape: tuple[int, ...], place: str, default: float = 0.0, *, open: bool = False
) -> Array:
    """A block of any shape. One number stands for all entries."""
    if len(shape) == 2 and np.ndim(value):
        return evaluated(table(value, shape[0], shape[1], place), place, open=open)
    return vector(value, math.prod(shape), place, default=default, open=open).reshape(shape)
