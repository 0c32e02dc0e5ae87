"""The cells of a text file or a workbook, row by row."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from meshmpc.errors import InputError
from meshmpc.files.delimiters import ENDS, WITHIN_STAMP, delimiter_of
from meshmpc.files.limits import MAX_CELLS, MAX_ROWS, MAX_TABLE_BYTES
from meshmpc.files.options import FileOptions
from meshmpc.files.text import read_text
from meshmpc.files.workbooks import WORKBOOKS, sheet_rows

_COMMENT = re.compile(r"^[ \t]*(?:%|#(?![A-Z/0-9]+[!?]|N/A)).*", re.MULTILINE)

Row = tuple[int, list[str]]  # a line's number and its cells


class Cells(NamedTuple):
    rows: Iterator[Row]  # with the empty ones
    delimiter: str  # empty for a workbook
    comments: dict[int, list[str]]  # the first few, by line, cut into cells
    warning: str = ""  # of another layout that fits too


def read_cells(path: Path, options: FileOptions, width: int | None) -> Cells:
    """`width` is the number of columns that the caller needs, if it knows."""
    if path.suffix.lower() in WORKBOOKS:
        return Cells(sheet_rows(path, options.sheet), "", {})
    text = read_text(path, MAX_TABLE_BYTES, legacy=True)
    if text.count("\n") > MAX_ROWS:
        raise InputError(path, f"has more than the limit of {MAX_ROWS:,} lines")
    if declared := re.match(r'"?sep=(.)"?[ ,;]*\n', text, re.IGNORECASE):
        text = "#" + text
    start = text[:ENDS]
    comments = {
        start.count("\n", 0, m.start()) + 1: m[0].strip().lstrip("#% ")
        for m in _COMMENT.finditer(start)
    }
    text = _COMMENT.sub("\0", text) if "#" in text or "%" in text else text
    delimiter, warning = (declared[1], "") if declared else delimiter_of(text, options, width)
    if text.count(delimiter) > MAX_CELLS * (20 if delimiter == " " else 1):
        raise InputError(path, f"has more than the limit of {MAX_CELLS:,} cells")
    if delimiter == " ":
        text = WITHIN_STAMP.sub("\xa0", text) if ":" in text else text
    cut = {line: next(_split(path, each, delimiter), (0, []))[1] for line, each in comments.items()}
    return Cells(_split(path, text, delimiter), delimiter, cut, warning)


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines = text.split("\n")
    reader = csv.reader(
        (line.strip(None if delimiter == " " else " ") for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        line = 0
        for cells in reader:
            line += 1
            if line != reader.line_num and line > 10:  # only a header's cell has several lines
                raise InputError(f"{path}, line {line}", "has a quotation mark that is not closed")
            if cells != ["\0"]:
                yield (line := reader.line_num), cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}", f"is not valid CSV: {error}") from None
