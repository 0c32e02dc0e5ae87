"""The numbers in what equipment sends: text, JSON with fields and quality, and arrays."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from meshmpc.plant.equipment.site import Point
from meshmpc.plant.forecast import Forecast, seconds_since_1970

MAX_PAYLOAD = 2**18
GOOD_IN_DA = range(192, 220)
WORDS = {"true": 1, "on": 1, "manual": 1, "false": 0, "off": 0, "auto": 0}


class AbsentError(ValueError):
    """The message is about other things."""


class Value(NamedTuple):
    value: float | Forecast
    timestamp: float | None = None


def parsed(text: bytes | str) -> Any:
    """JSON's objects and lists are parsed, and any other text is left. Raises ValueError."""
    if len(text) > MAX_PAYLOAD:
        raise ValueError(f"the message is longer than {MAX_PAYLOAD // 1024} KiB")
    try:
        text = (text.decode("utf-8-sig") if isinstance(text, bytes) else text).strip("\0 \r\n\t")
        return json.loads(text) if text.startswith(("{", "[", '"')) else text
    except (ValueError, RecursionError):
        raise ValueError("the message is neither a number nor JSON") from None


class Extractor:
    """Takes one point's value from each message at its address."""

    def __init__(self, point: Point, is_switch: bool = False) -> None:
        self._point, self._words = point, WORDS if is_switch else {}
        self._zero_is_bad = point.quality == "da"

    def __call__(self, message: Any) -> Value:
        """A quality or a timestamp covers all that is inside its object. Raises ValueError."""
        path = self._path(message)
        while isinstance(path[-1], dict) and "value" in path[-1]:
            path.append(path[-1]["value"])
        found, stamp = path[-1], None
        for each in (each for each in path if isinstance(each, dict)):
            self._check_quality(each.get("quality", True))
            stamp = each.get("timestamp", stamp)
        if isinstance(found, dict) and "times" in found:
            return Value(Forecast.of(found).scaled(self._point.scale, self._point.offset))
        signal = self._point.signal(self._number(found))
        return Value(signal, None if stamp is None else seconds_since_1970(stamp))

    def _path(self, message: Any) -> list[Any]:
        """From the message to the field. A name may itself have a full stop in it."""
        field, path = self._point.field, [message]
        whole = isinstance(message, Mapping) and field in message
        for key in [] if field is None else [field] if whole else field.split("."):
            inside = path[-1]
            if isinstance(inside, list) and key.isdecimal() and int(key) < len(inside):
                path.append(inside[int(key)])
            elif isinstance(inside, dict) and key in inside:
                path.append(inside[key])
            else:
                raise AbsentError(f"the message has no field {field}")
        return path

    def _check_quality(self, quality: Any) -> None:
        """Zero is good in OPC UA and bad in OPC DA, which a sender shows by its other codes."""
        if isinstance(quality, str) and quality.isdecimal() and len(quality) < 12:
            quality = int(quality)
        if isinstance(quality, str):
            good = quality.lower().startswith("good")
        elif isinstance(quality, bool):
            good = quality
        else:
            good = quality in GOOD_IN_DA or (quality == 0 and not self._zero_is_bad)
            self._zero_is_bad |= quality in GOOD_IN_DA and self._point.quality is None
        if not good:
            raise ValueError(f"its quality is {str(quality)[:40]}")

    def _number(self, found: Any) -> float:
        if isinstance(found, list) and len(found) == 1:
            found = found[0]
        if isinstance(found, list | dict):
            raise ValueError(f"it has {len(found)} values; give the point a `field`")
        try:
            number = float(
                self._words.get(found.lower(), found) if isinstance(found, str) else found
            )
        except (ValueError, TypeError, OverflowError):
            raise ValueError(f"{str(found)[:40]!r} is not a number") from None
        if not abs(number) < 1e100:
            raise ValueError(f"its value is {number}")
        return number
