"""Numbers as a column of cells spells them, with either decimal mark and with thousands apart."""

import re
from collections.abc import Iterable

import numpy as np

from meshmpc.files.text import number
from meshmpc.mpc.arrays import Array

APART = "\x1f"  # between the cells of a column, which is kept as one text
_GAP = re.compile(r"#.*|-+|\?|n/?a|na[nt]|<na>|null|none|bad.*|err(or)?|no data|missing|i/o .*")
_OTHER = {".": ",", ",": "."}
_THOUSAND_OR_NOT = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_SPACED.sub("", cell))) or number(cell) is not None


def is_gap(cell: str) -> bool:
    """What a spreadsheet or a historian writes in a number's place."""
    return bool(_GAP.fullmatch(cell.lower()))


def decimal_mark(cells: Iterable[str], usual: str) -> str:
    """Raises ValueError, with the cell and the cause, where the cells do not settle it."""
    proofs: dict[str, str] = {}
    open_ones: dict[str, str] = {}  # such as 1.234, which is a thousand in half the world
    for spelt in cells:
        cell = _SPACED.sub("", spelt.strip())
        marks = re.findall(r"[.,]", cell) if _NUMBER.fullmatch(cell) else []
        if cell == spelt.strip() and _THOUSAND_OR_NOT.fullmatch(cell):
            open_ones.setdefault(marks[0], spelt)
        elif len(marks) == 1:
            proofs.setdefault(marks[0], spelt)
        elif marks and _grouped(marks[0]).fullmatch(cell):
            proofs.setdefault(_OTHER[marks[0]], spelt)
    if len(proofs) == 2:
        raise ValueError(
            [*proofs.values()][1], "the file uses both commas and points in numbers; keep to one"
        )
    if not proofs and open_ones.keys() - {usual}:
        cell = open_ones[_OTHER[usual]]
        raise ValueError(
            cell,
            'could be a decimal or thousands; give the mark as `decimal: "."` or `decimal: ","`',
        )
    return next(iter(proofs), usual)


def numbers_in(column: str, decimal: str) -> Array:
    """NaN for each cell that is no number."""
    other = _OTHER[decimal]
    if other not in column and "_" not in column:
        try:
            return np.array(column.replace(decimal, ".").split(APART), float)
        except ValueError:
            pass
    grouped, values = _grouped(other), {}
    for spelt in set(cells := column.split(APART)):
        cell = _SPACED.sub("", spelt.strip())
        cell = cell.replace(other, "") if grouped.fullmatch(cell) else cell
        value = None if other in cell and "inf" not in cell else number(cell.replace(",", "."))
        values[spelt] = np.nan if value is None else value
    return np.array([values[cell] for cell in cells])


def _grouped(mark: str) -> re.Pattern[str]:
    """Thousands that this mark sets apart, and perhaps a fraction after the other."""
    return re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?")
