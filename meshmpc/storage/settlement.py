"""A CSV file of what an owner has traded with its peers, by which they can settle."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.protocols.border.edges import Traded
from meshmpc.storage.record import append_rows

FORMAT = 1
HEADER = b"format,time,peer,signal,to,unit,planned,actual,price,agreed\n"


class Settlement:
    """A row is one signal over one step. It is added to, and any other file is left alone."""

    def __init__(self, path: Path, period: float) -> None:
        self._path, self._period = path, period
        try:
            with path.open("a+b") as file:
                file.seek(0)
                first = file.readline(1000)
            if first not in (b"", HEADER):
                raise InputError(path, "exists, and is not a record for settlement")
            append_rows(path, HEADER, b"")
        except OSError as error:
            raise InputError(path, f"cannot be used as a record: {error.strerror}") from None

    def add(self, rows: Iterable[tuple[str, Traded]]) -> None:
        """All of the rows, or none. Raises OSError."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for peer, each in rows:
            moment = datetime.fromtimestamp(each.slot * self._period, UTC)
            words = peer, each.signal.title, each.signal.reader, each.signal.unit
            numbers = (f"{n:.12g}" * isfinite(n) for n in (each.planned, each.actual, each.price))
            stamp = moment.isoformat(timespec="milliseconds")
            writer.writerow([FORMAT, stamp, *map(_as_text, words), *numbers, int(each.agreed)])
        append_rows(self._path, HEADER, text.getvalue().encode())


def _as_text(word: str) -> str:
    """A spreadsheet would take it for a formula."""
    return "'" * word.startswith(("=", "+", "-", "@")) + word
