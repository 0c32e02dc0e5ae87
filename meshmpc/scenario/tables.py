"""Tables of numbers in CSV files, however a spreadsheet saved them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.text import number, read_text

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is a thousand in half the world
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0-9]+[!?]|N/A))")
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Table:
    header: list[str]  # empty if there is none
    values: Array


def read_table(path: Path) -> Table:
    """Empty rows and columns, comments and title rows are passed over. The last row of text
    above the numbers is the header if it is as wide as they are."""
    try:
        rows, delimiter = _cells(read_text(path))
    except csv.Error as error:
        raise InputError(path, f"is not valid CSV: {error}") from None
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(path, "holds no row of numbers")
    used = {column for _, cells in rows[start:] for column, cell in enumerate(cells) if cell}
    rows = [(line, [c for i, c in enumerate(cells) if i in used]) for line, cells in rows]
    header = rows[start - 1][1] if start else []
    body = [row for row in rows[start:] if row[1] != header]
    width = len(body[0][1])
    comma = _has_decimal_commas(path, body, delimiter)
    values = np.empty((len(body), width))
    for row, (line, cells) in zip(values, body, strict=True):
        if len(cells) != width:
            cause = f"has {len(cells)} values, but line {body[0][0]} has {width}"
            raise InputError(f"{path}, line {line}", cause)
        for column, cell in enumerate(cells):
            value = number(cell.replace(",", ".") if comma else cell)
            if value is None or np.isnan(value):
                place = f"{path}, line {line}, column {column + 1}"
                raise InputError(place, f"{cell!r} is not a number" if cell else "is empty")
            row[column] = value
    return Table(header if len(header) == width else [], values)


def _is_data(cells: list[str]) -> bool:
    """A spreadsheet's #N/A is data with a fault: passing over it would lose a row unnoticed."""
    first = next(filter(None, cells))
    gap = first.startswith("#") or first.lower() in ("n/a", "na", "null", "none", "-")
    return gap or number(first.replace(",", ".")) is not None


def _cells(text: str) -> tuple[list[Row], str]:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n "), re.IGNORECASE)
    skipped = [i for i, line in enumerate(lines) if _COMMENT.match(line)]
    for index in [*skipped, *([0] if declared else [])]:
        lines[index] = ""
    last = next((line.strip(" ") for line in lines[::-1] if re.search(r"\d", line)), "")
    unquoted = re.sub(r'"[^"]*"', "", last)
    found = next((mark for mark in ";\t|," if mark in unquoted), " " if " " in unquoted else ",")
    delimiter = declared[1] if declared else found
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)], delimiter


def _has_decimal_commas(path: Path, body: list[Row], delimiter: str) -> bool:
    marked = [(line, cell) for line, cells in body for cell in cells if "," in cell or "." in cell]
    commas = [(line, cell) for line, cell in marked if "," in cell]
    points = [(line, cell) for line, cell in marked if "." in cell]
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        cause = f"{cell!r}: the file uses both commas and points in numbers; keep to one"
        raise InputError(f"{path}, line {line}", cause)
    doubtful = bool(commas) != (delimiter == ";")
    if marked and doubtful and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        cause = f"{cell!r} could be a decimal or thousands; add a zero, or leave the mark out"
        raise InputError(f"{path}, line {line}", cause)
    return bool(commas)
