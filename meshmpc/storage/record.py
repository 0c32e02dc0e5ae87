"""A CSV file with a row for each step of a service or a step test. `fit` reads it as a log."""

import contextlib
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.run import signal_columns

MOST_FILES = 1000


class Record:
    """A record of the same network is added to, in its own columns. Any other file is left alone.

    A row has the step, its cost, the late agents, the seconds that it took, the readings, the
    inputs and the disturbances. In a `shadow` run those inputs are only proposed, and the ones that
    the equipment had follow.
    """

    def __init__(self, path: Path, scenario: Scenario, shadow: bool = False) -> None:
        everyone = scenario.signals.items()
        least = ["step", "cost", "late", "seconds", *signal_columns(scenario)]
        columns = least + [f"disturbance.{n}.{s.name}" for n, o in everyone for s in o.disturbances]
        if shadow:
            columns += [f"applied.{name}.{s.name}" for name, own in everyone for s in own.inputs]
        self.path = path
        try:
            with path.open("a+", newline="", encoding="utf-8", errors="replace") as file:
                file.seek(0)
                header = next(csv.reader([file.readline(10**7)]), [])
                if not header and not path.stat().st_size:
                    csv.writer(file, lineterminator="\n").writerow(header := columns)
        except (OSError, csv.Error) as error:
            raise InputError(path, f"cannot be used as a record: {error}") from None
        if header not in (columns, least):
            raise InputError(path, "exists, and is not a record of this network")
        self._width = len(header)

    @classmethod
    def continued(cls, path: Path, scenario: Scenario, shadow: bool) -> "Record":
        """For a network that has changed: the first of FILE, FILE-2, FILE-3 ... that fits it."""
        for number in range(1, MOST_FILES):
            with contextlib.suppress(InputError):
                return cls(
                    path.with_stem(f"{path.stem}-{number}") if number > 1 else path,
                    scenario,
                    shadow,
                )
        return cls(path, scenario, shadow)

    def add(self, rows: Iterable[Sequence[float]]) -> None:
        """Raises OSError."""
        with self.path.open("a") as file:
            np.savetxt(file, [row[: self._width] for row in rows], "%.12g", ",")
