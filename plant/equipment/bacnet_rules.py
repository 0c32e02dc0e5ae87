"""BACnet's addresses, such as `analog-output:3 priority=10`, and what present values hold."""

import math
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from meshmpc.plant.equipment.causes import DOES_NOT_FIT
from meshmpc.plant.equipment.rules import Rules, Signal, whole_number, words_of
from meshmpc.plant.equipment.site import WRITTEN, Point, Role

PRIORITY = 12  # it yields to an operator's 8, and goes before the default of 16
_RESERVED = {1: "life safety", 2: "life safety", 6: "minimum on and off times"}
_RANGES = {"analog": (-3.4e38, 3.4e38), "binary": (0, 1), "multi-state": (1, 2**32 - 1)}
_SHORT = {"analog": "a", "binary": "b", "multi-state": "ms"}
_TYPES = {  # by each spelling without its hyphens: analog-input, analogInput and AI
    spelling: (family, use)
    for family, short in _SHORT.items()
    for use in ("input", "output", "value")
    for spelling in (family.replace("-", "") + use, short + use[0])
}
LAST_INSTANCE = 2**22 - 2


@dataclass(frozen=True)
class BacnetObject:
    """An object whose present value is a point."""

    family: str
    use: str
    instance: int
    station: tuple[int, bytes] | None = None  # the network and the MAC address, behind a router
    priority: int | None = None  # if it is written
    heeds_status: bool = True

    @classmethod
    def parse(cls, text: str) -> "BacnetObject":
        """Raises ValueError."""
        name, *rest = text.lower().split() or [""]
        parts = re.fullmatch(r"([a-z_-]+)[:,](\d+)", name)
        if not parts or (spelling := re.sub("[-_]", "", parts[1])) not in _TYPES:
            raise ValueError(
                "must begin with an analog, binary or multi-state input, output or value, "
                "such as analog-input:3 or AI:3"
            )
        words = words_of(rest, ("priority", "network", "mac"), ("any-status",))
        if ("network" in words) != ("mac" in words):
            raise ValueError("needs both network= and mac= if it is behind a router, or neither")
        station = None
        if "network" in words:
            station = whole_number("network", words["network"], 1, 65534), _mac(words["mac"])
        return cls(
            *_TYPES[spelling],
            whole_number("instance", parts[2], 0, LAST_INSTANCE),
            station,
            whole_number("priority", words["priority"], 1, 16) if "priority" in words else None,
            "any-status" not in words,
        )

    def __str__(self) -> str:
        return self.location + " any-status" * (not self.heeds_status)

    @property
    def identifier(self) -> str:
        return f"{self.family}-{self.use}:{self.instance}"

    @property
    def location(self) -> str:
        """Each priority is a place of its own, which is held and relinquished by itself."""
        words = [self.identifier]
        if self.station:
            network, mac = self.station
            words += [f"network={network}", f"mac={mac[0] if len(mac) == 1 else '0x' + mac.hex()}"]
        return " ".join(words + [f"priority={self.priority}"] * bool(self.priority))

    @property
    def is_whole(self) -> bool:
        return self.family != "analog"

    def fitted(self, value: float) -> float:
        """Rounded if the type is whole. Raises ValueError if it does not fit."""
        least, most = _RANGES[self.family]
        value = round(value) if self.is_whole and math.isfinite(value) else value
        if not least <= value <= most:
            raise ValueError(f"{DOES_NOT_FIT}, {self.family}")
        return value


def _mac(text: str) -> bytes:
    """An MS/TP station's number, or up to seven bytes in hexadecimal. 255 is all stations."""
    if re.fullmatch(r"0x([\da-f]{2}){2,7}", text):
        return bytes.fromhex(text[2:])
    return bytes([whole_number("mac", text, 0, 254)])


class BacnetRules(Rules):
    """A point is the present value of an analog, a binary or a multi-state object."""

    name = "bacnet"
    schemes = ("bacnet",)
    usual_port = 47808
    keys = ("priority",)
    names_its_points = False

    def checked(self, point: Point, role: Role) -> Point:
        found = BacnetObject.parse(point.address)
        if point.field:
            raise ValueError("has one present value, so it takes no `field`")
        if role in WRITTEN:
            given = found.priority or self.settings.get("priority", PRIORITY)
            found = replace(found, priority=whole_number("priority", given, 1, 16))
        elif found.priority:
            raise ValueError("is only read, so it takes no priority")
        if found.priority in _RESERVED:
            kept = f"priority {found.priority}, which is kept for {_RESERVED[found.priority]}"
            raise ValueError(f"would be written at {kept}; choose another, such as {PRIORITY}")
        if role in WRITTEN and found.use == "input":
            raise ValueError("is written, so it must be an output or a value object")
        if role == "heartbeat" and found.family == "multi-state":
            raise ValueError("cannot hold a count; use an analog or a binary object")
        return replace(point, address=str(found), location=found.location)

    def default_address(self, signal: Signal) -> str:
        return f"analog-{'output' if signal.role in WRITTEN else 'input'}:{signal.position}"

    def cells(self, point: Point) -> Iterable[Hashable]:
        found = BacnetObject.parse(point.address)
        return [(found.station, found.identifier)]
