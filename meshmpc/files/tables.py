"""The one reader of tables, for matrices, schedules, recorded noise and logs.

It gives names, units, times and numbers. A column becomes numbers only when a caller asks for it,
so one that nobody asks for may hold anything.
"""

import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.cells import Cells, Row, read_cells
from meshmpc.files.headers import Headed
from meshmpc.files.layout import WORDS, layout_of, unit_after, without_summary
from meshmpc.files.limits import MAX_CELLS, MAX_COLUMNS, MAX_LOG_CELLS, MAX_LOG_ROWS, MAX_ROWS
from meshmpc.files.names import plain
from meshmpc.files.options import FileOptions
from meshmpc.files.spelling import APART, decimal_mark, is_gap, numbers_in
from meshmpc.mpc.arrays import Array

HEAD, CHUNK = 200, 128  # rows that show the layout, and rows that are taken at once
BATCH = 400  # chunks that are parsed at once
LONG_FORM_NUMBERS = 8  # a table with more columns of numbers keeps the usual limits
INFLUX = ("result", "table", "_start", "_stop")  # columns that describe InfluxDB's query


class EmptyRow(NamedTuple):
    line: int
    has_cells: bool  # else the line is blank


class Table(Headed):
    """Columns go by their position in the file."""

    def __init__(
        self,
        path: Path,
        options: FileOptions | None = None,
        width: int | None = None,
        cells: Cells | None = None,
        is_matrix: bool = False,
    ) -> None:
        """`width` is how many columns of numbers the caller needs, if it knows.

        With `cells`, the path only names the table. Every row of a matrix counts, even a Total.
        """
        self.path, self.options = path, options or FileOptions()
        self._is_matrix = is_matrix
        cells = cells or read_cells(path, self.options, width)
        self.warnings = [f"{path}: {cells.warning}"] if cells.warning else []
        self._delimiter, self.empty_rows = cells.delimiter, list[EmptyRow]()
        head = [
            (line, [cell.strip() for cell in row])
            for line, row in islice(self._filled(cells.rows), HEAD)
        ]
        head = head if is_matrix or len(head) == HEAD else without_summary(head)
        layout = layout_of(path, head, cells.comments, self.options.header)
        self.headers, self.kinds, self._units = layout.headers, layout.kinds, layout.units
        self.is_influx = {"result", "table", "_time"} <= {*self.labels}
        for column, label in enumerate(self.labels if self.is_influx else ()):
            self.kinds[column] = "text" if label in INFLUX else self.kinds[column]
        has_header = layout.start > 0 and all(self.labels_of(self.numeric))
        self.header_line = head[layout.start - has_header][0]
        self._sample = [row for _, row in head[layout.start :]]
        is_narrow = len(self.numeric) <= LONG_FORM_NUMBERS
        self._may_be_long = is_narrow and "text" in self.kinds and not is_matrix
        self.check_size(cells.lines, self._may_be_long)
        self.lines = array("i")
        self._order: list[int] | None = None  # of the columns, under a later header that differs
        self._columns = self._joined(chain(head[layout.start :], cells.rows))
        for column in self.numeric if self.labels else ():
            self._take_off_unit(column)

    @property
    def index(self) -> int | None:
        """The column that labels the rows, if there is one."""
        first = next(column for column, kind in enumerate(self.kinds) if kind != "empty")
        if "number" not in self.kinds[first + 1 :]:
            return None
        own, following = (self.labels or ["none"] * len(self.kinds))[first : first + 2]
        unnamed = plain(own) in ("", "unnamed:0", "index") and following
        kind = self.kinds[first]
        return first if kind in WORDS or (kind == "number" and unnamed) else None

    @property
    def numeric(self) -> list[int]:
        return [c for c, kind in enumerate(self.kinds) if kind == "number" and c != self.index]

    @property
    def worded(self) -> list[int]:
        """Columns of on and off, or of money. They count only where they are asked for."""
        return [column for column, kind in enumerate(self.kinds) if kind == "worded"]

    def check_size(self, rows: int, may_be_long: bool = False) -> None:
        most_rows, most_cells = (
            (MAX_LOG_ROWS, MAX_LOG_CELLS) if may_be_long else (MAX_ROWS, MAX_CELLS)
        )
        if rows > most_rows:
            raise InputError(self.path, f"has more than the limit of {most_rows:,} lines")
        if rows * len(self.kinds) > most_cells:
            raise InputError(self.path, f"has more than the limit of {most_cells:,} cells")

    def labels_of(self, columns: Sequence[int]) -> list[str]:
        return [self.labels[column] for column in columns] if self.labels else []

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}", cause)

    def sample(self, column: int) -> list[str]:
        """The column's first cells."""
        return [row[column] if column < len(row) else "" for row in self._sample]

    def cells(self, column: int) -> list[str]:
        return [cell for batch in self.batches(column) for cell in batch]

    def batches(self, column: int) -> Iterator[list[str]]:
        """The column's cells, so many at a time as take little memory."""
        chunks = self._columns[column]
        for at in range(0, len(chunks), BATCH):
            yield [*map(str.strip, APART.join(chunks[at : at + BATCH]).split(APART))]

    def cells_at(self, column: int, rows: Sequence[int] | np.ndarray) -> list[str]:
        """Of rows that are given in rising order."""
        found, start, wanted = [], 0, np.asarray(rows)
        for chunk in self._columns[column] if len(wanted) else ():
            first, last = wanted.searchsorted([start, stop := start + chunk.count(APART) + 1])
            cells = chunk.split(APART) if last > first else []
            found += [cells[row - start].strip() for row in wanted[first:last]]
            start = stop
        return found

    def numbers(self, columns: Sequence[int], gaps: bool = False) -> Array:
        """A cell without a number is refused, or with `gaps` NaN."""
        decimal = self.options.decimal or self._decimal_mark(columns)
        values = np.empty((len(columns), len(self.lines)))
        for own, column in zip(values, columns, strict=True):
            np.concatenate([numbers_in(each, decimal) for each in self._columns[column]], out=own)
        if not gaps and np.isnan(values).any():
            row, at = np.argwhere(np.isnan(values.T))[0]
            raise self.no_number(row, columns[at])
        return values.T

    def no_number(self, row: int, column: int) -> InputError:
        cell = self.cells_at(column, [row])[0]
        place = f"{self.path}, line {self.lines[row]}, column {column + 1}"
        return InputError(place, f"{cell[:60]!r} is not a number" if cell else "is empty")

    def first_word(self, rows: np.ndarray, column: int) -> InputError | None:
        """The fault of the first of these cells without a number that is no usual sign of a gap."""
        cells = zip(rows, self.cells_at(column, rows), strict=True)
        wordy = (row for row, cell in cells if cell and not is_gap(cell))
        return next((self.no_number(row, column) for row in wordy), None)

    def _take_off_unit(self, column: int) -> None:
        if unit := unit_after(self.sample(column)):
            suffix = re.compile(rf"(?<=\d)[ \xa0]?{re.escape(unit)} *(?={APART}|$)")
            self._columns[column] = [suffix.sub("", chunk) for chunk in self._columns[column]]
            for row in self._sample:
                row[column : column + 1] = [suffix.sub("", each) for each in row[column:][:1]]
            self._units[column] = unit

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """The first rows mostly settle it. Else the whole columns must."""
        numeric = sorted({*self.numeric, *columns})
        cells = [row[column] for row in self._sample for column in numeric if column < len(row)]
        # A single column has no delimiter that could tell which mark is usual.
        usual = "," if self._delimiter == ";" and len(self.kinds) > 1 else "."
        unusual = "." if usual == "," else ","
        for column in columns:
            if any(unusual in chunk for chunk in self._columns[column]):
                cells += dict.fromkeys(chain.from_iterable(self.batches(column)))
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

    def _data(self, rows: list[Row]) -> Iterator[list[str]]:
        """A row may lack, or add, only cells that hold nothing that counts."""
        usual = len(self._sample[0])
        used = max(c for c, kind in enumerate(self.kinds) if kind != "empty") + 1
        needed = max(c for c, kind in enumerate(self.kinds) if kind not in WORDS) + 1
        header = [*filter(None, self.labels)]
        for line, cells in rows:
            if self.is_influx and "_time" in cells:  # each of its tables may have its own columns
                order = [cells.index(each) if each in cells else -1 for each in self.labels]
                self._order = None if cells == self.labels else order
                continue
            alike = header and cells[0].strip() == self.labels[0]
            if alike and [*filter(None, map(str.strip, cells))] == header:
                continue  # two files were joined
            if self._order:
                cells = [cells[at] if 0 <= at < len(cells) else "" for at in self._order]
            self.lines.append(line)
            ragged = len(cells) != usual and self._delimiter
            if ragged and (len(cells) < needed or any(cells[min(used, usual) :])):
                cause = f"has {len(cells)} values, but line {self.lines[0]} has {usual}"
                raise self.fault(-1, cause)
            yield cells

    def _regular(self, rows: list[Row]) -> list[Sequence[str]] | None:
        """The columns of rows that need no care one by one, as most do not. Else None."""
        cells, width = [*map(itemgetter(1), rows)], len(self._sample[0])
        if self._order or {*map(len, cells)} != {width}:
            return None
        flat = [*chain.from_iterable(cells)]
        columns: list[Sequence[str]] = [flat[column::width] for column in range(width)]
        key = next(c for c, kind in enumerate(self.kinds) if kind not in WORDS)
        odd = {"", *self.labels_of([key]), *self.labels * self.is_influx}
        if key >= len(columns) or not odd.isdisjoint(map(str.strip, columns[key])):
            return None
        self.lines.extend(map(itemgetter(0), rows))
        return columns

    def _joined(self, rows: Iterator[Row]) -> list[list[str]]:
        """Each column as a few texts, which take far less memory than its cells would."""
        chunks: list[list[str]] = [[] for _ in self.kinds]
        taken = list(islice(rows, CHUNK))
        while taken:
            following, before = list(islice(rows, CHUNK)), len(self.lines)
            is_last = len(following) < CHUNK
            if is_last or (columns := self._regular(taken)) is None:
                filled = [*self._filled(iter(taken + following * is_last))]
                may_sum_up = is_last and not self._is_matrix
                data = self._data(without_summary(filled) if may_sum_up else filled)
                columns = [*zip_longest(*data, fillvalue="")]
            self.check_size(len(self.lines), self._may_be_long)
            count = len(self.lines) - before
            for own, column in zip_longest(chunks, columns[: len(chunks)], fillvalue=[""] * count):
                own += [APART.join(column)] if count else []
                if count and own[-1].count(APART) != count - 1:
                    raise InputError(self.path, "holds control characters in its rows")
            taken = [] if is_last else following
        if not self.lines:
            raise InputError(self.path, "holds no row of numbers")
        return chunks
