"""The one reader of tables, for matrices, schedules, recorded noise and logs.

It gives names, units, times and numbers. A column becomes numbers only when a caller asks for it,
so one that nobody asks for may hold anything.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.cells import Cells, Row, read_cells
from meshmpc.files.layout import layout_of
from meshmpc.files.limits import MAX_CELLS, MAX_COLUMNS
from meshmpc.files.names import name_and_unit, plain, position
from meshmpc.files.options import FileOptions
from meshmpc.files.spelling import APART, decimal_mark, numbers_in
from meshmpc.mpc.arrays import Array

HEAD, CHUNK = 200, 500  # rows that show the layout, and rows that are taken at once


class EmptyRow(NamedTuple):
    line: int
    has_cells: bool  # else the line is blank


class Table:
    """Columns go by their position in the file."""

    def __init__(
        self,
        path: Path,
        options: FileOptions | None = None,
        width: int | None = None,
        cells: Cells | None = None,
    ) -> None:
        """`width` is how many columns of numbers the caller needs, if it knows.

        With `cells`, the path only names the table.
        """
        self.path, self.options = path, options or FileOptions()
        cells = cells or read_cells(path, self.options, width)
        self.warnings = [f"{path}: {cells.warning}"] if cells.warning else []
        self._delimiter, self.empty_rows = cells.delimiter, list[EmptyRow]()
        rows = self._filled(cells.rows)
        head = [(line, [cell.strip() for cell in row]) for line, row in islice(rows, HEAD)]
        layout = layout_of(path, head, cells.comments, self.options.header)
        self.headers, self.kinds, self._units = layout.headers, layout.kinds, layout.units
        has_header = layout.start > 0 and all(self.labels_of(self.numeric))
        self.header_line = head[layout.start - has_header][0]
        self._sample = [row for _, row in head[layout.start :]]
        self.lines: list[int] = []
        self._columns = self._joined(self._data(chain(head[layout.start :], rows)))

    @property
    def labels(self) -> list[str]:
        """The header's cells, or none."""
        return self.headers[0] if self.headers else []

    @property
    def names(self) -> list[str]:
        return [name_and_unit(label)[0] for label in self.labels]

    @property
    def units(self) -> list[str]:
        return [
            name_and_unit(label)[1] or unit
            for label, unit in zip(self.labels, self._units, strict=False)
        ]

    @property
    def index(self) -> int | None:
        """The column that labels the rows, if there is one."""
        first = next(column for column, kind in enumerate(self.kinds) if kind != "empty")
        if "number" not in self.kinds[first + 1 :]:
            return None
        own, following = (self.labels or ["none"] * len(self.kinds))[first : first + 2]
        unnamed = plain(own) in ("", "unnamed:0", "index") and following
        kind = self.kinds[first]
        return first if kind == "text" or (kind == "number" and unnamed) else None

    @property
    def numeric(self) -> list[int]:
        return [c for c, kind in enumerate(self.kinds) if kind == "number" and c != self.index]

    def labels_of(self, columns: Sequence[int]) -> list[str]:
        return [self.labels[column] for column in columns] if self.labels else []

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}", cause)

    def cells(self, column: int) -> list[str]:
        return [cell.strip() for cell in self._columns[column].split(APART)]

    def look_for(self, name: str) -> int | None:
        try:
            found = [at for header in self.headers if (at := position(header, name)) is not None]
        except ValueError as error:
            raise InputError(self.path, str(error)) from None
        return found[0] if found else None

    def find(self, name: str) -> int:
        if (found := self.look_for(name)) is None:
            labels = ", ".join(filter(None, self.labels[:30])) or "no names"
            raise InputError(self.path, f"holds {labels}; none is called {name!r}")
        return found

    def numbers(self, columns: Sequence[int], gaps: bool = False) -> Array:
        """A cell without a number is refused, or with `gaps` NaN."""
        decimal = self.options.decimal or self._decimal_mark(columns)
        values = np.array([numbers_in(self._columns[column], decimal) for column in columns]).T
        if not gaps and np.isnan(values).any():
            row, at = np.argwhere(np.isnan(values))[0]
            cell = self.cells(columns[at])[row]
            place = f"{self.path}, line {self.lines[row]}, column {columns[at] + 1}"
            raise InputError(place, f"{cell[:60]!r} is not a number" if cell else "is empty")
        return values.reshape(len(self.lines), len(columns))

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """The first rows mostly settle it. Else the whole columns must."""
        numeric = sorted({*self.numeric, *columns})
        cells = [row[column] for row in self._sample for column in numeric if column < len(row)]
        # A single column has no delimiter that could tell which mark is usual.
        usual = "," if self._delimiter == ";" and len(self.kinds) > 1 else "."
        unusual = "." if usual == "," else ","
        for column in columns:
            if unusual in self._columns[column]:
                cells += dict.fromkeys(self.cells(column))
        try:
            return decimal_mark(cells, usual)
        except ValueError as error:
            cell, cause = error.args
            rows = (each.index(cell) for each in map(self.cells, numeric) if cell in each)
            raise self.fault(next(rows, 0), f"{cell!r}: {cause}") from None

    def _filled(self, rows: Iterator[Row]) -> Iterator[Row]:
        for line, cells in rows:
            if len(cells) > MAX_COLUMNS:
                raise InputError(self.path, f"has more than the limit of {MAX_COLUMNS:,} columns")
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
            else:
                self.empty_rows.append(EmptyRow(line, len(cells) > 1 or cells == [""]))

    def _data(self, rows: Iterator[Row]) -> Iterator[list[str]]:
        """A row may lack, or add, only cells that hold nothing that counts."""
        usual = len(self._sample[0])
        used = max(c for c, kind in enumerate(self.kinds) if kind != "empty") + 1
        needed = max(c for c, kind in enumerate(self.kinds) if kind not in ("text", "empty")) + 1
        header = [*filter(None, self.labels)]
        for line, cells in rows:
            alike = header and cells[0].strip() == self.labels[0]
            if alike and [*filter(None, map(str.strip, cells))] == header:
                continue  # two files were joined
            self.lines.append(line)
            ragged = len(cells) != usual and self._delimiter
            if ragged and (len(cells) < needed or any(cells[min(used, usual) :])):
                cause = f"has {len(cells)} values, but line {self.lines[0]} has {usual}"
                raise self.fault(-1, cause)
            yield cells

    def _joined(self, rows: Iterator[list[str]]) -> list[str]:
        """Each column as one text, which takes far less memory than its cells would."""
        width = len(self.kinds)
        chunks: list[list[str]] = [[] for _ in range(width)]
        while taken := list(islice(rows, CHUNK)):
            if len(self.lines) * width > MAX_CELLS:
                raise InputError(self.path, f"has more than the limit of {MAX_CELLS:,} cells")
            columns = zip_longest([""] * width, *taken, fillvalue="")
            for chunk, column in zip(chunks, columns, strict=False):
                chunk.append(APART.join(column[1:]))
        joined = [APART.join(chunk) for chunk in chunks]
        if any(column.count(APART) != len(self.lines) - 1 for column in joined):
            raise InputError(self.path, "holds no row of numbers, or control characters in them")
        return joined
