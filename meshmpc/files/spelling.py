"""Numbers as a column of cells spells them, with either decimal mark and with thousands apart."""

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from meshmpc.files.text import number
from meshmpc.mpc.arrays import Array

APART = "\x1f"  # between the cells of a column, which is kept as one text
_GAP = re.compile(
    r"#.*|-+|\?|n/?a|n/e|na[nt]|<na>|null|none|bad.*|err(or)?|no data|missing|i/o .*"
    r"|unavailable|unknown|undefined|shutdown|comm fail|pt created|intf shut|scan off"
)
_ON = "on true yes open opened running active ein an"
_OFF = "off false no closed stopped inactive aus"
SWITCH = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_CURRENCY = re.compile(
    r"\s*(?:(?:US|[ACR])?\$|[€£¥₹₩¢]|EUR|USD|GBP|CHF|[DNS]EK|[DN][KO]K|PLN|CZK|kr\.?|zł|Kč)\s*"
)
_NEGATIVE = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,]+)-")
_OTHER = {".": ",", ",": "."}
_THOUSAND_OR_NOT = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_SPACED.sub("", cell))) or number(cell) is not None


def bare(cell: str) -> str:
    """Without a currency, and with a minus sign for an accountant's (1.50) or 1.50-."""
    amount, signs = _CURRENCY.subn("", cell.strip(), 1)
    if signs and amount == "-":  # a spreadsheet's zero
        return "0"
    negative = _NEGATIVE.fullmatch(amount)
    return f"-{negative[1] or negative[2]}" if negative else amount


def is_amount(cell: str) -> bool:
    """A number in an accountant's spelling. A header may have (1) as a unit or a footnote."""
    return bare(cell) != cell and is_number(bare(cell)) and not re.fullmatch(r"\(\d\)", cell)


def is_gap(cell: str) -> bool:
    """What a spreadsheet or a historian writes in a number's place."""
    return bool(_GAP.fullmatch(cell.lower()))


def decimal_mark(cells: Iterable[str], usual: str) -> str:
    """Raises ValueError, with the cell and the cause, where the cells do not settle it."""
    proofs: dict[str, str] = {}
    open_ones: dict[str, str] = {}  # such as 1.234, which is a thousand in half the world
    for spelt in cells:
        cell = _SPACED.sub("", bare(spelt))
        marks = re.findall(r"[.,]", cell) if _NUMBER.fullmatch(cell) else []
        if cell == bare(spelt) and _THOUSAND_OR_NOT.fullmatch(cell):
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
    if other in column or "_" in column:
        return np.array([_value(cell, decimal) for cell in column.split(APART)])
    cells = column.replace(decimal, ".").split(APART)
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([_plain_value(cell, decimal) for cell in cells])


def _plain_value(cell: str, decimal: str) -> float:
    """Of a cell whose decimal mark was replaced by a point."""
    try:
        return float(cell)
    except ValueError:
        return _value(cell.replace(".", decimal), decimal)


@lru_cache(2**16)
def _value(spelt: str, decimal: str) -> float:
    other, cell = _OTHER[decimal], _SPACED.sub("", bare(spelt))
    cell = cell.replace(other, "") if _grouped(other).fullmatch(cell) else cell
    value = None if other in cell and "inf" not in cell else number(cell.replace(",", "."))
    return SWITCH.get(cell.lower(), np.nan) if value is None else value


def _grouped(mark: str) -> re.Pattern[str]:
    """Thousands that this mark sets apart, and perhaps a fraction after the other."""
    return re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?")
