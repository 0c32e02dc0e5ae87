"""Which of a file's first rows are titles, names and units, and which columns hold what."""

import re
from dataclasses import dataclass
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.cells import Row
from meshmpc.files.spelling import is_gap, is_number
from meshmpc.files.times import stamp_kind

_METRIC = "[µumcdhkMG]?(?:m|s|g|l|L|A|V|W|Wh|VA|var|J|N|Nm|Pa|bar|Hz|mol)"
_OTHER = "°?[CFK]|deg ?[CF]?|°|%|h|hr|min|sec|d|t|lb|ft|psi|rad|rpm|ppm|pu|gpm|EUR|USD|[€$]|1"
_ATOM = rf"(?:{_METRIC}|{_OTHER})\^?[23²³]?"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_ATOM}(?:[/·*]{_ATOM})*|-|")
_TYPO = re.compile(r"[-+~<>]?\s*(?:[\d.,]*\d[\d.,]*\s*\S{0,6}|[\dOol]*[.,]\d+|[Oo]\d+)")


@dataclass(frozen=True)
class Layout:
    start: int  # the first row of data, among those given
    headers: list[list[str]]  # the rows above it that may name its columns, the likeliest first
    units: list[str]
    kinds: list[str]  # of each column: number, text, empty, date, clock or both


def layout_of(
    path: Path, rows: list[Row], comments: dict[int, list[str]], header: bool | None
) -> Layout:
    """From the first rows that are not empty, with their cells stripped."""
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    kinds = [_kind([cells[column] for cells in later]) for column in range(width)]
    valued = [column for column, kind in enumerate(kinds) if kind not in ("text", "empty")]
    start = _first_data_row(path, rows, valued, header)
    kinds = [_kind([cells[column] for _, cells in rows[start:]]) for column in range(width)]
    above = [cells for _, cells in rows[:start]]
    if not above:
        above = [c for line, c in comments.items() if line < rows[0][0] and len(c) == width]
    numeric = [column for column, kind in enumerate(kinds) if kind == "number"]
    headers = [_shifted(cells, kinds) for cells in above[::-1]]
    # A title has fewer cells than the table has columns, of which the first may be an index.
    headers[1:] = [cells for cells in headers[1:] if all(cells[c] for c in numeric[1:])]
    if len(headers) > 1 and all(_UNIT.fullmatch(headers[0][column]) for column in numeric):
        units, *names = headers
        return Layout(start, [*names, units], [cell.strip("[]()") for cell in units], kinds)
    return Layout(start, headers, [""] * width, kinds)


def _first_data_row(path: Path, rows: list[Row], valued: list[int], header: bool | None) -> int:
    """`valued` are the columns of numbers and times."""
    values = [[cells[column] for column in valued] for _, cells in rows]
    start = next((row for row, cells in enumerate(values) if _is_data(cells)), None)
    if start is None:
        raise InputError(path, "holds no row of numbers")
    if not start:
        is_header = _is_indexed_header(rows[0][1], rows) if header is None else header
        return int(is_header and len(rows) > 1)
    if header is not True and _has_typo(values[start - 1]):
        line, cells = rows[start - 1]
        cause = f"the row {', '.join(cells)[:60]!r} is neither all names nor all numbers"
        raise InputError(f"{path}, line {line}", f"{cause}; mend it, or say `header: true`")
    return start


def _shifted(header: list[str], kinds: list[str]) -> list[str]:
    """R leaves out the header's cell above the rows' labels."""
    labelled = kinds[0] == "text" and kinds[-1] == "number"
    return ["", *header[:-1]] if labelled and all(header[:-1]) and not header[-1] else header


def _kind(cells: list[str]) -> str:
    stamps = [kind for cell in cells if (kind := stamp_kind(cell))]
    filled = [cell for cell in cells if cell]
    if 2 * len(stamps) > len(filled):
        return "both" if "both" in stamps else stamps[0]
    if any(map(is_number, filled)) or (
        filled and all(is_gap(c) or _TYPO.fullmatch(c) for c in filled)
    ):
        return "number"
    return "text" if filled else "empty"


def _is_data(cells: list[str]) -> bool:
    """A spreadsheet's #N/A is data with a fault: passing over it would lose a row unnoticed."""
    filled = [cell for cell in cells if cell]
    if not filled or (filled[0] == "-" and not any(map(is_number, filled)) and len(filled) > 1):
        return False
    return is_gap(filled[0]) or is_number(filled[0]) or bool(stamp_kind(filled[0]))


def _is_indexed_header(first: list[str], rows: list[Row]) -> bool:
    """pandas' default: an empty corner, numbered columns, and a label on every row."""
    numbered = ["", *map(str, range(len(first) - 1))]
    return len(first) > 1 and first == numbered and all(cells[0] for _, cells in rows[1:])


def _has_typo(cells: list[str]) -> bool:
    """Whether a row that was not taken for data is nearer to that than to a header."""
    if not all(cells):
        return False
    has_fraction = any(re.search(r"\d[.,]\d", cell) and is_number(cell) for cell in cells)
    return has_fraction or all(is_number(cell) or _TYPO.fullmatch(cell) for cell in cells)
