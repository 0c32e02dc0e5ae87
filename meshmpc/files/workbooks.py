"""The cells of a spreadsheet's workbook, as text. Formulas give the values that were saved."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_CELLS, MAX_UNPACKED
from meshmpc.files.text import read_bytes

WORKBOOKS = (".xlsx", ".xlsm")


def sheet_names(path: Path) -> list[str]:
    return [sheet.title for sheet in _workbook(path).worksheets]


def _workbook(path: Path) -> Any:
    import openpyxl

    content = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(content) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= MAX_UNPACKED:
            with warnings.catch_warnings(action="ignore"):
                return openpyxl.load_workbook(
                    content, read_only=True, data_only=True, keep_links=False
                )
    except Exception as error:  # the readers raise all sorts on a damaged file
        raise InputError(path, f"is not a readable workbook ({error})") from None
    raise InputError(
        path, f"unpacks to more than the limit of {MAX_UNPACKED // 2**20} MiB; save it as CSV"
    )


def sheet_rows(path: Path, name: str | None) -> Iterator[tuple[int, list[str]]]:
    sheets, count = {sheet.title: sheet for sheet in _workbook(path).worksheets}, 0
    try:
        for sheet in sheets.values():
            sheet.reset_dimensions()  # what the file says of its size may be wrong
        filled = [
            title for title, sheet in sheets.items() if next(iter(sheet.values), None) is not None
        ]
        if name not in sheets and (name is not None or len(filled) != 1):
            raise InputError(path, f"has the sheets {', '.join(sheets)}; say which with `sheet`")
        for line, values in enumerate(sheets[name or filled[0]].values, 1):
            if (count := count + 10 + len(values)) > MAX_CELLS:
                raise InputError(path, f"has more than the limit of {MAX_CELLS:,} cells")
            yield line, [*map(spelt, values)] or ["", ""]
    except InputError:
        raise
    except Exception as error:
        raise InputError(path, f"is not a readable workbook ({error})") from None


def spelt(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else f"{value:.17e}" if isinstance(value, float) else str(value)
