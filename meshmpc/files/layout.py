"""Which of a file's first rows are titles, names and units, and which columns hold what."""

import re
from dataclasses import dataclass
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.cells import Row
from meshmpc.files.spelling import SWITCH, is_amount, is_gap, is_number
from meshmpc.files.stamps import stamp_kind

_METRIC = "[µumcdhkMG]?(?:m|s|g|l|L|A|V|W|Wh|VA|var|J|N|Nm|Pa|bar|Hz|mol)"
_OTHER = "°?[CFK]|deg ?[CF]?|°|%|h|hr|min|sec|d|t|lb|ft|psi|rad|rpm|ppm|pu|gpm|EUR|USD|[€$]|1"
_ATOM = rf"(?:{_METRIC}|{_OTHER})\^?[23²³]?"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_ATOM}(?:[/·*]{_ATOM})*|-|")
_TYPO = re.compile(r"[-+~<>]?\s*(?:[\d.,]*\d[\d.,]*\s*\S{0,6}|[\dOol]*[.,]\d+|[Oo]\d+)")
_WITH_UNIT = re.compile(r"[-+−]?[\d.,]*\d\s?([^\W\d]\S*|°\S*)")
_WEEK = re.compile(r"(?:19|20)\d\d[-/]")  # or a month, as in 2025-W03 and 2025-01
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|totaa?le?|sum(?:me|ma)?|gesamt|average|avg|mean|m(?:in|ax)(?:imum)?)"
    r"(?:[ :].*)?",
    re.IGNORECASE,
)
WORDS = ("text", "worded", "empty")  # the kinds of column that need not be there


@dataclass(frozen=True)
class Layout:
    start: int  # the first row of data, among those given
    headers: list[list[str]]  # the rows above it that may name its columns, the likeliest first
    units: list[str]
    kinds: list[
        str
    ]  # of each column: number, worded (as on or $5), text, empty, date, clock or both


def layout_of(
    path: Path, rows: list[Row], comments: dict[int, list[str]], header: bool | None
) -> Layout:
    """From the first rows that are not empty, with their cells stripped."""
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    kinds = [_kind([cells[column] for cells in later]) for column in range(width)]
    start = _first_data_row(path, rows, kinds, header)
    kinds = [_kind([cells[column] for _, cells in rows[start:]]) for column in range(width)]
    if "number" not in kinds:
        kinds = ["number" if kind == "worded" else kind for kind in kinds]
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


def _first_data_row(path: Path, rows: list[Row], kinds: list[str], header: bool | None) -> int:
    valued = [column for column, kind in enumerate(kinds) if kind not in WORDS]
    worded = [] if valued else [column for column, kind in enumerate(kinds) if kind == "worded"]
    values = [[cells[column] for column in valued or worded] for _, cells in rows]
    is_data = (lambda cells: any(map(_is_worded, cells))) if worded else _is_data
    start = next((row for row, cells in enumerate(values) if is_data(cells)), None)
    if start is None:
        raise InputError(path, "holds no row of numbers")
    while start > 1 and "both" in kinds and stamp_kind(rows[start - 1][1][kinds.index("both")]):
        start -= 1  # a log's first values may be words
    if start and {*values[start]} == {"", "-"}:  # a row of units, as it has no time
        start += any(kinds[column] != "number" for column in valued) and start + 1 < len(rows)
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
        filled
        and all(is_gap(c) or _TYPO.fullmatch(c) for c in filled)
        and not _WEEK.match(filled[0])
    ):
        return "number"
    if filled and all(_is_worded(cell) or is_gap(cell) for cell in filled):
        return "worded"
    return "text" if filled else "empty"


def _is_worded(cell: str) -> bool:
    return cell.lower() in SWITCH or is_amount(cell)


def unit_after(cells: list[str]) -> str:
    """The unit that follows each of a column's numbers, as in 21.5 °C. Else empty.

    A percentage is left alone, as 45% may mean 45 or 0.45.
    """
    found = (_WITH_UNIT.fullmatch(cell) for cell in cells if cell and not is_gap(cell))
    units = {each[1] if each else "" for each in found}
    return unit if len(units) == 1 and _UNIT.fullmatch(unit := units.pop()) else ""


def without_summary(rows: list[Row]) -> list[Row]:
    """A table's last rows, without those such as Total that stand in the place of a time."""
    count = len(rows)
    while count and _is_summary(rows[count - 1][1]):
        count -= 1
    if not count or count == len(rows):
        return rows
    last = [cell.strip() for cell in rows[count - 1][1]]
    is_label = not is_number(last[0]) and not any(map(stamp_kind, last))  # and so may Total be
    return rows if is_label else rows[:count]


def _is_summary(cells: list[str]) -> bool:
    filled = [*filter(None, map(str.strip, cells))]
    return bool(_SUMMARY.fullmatch(filled[0])) and not any(map(stamp_kind, filled))


def _is_data(cells: list[str]) -> bool:
    """A spreadsheet's #N/A is data with a fault: passing over it would lose a row unnoticed."""
    filled = [cell for cell in cells if cell]
    if not filled or (filled[0] == "-" and not any(map(is_number, filled)) and len(filled) > 1):
        return False
    return any(test(filled[0]) for test in (is_gap, is_number, is_amount, stamp_kind))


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
