"""The cells of a text file or a workbook, row by row."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

from meshmpc.errors import InputError
from meshmpc.files.delimiters import ENDS, WITHIN_STAMP, delimiter_of
from meshmpc.files.limits import MAX_LOG_BYTES, MAX_LOG_CELLS
from meshmpc.files.options import FileOptions
from meshmpc.files.text import read_blocks
from meshmpc.files.weather import WEATHER, weather_rows
from meshmpc.files.workbooks import WORKBOOKS, sheet_rows

_COMMENT = re.compile(
    r'^[ \t]*(?:%|#(?![A-Z/0-9]+[!?]|N/A)|"#(?:group|datatype|default)").*', re.MULTILINE
)

Row = tuple[int, list[str]]  # a line's number and its cells


class Cells(NamedTuple):
    rows: Iterator[Row]  # with the empty ones
    delimiter: str  # empty for a workbook
    comments: dict[int, list[str]]  # the first few, by line, cut into cells
    warning: str = ""  # of another layout that fits too
    lines: int = 0  # of a text file


def read_cells(path: Path, options: FileOptions, width: int | None) -> Cells:
    """`width` is the number of columns that the caller needs, if it knows."""
    if path.suffix.lower() in WORKBOOKS:
        return Cells(sheet_rows(path, options.sheet), "", {})
    if path.suffix.lower() == WEATHER:
        return Cells(weather_rows(path), ",", {})
    blocks = read_blocks(path, MAX_LOG_BYTES)
    if declared := re.match(r'"?sep=(.)"?[ ,;]*\n', blocks[0], re.IGNORECASE):
        blocks[0] = "#" + blocks[0]
    start = blocks[0][:ENDS]
    comments = {
        start.count("\n", 0, m.start()) + 1: m[0].strip().lstrip("#% ")
        for m in _COMMENT.finditer(start)
    }
    ends = _uncommented(
        "".join(blocks[at] for at in range(len(blocks)) if not 0 < at < len(blocks) - 2)
    )
    delimiter, warning = (declared[1], "") if declared else delimiter_of(ends, options, width)
    if delimiter != " " and sum(block.count(delimiter) for block in blocks) > MAX_LOG_CELLS:
        raise InputError(path, f"has more than the limit of {MAX_LOG_CELLS:,} cells")
    cut = {
        at: next(iter(_split(path, each, delimiter, at)))[1]
        for at, each in comments.items()
        if each
    }
    lines = sum(block.count("\n") for block in blocks)
    return Cells(
        chain.from_iterable(_rows(path, blocks, delimiter)), delimiter, cut, warning, lines
    )


def _uncommented(text: str) -> str:
    return _COMMENT.sub("\0", text) if "#" in text or "%" in text else text


def _rows(path: Path, blocks: deque[str], delimiter: str) -> Iterator[Iterable[Row]]:
    line = 1
    while blocks:
        text = _uncommented(blocks.popleft())
        if delimiter == " " and ":" in text:
            text = WITHIN_STAMP.sub("\xa0", text)
        yield _split(path, text.removesuffix("\n"), delimiter, line)
        line += text.count("\n")


def _split(path: Path, text: str, delimiter: str, first: int) -> Iterable[Row]:
    """`first` is the number of the text's first line."""
    lines = [*map(str.strip, text.split("\n"), repeat(None if delimiter == " " else " "))]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    if '"' not in text and "\0" not in text and max(map(len, lines)) < csv.field_size_limit():
        return enumerate(reader, first)  # each line is a row, and none can be at fault
    try:
        rows, line = [], first - 1
        for cells in reader:
            last = reader.line_num + first - 1
            if line + 1 != last and line >= 10:  # only a header's cell has several lines
                cause = "has a quotation mark that is not closed"
                raise InputError(f"{path}, line {line + 1}", cause)
            line = last
            if cells != ["\0"]:
                rows.append((line, cells))
        return rows
    except csv.Error as error:
        place = f"{path}, line {reader.line_num + first - 1}"
        raise InputError(place, f"is not valid CSV: {error}") from None
