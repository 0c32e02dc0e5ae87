"""Numbers with the labels of their rows and columns, and their matching to signals."""

from collections.abc import Sequence
from typing import NamedTuple

from meshmpc.errors import InputError
from meshmpc.files.names import aligned
from meshmpc.mpc.arrays import Array


class Axis(NamedTuple):
    """The signals that a matrix's rows, or its columns, stand for, as far as they are known."""

    size: int | None = None
    names: Sequence[str] = ()


UNKNOWN = Axis()


class Labelled(NamedTuple):
    values: Array
    rows: Sequence[str] = ()  # labels, where there are any
    columns: Sequence[str] = ()
    note: str = ""  # on how it was read
    warnings: Sequence[str] = ()  # of other readings that fit too
    times: Array | None = None  # of a dated series' rows, in seconds since 1970
    is_zoned: bool = False  # the file or its options say which zone those are in


def in_order(found: Labelled, rows: Sequence[str], columns: Sequence[str], place: str) -> Array:
    """The values, with the rows and columns that have these names put in their order."""
    values = found.values
    for axis, (labels, names) in enumerate(((found.rows, rows), (found.columns, columns))):
        try:
            order = aligned(labels, names) if labels else None
        except ValueError as error:
            raise InputError(place, f"{('its rows', 'its columns')[axis]}: {error}") from None
        if order is not None:
            values = values.take(order, axis)
    return values
