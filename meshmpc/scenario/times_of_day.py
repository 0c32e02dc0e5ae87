"""The keys of a schedule that goes by the clock, such as "07:00" and "Mon-Fri 07:00"."""

import re
from typing import Any

from meshmpc.mpc.calendar import DAY

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
LAST_STEP = 10**12
_KEY = re.compile(r"(?:(?P<days>[A-Za-z][A-Za-z,\s–-]*?)\s+)?(\d\d?):([0-5]\d)(?::([0-5]\d))?")
_FORMS = 'a step, a time of day such as "07:00", or days and a time such as "Mon-Fri 07:00"'


def read_key(given: Any) -> int | str:
    """A step, or a time as it was written. Raises ValueError."""
    if isinstance(given, str) and ":" in given:
        seconds_of_week(given)
        return given
    try:
        step = float(given)
    except (TypeError, ValueError):
        step = -1
    if not (0 <= step <= LAST_STEP and step.is_integer()):
        raise ValueError(f"must be {_FORMS}; a step is a whole number from 0 to {LAST_STEP:.0e}")
    return int(step)


def seconds_of_week(key: str) -> list[int]:
    """Each moment that a key names, counted from Monday's midnight. Raises ValueError."""
    found = _KEY.fullmatch(key.strip())
    if not found or int(found[2]) > 23:
        raise ValueError(f"must be {_FORMS}, up to 23:59")
    seconds = 3600 * int(found[2]) + 60 * int(found[3]) + int(found[4] or 0)
    days = {day for part in (found["days"] or "mon-sun").split(",") for day in _days(part)}
    return [DAY * day + seconds for day in sorted(days)]


def names_days(key: str) -> bool:
    return key.strip()[0].isalpha()


def _days(part: str) -> list[int]:
    """One day, or a run of them, which may pass Sunday."""
    first, *rest = (_day(word) for word in re.split("[-–]", part, maxsplit=1))
    return [(first + later) % 7 for later in range(1 + ((rest[0] - first) % 7 if rest else 0))]


def _day(word: str) -> int:
    word = word.strip().lower()
    for number, name in enumerate(DAYS):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise ValueError(
        f"{word!r} is no day of the week; they are Mon, Tue, Wed, Thu, Fri, Sat and Sun"
    )
