"""A table with a row for each tag and time, as historians and Home Assistant write it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.clock import Clock, Timing
from meshmpc.files.headers import Headed
from meshmpc.files.limits import MAX_COLUMNS
from meshmpc.files.names import name_and_unit, plain
from meshmpc.files.tables import INFLUX, Table
from meshmpc.files.time_columns import time_columns
from meshmpc.mpc.arrays import Array

_TAGS = (
    "entityid statisticid tag tagname tagpath tagid name field measurement sensor sensorid signal "
    "point pointname variable metric series topic item itemname parameter channel key"
)
_VALUES = "value state val reading wert valeur mean"


class Readings(NamedTuple):
    """One signal at its own times. NaN stands where a row has no number."""

    clock: Clock
    values: Array


class LongForm(Headed):
    """Its tags go by their numbers, as another table's columns do."""

    def __init__(self, table: Table, timed: list[int], keys: list[int], value: int) -> None:
        """The cells in the `keys` columns together are a row's tag."""
        self.path, self.table = table.path, table
        self.timed, self._value = timed, value
        tags: dict[tuple[str, ...], int] = {}
        numbers = []
        for batch in zip(*map(table.batches, keys), strict=True):
            cells = [*zip(*batch, strict=True)]
            for tag in dict.fromkeys(cells):
                tags.setdefault(tag, len(tags))
            if len(tags) > MAX_COLUMNS:
                raise InputError(table.path, f"has more than the limit of {MAX_COLUMNS:,} tags")
            numbers.append(np.array([*map(tags.__getitem__, cells)], np.int16))
        self._tags = np.concatenate(numbers)
        parts = [[*part] for part in zip(*tags, strict=True)]
        telling = [part for part in parts if len({*part}) > 1] or parts[:1]
        self.headers = [[".".join(tag) for tag in zip(*telling, strict=True)], *parts]
        for column in set(_called(table, "entityid statisticid")) & {*keys}:  # sensor.room is room
            self.headers.append([tag.partition(".")[2] for tag in parts[keys.index(column)]])
        self._units = [""] * len(tags)
        for column in _called(table, "unit units uom unitofmeasurement")[:1]:
            self._units = table.cells_at(column, np.unique(self._tags, return_index=True)[1])

    def readings(self, tags: Sequence[int], any_word: bool) -> Iterator[Readings]:
        """Of each tag. A word that is no known state is refused, or with `any_word` a gap."""
        table, timing = self.table, Timing(self.table, self.timed)
        values = table.numbers([self._value], gaps=True)[:, 0]
        for column in _called(table, "quality status"):
            is_bad = [
                np.char.startswith(np.char.lower(each), "bad") for each in table.batches(column)
            ]
            values[np.concatenate(is_bad)] = np.inf
        wordy = np.flatnonzero(np.isnan(values) & np.isin(self._tags, tags))
        if fault := table.first_word(wordy, self._value):
            if not any_word:
                raise fault
            table.warnings.append(f"{fault}; such cells are taken for gaps")
        values[np.isinf(values)] = np.nan
        for tag in tags:
            clock = timing.of(np.flatnonzero(self._tags == tag))
            order = np.argsort(clock.times, kind="stable")
            times, rows = clock.times[order], clock.order[order]
            last = np.append(np.diff(times) > 0, True)  # of the rows that have one time
            clashes = ~last[:-1] & (np.abs(np.diff(values[rows])) > 0)
            if 4 * clashes.sum() > len(rows):
                cause = f"{self.labels[tag]} has several values at this time, and at many others"
                remedy = "give each signal a tag of its own"
                raise table.fault(rows[clashes.argmax() + 1], f"{cause}; {remedy}")
            if np.isnan(values[rows[last]]).all():
                raise table.fault(rows[0], f"{self.labels[tag]} has no number, here or later")
            yield Readings(clock._replace(times=times[last], order=rows[last]), values[rows[last]])


def long_form(table: Table, wanted: Sequence[str]) -> LongForm | None:
    """None if the table has a column for each signal. `wanted` are names that a tag may have."""
    timed = time_columns(table)
    others = [c for c in range(len(table.labels or table.kinds)) if c not in timed]
    numeric = [column for column in table.numeric + table.worded if column in others]
    named = _called(table, _VALUES)
    values = named[:1] or (numeric if len(numeric) == 1 else [])
    texts = [column for column in others if table.kinds[column] == "text" and column not in values]
    if not timed or not values:
        return None
    headed = {plain(name_and_unit(label)[0]) for header in table.headers for label in header}
    headed |= {plain(label) for header in table.headers for label in header}
    names = {*map(plain, wanted)}
    if names & headed:
        return None
    if table.is_influx:
        keys = [column for column in texts if table.labels[column] not in INFLUX]
        keys = [column for column in keys if named and table.labels[values[0]] == "_value"]
    else:
        keys = [column for column in _called(table, _TAGS) if column in texts and named]
        if not keys and (len(names) > 1 or table.options.names):  # one may be there by chance
            keys = [column for column in texts if _holds_one_of(table, column, names)][:1]
        keys = keys or _parting(table, timed, texts)
    return LongForm(table, timed, keys, values[0]) if keys else None


def _called(table: Table, names: str) -> list[int]:
    """The columns with these names, in the names' order."""
    own = [*map(plain, table.names)]
    return [own.index(name) for name in names.split() if name in own]


def _holds_one_of(table: Table, column: int, names: set[str]) -> bool:
    return any(not names.isdisjoint(map(plain, {*batch})) for batch in table.batches(column))


def _parting(table: Table, timed: list[int], texts: list[int]) -> list[int]:
    """The first column of texts that tells the rows apart, where most share their times."""
    stamps = [*zip(*map(table.sample, timed), strict=True)]
    if 3 * len({*stamps}) > 2 * len(stamps):
        return []
    return [c for c in texts if len({*zip(stamps, table.sample(c), strict=True)}) == len(stamps)][
        :1
    ]
