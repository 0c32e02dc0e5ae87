"""An EnergyPlus weather file (EPW) as a table with a header and a column of times.

The fields and their codes for a missing value are those of EnergyPlus' EPW data dictionary.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_FILE_BYTES
from meshmpc.files.text import number, read_blocks

WEATHER = ".epw"
FIRST_FIELD = 6  # after the date, the hour, the minute and the flags
_FIELDS = {  # each with the value from which on it is missing
    "dry bulb temperature (°C)": 99.9,
    "dew point temperature (°C)": 99.9,
    "relative humidity (%)": 999,
    "atmospheric station pressure (Pa)": 999_999,
    "extraterrestrial horizontal radiation (Wh/m²)": 9999,
    "extraterrestrial direct normal radiation (Wh/m²)": 9999,
    "horizontal infrared radiation intensity (Wh/m²)": 9999,
    "global horizontal radiation (Wh/m²)": 9999,
    "direct normal radiation (Wh/m²)": 9999,
    "diffuse horizontal radiation (Wh/m²)": 9999,
    "global horizontal illuminance (lx)": 999_900,
    "direct normal illuminance (lx)": 999_900,
    "diffuse horizontal illuminance (lx)": 999_900,
    "zenith luminance (cd/m²)": 9999,
    "wind direction (°)": 999,
    "wind speed (m/s)": 999,
    "total sky cover": 99,
    "opaque sky cover": 99,
    "visibility (km)": 9999,
    "ceiling height (m)": 99_999,
    "present weather observation": float("inf"),
    "present weather codes": float("inf"),
    "precipitable water (mm)": 999,
    "aerosol optical depth": 0.999,
    "snow depth (cm)": 999,
    "days since last snowfall": 99,
    "albedo": 999,
    "liquid precipitation depth (mm)": 999,
    "liquid precipitation quantity (h)": 99,
}
_TYPICAL = re.compile(r"TMY|[CI]WEC|TRY|RMY|CSWD|SWERA|IGDG|typical", re.IGNORECASE)


def weather_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """A row's time is the start of the hour, or of the part of an hour, that it describes."""
    lines = [line.split(",") for line in "".join(read_blocks(path, MAX_FILE_BYTES)).split("\n")]
    try:
        start = 1 + [cells[0].strip().upper() for cells in lines[:20]].index("DATA PERIODS")
        zone = timezone(timedelta(hours=float(lines[0][8])))
        apart = timedelta(hours=1) / (per_hour := int(lines[start - 1][2]))
    except (ValueError, IndexError, ArithmeticError):
        cause = "needs a LOCATION line with the time zone, and a DATA PERIODS line"
        raise InputError(path, f"is not an EPW file, which {cause}") from None
    rows = {line: cells for line, cells in enumerate(lines[start:], start + 1) if cells[0].strip()}
    starts = []
    for count, (line, cells) in enumerate(rows.items()):
        try:
            year, month, day, hour = map(int, cells[:4])
            since_midnight = timedelta(hours=range(1, 25).index(hour)) + count % per_hour * apart
            starts.append(datetime(year, month, day, tzinfo=zone) + since_midnight)
        except (ValueError, OverflowError):
            cause = "must start with a year, a month, a day and an hour from 1 to 24"
            raise InputError(f"{path}, line {line}", cause) from None
    # A typical year takes each month from another year. Some real years leave out the leap day.
    runs_on = [
        late - early == apart or (f"{early:%m%d}{late:%m%d}", early.year) == ("02280301", late.year)
        for early, late in pairwise(starts)
    ]
    for line, time, follows in zip([*rows][1:], starts[1:], runs_on, strict=True):
        if not follows and f"{time:%d %H:%M}" != "01 00:00":
            raise InputError(f"{path}, line {line}", "its hour does not follow the row before's")
    is_dated = all(runs_on) and not _TYPICAL.search(lines[0][4])
    yield start, ["time" if is_dated else "time (s)", *_FIELDS]
    for count, ((line, cells), time) in enumerate(zip(rows.items(), starts, strict=True)):
        given = cells[FIRST_FIELD:] + [""] * len(_FIELDS)
        values = [
            "missing" if (number(cell) or 0) >= code else cell
            for cell, code in zip(given, _FIELDS.values(), strict=False)
        ]
        yield line, [time.isoformat() if is_dated else str(count * apart.seconds), *values]
