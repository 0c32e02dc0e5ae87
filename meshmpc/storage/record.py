"""A CSV file with a row for each step of a service or a step test. `fit` reads it as a log."""

import contextlib
import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.run import signal_columns

MOST_FILES = 1000


class Rotation(NamedTuple):
    """When a record is set aside for a new one, and how many of those are kept."""

    megabytes: float = 100
    keep: int | None = None  # all


class Record:
    """A record of the same network is added to, in its own columns. Any other file is left alone.

    A row has the step, its cost, the late agents, the seconds that it took, the readings, the
    inputs and the disturbances. In a `shadow` run those inputs are only proposed, and the ones that
    the equipment had follow.
    """

    def __init__(
        self, path: Path, scenario: Scenario, shadow: bool = False, rotation: Rotation | None = None
    ) -> None:
        everyone = scenario.signals.items()
        least = ["step", "cost", "late", "seconds", *signal_columns(scenario)]
        columns = least + [f"disturbance.{n}.{s.name}" for n, o in everyone for s in o.disturbances]
        if shadow:
            columns += [f"applied.{name}.{s.name}" for name, own in everyone for s in own.inputs]
        self.path, self._rotation = path, rotation
        try:
            with path.open("a+", newline="", encoding="utf-8", errors="replace") as file:
                file.seek(0)
                header = next(csv.reader([file.readline(10**7)]), [])
            if not path.stat().st_size:
                append_rows(path, _line(header := columns), b"")
        except (OSError, csv.Error) as error:
            raise InputError(path, f"cannot be used as a record: {error}") from None
        if header not in (columns, least):
            raise InputError(path, "exists, and is not a record of this network")
        self._header, self._width = _line(header), len(header)

    @classmethod
    def continued(
        cls, path: Path, scenario: Scenario, shadow: bool, rotation: Rotation | None = None
    ) -> "Record":
        """For a network that has changed: the first of FILE, FILE-2, FILE-3 ... that fits it."""
        for number in range(1, MOST_FILES):
            with contextlib.suppress(InputError):
                own = path.with_stem(f"{path.stem}-{number}") if number > 1 else path
                return cls(own, scenario, shadow, rotation)
        return cls(path, scenario, shadow, rotation)

    def add(self, rows: Iterable[Sequence[float]]) -> None:
        """All of the rows, or none. Raises OSError."""
        text = io.BytesIO()
        np.savetxt(text, [row[: self._width] for row in rows], "%.12g", ",")
        size = append_rows(self.path, self._header, text.getvalue())
        if self._rotation and size >= self._rotation.megabytes * 1e6:
            self._set_aside(self._rotation.keep)

    def _set_aside(self, keep: int | None) -> None:
        """FILE.csv becomes FILE.000001.csv, and so on."""
        path = self.path
        pattern = re.compile(rf"{re.escape(path.stem)}\.(\d{{6,}}){re.escape(path.suffix)}")
        found = (pattern.fullmatch(each.name) for each in path.parent.iterdir())
        older = sorted((int(each[1]), each[0]) for each in found if each)
        name = f"{path.stem}.{older[-1][0] + 1 if older else 1:06}{path.suffix}"
        path.rename(path.with_name(name))
        for _, each in [*older, (0, name)][:-keep] if keep else ():
            path.with_name(each).unlink()
        append_rows(path, self._header, b"")


def _line(header: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(header)
    return text.getvalue().encode()


def append_rows(path: Path, header: bytes, rows: bytes) -> int:
    """Returns the file's size. What a full disk or a crash has left of a row is cut off."""
    with path.open("a+b", buffering=0) as file:
        whole = _end_of_last_row(file)
        try:
            file.truncate(whole)
            pending = rows if whole else header + rows
            while pending:
                pending = pending[file.write(pending) :]
        except OSError:
            file.truncate(whole)
            raise
        return file.seek(0, os.SEEK_END)


def _end_of_last_row(file: BinaryIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(0, end - 4096))
        if (at := file.read(end - start).rfind(b"\n")) >= 0:
            return start + at + 1
        end = start
    return 0
