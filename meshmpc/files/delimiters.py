"""What parts the cells of a text file."""

import re

from meshmpc.files.options import FileOptions
from meshmpc.files.spelling import bare, is_number
from meshmpc.files.stamps import stamp_kind

ENDS = 20_000  # characters at each end that show how a file is laid out
WITHIN_STAMP = re.compile(r"(?<=\d) (?=\d{1,2}:\d\d)|(?<=\d) (?=[AP]M\b)")
_DECIMAL_COMMA = re.compile(r" *[-+−]?\d+(\.\d{3})*(,\d+([eE][-+]?\d+)?)? *")
_SPACED_DECIMAL_COMMAS = re.compile(r"(?:[-+]?\d+(?:,\d+)? +)+[-+]?\d+(?:,\d+)?")
_SPACED_THOUSANDS = re.compile(r"-?\d{1,3}( \d{3})+([.,]\d+)?")


def delimiter_of(text: str, options: FileOptions, width: int | None) -> tuple[str, str]:
    """The delimiter, and a warning if another fits too. `width` is the columns that are needed.

    It goes by the last rows, as those are the least likely to be titles.
    """
    tail = text[-ENDS:].split("\n")
    if len(text) > ENDS and len(tail) > 2:
        del tail[0]  # it is cut
    lines = [line.strip(" ") for line in tail if re.search(r"\d", line)]
    recent = [re.sub(r'"[^"]*"', "", line) for line in lines[len(lines) // 2 :]] or [""]
    usual = [mark for mark in ";\t|," if 2 * sum(mark in line for line in recent) >= len(recent)]
    if "," in usual:  # another mark may then stand within a text, as in BZN|DE
        usual = [mark for mark in usual if mark == "," or _parts_values(mark, recent)]
    if usual and usual[0] != ",":
        return usual[0], ""
    if any("," in line for line in lines):
        rows = [line for line in lines if not re.search(r"[^\W\deE]", line)] or lines
        if all(map(_DECIMAL_COMMA.fullmatch, rows)) and rows[-1] == lines[-1]:
            return _one_column_or_two(text, rows, options, width)
        if usual and all(map(_SPACED_DECIMAL_COMMAS.fullmatch, recent)):
            return " ", ""
    one_number = width == 1 and _SPACED_THOUSANDS.fullmatch(recent[-1])
    spaced = not usual and " " in WITHIN_STAMP.sub("", recent[-1]) and not one_number
    return " " if spaced else ",", ""


def _parts_values(mark: str, lines: list[str]) -> bool:
    cells = (cell.strip() for line in lines for cell in line.split(mark))
    return any(not cell or is_number(bare(cell)) or stamp_kind(cell) for cell in cells)


def _one_column_or_two(
    text: str, rows: list[str], options: FileOptions, width: int | None
) -> tuple[str, str]:
    """Rows such as 2,5 are one number or two."""
    if options.decimal:
        return ";" if options.decimal == "," or width == 1 else ",", ""
    words = [line for line in text[:ENDS].split("\n") if re.search(r"[^\W\deE]|^,", line)]
    if words and "," in words[-1]:
        return ",", ""
    if width == 1 or (width is None and not all("," in row for row in rows)):
        return ";", ""
    if width is not None:
        return ",", ""
    return ",", (
        f"{rows[0]!r} is read as two columns, but may be one number with a decimal comma; "
        'say which with `decimal: "."` or `decimal: ","`'
    )
