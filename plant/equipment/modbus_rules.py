"""Modbus's addresses, such as `holding address=100 int16`, and the numbers that registers hold.

Some makers count registers from 0 and some from 1, and 40001 has three meanings. So an address
must say how it counts, and a bare number is refused.
"""

import math
import struct
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from meshmpc.plant.equipment.causes import DOES_NOT_FIT, NOT_IMPLEMENTED
from meshmpc.plant.equipment.rules import Rules, Signal, whole_number, words_of
from meshmpc.plant.equipment.site import WRITTEN, Point, Role

TABLES = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}  # the function that reads each
_MODICON = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}  # by the first digit
_FORMATS = {  # for `struct`
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
_COUNTS = ("address", "number", "modicon")
_OPTIONS = ("low-word-first", "full-range", "write-only")


@dataclass(frozen=True)
class Register:
    """Where one value is in a device, and how it is coded. A coil counts as a register here."""

    device: int
    table: str
    start: int  # the address in a request, which counts from 0
    kind: str | None = None  # none for a coil, a discrete input, or one bit of a register
    bit: int | None = None
    options: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, device: object = 1) -> "Register":
        """Raises ValueError."""
        if text.strip().isdecimal():
            raise ValueError(
                "may count from 0 or from 1; write, for example, `holding address=0 int16`, "
                "`holding number=1 int16` or `modicon=40001 int16`, which are all the same"
            )
        flags = *TABLES, *_FORMATS, *_OPTIONS
        words = words_of(text.lower().split(), (*_COUNTS, "device", "bit"), flags)
        table, start = _place(words)
        kinds = [word for word in words if word in _FORMATS or word == "bit"]
        if table in ("coil", "discrete") and kinds:
            raise ValueError(f"is a single bit, so it takes no {kinds[0]}")
        if table in ("holding", "input") and len(kinds) != 1:
            raise ValueError(f"needs one type: {', '.join(_FORMATS)}, or bit=N")
        register = cls(
            whole_number("device", words.get("device", device), 0, 255),
            table,
            start,
            next((kind for kind in kinds if kind != "bit"), None),
            whole_number("bit", words["bit"], 0, 15) if "bit" in words else None,
            tuple(option for option in _OPTIONS if option in words),
        )
        if register.stop > 2**16:
            raise ValueError("reaches beyond the last address, which is 65535")
        return register

    def __str__(self) -> str:
        return " ".join(filter(None, [self.location, self.kind, *self.options]))

    @property
    def location(self) -> str:
        bit = "" if self.bit is None else f" bit={self.bit}"
        return f"device={self.device} {self.table} address={self.start}{bit}"

    @property
    def stop(self) -> int:
        return self.start + (struct.calcsize(f">{_FORMATS[self.kind]}") // 2 if self.kind else 1)

    @property
    def is_whole(self) -> bool:
        return not (self.kind or "").startswith("float")

    @property
    def no_value(self) -> float:
        """What SunSpec devices, and many others, put in a register that is not implemented."""
        if not self.kind or not self.is_whole:
            return math.nan
        values = 1 << 16 * (self.stop - self.start)
        return values - 1 if self.kind.startswith("u") else -values // 2

    def decode(self, words: Sequence[int]) -> float:
        """Raises ValueError if the device has marked the value as absent."""
        if not self.kind:
            return words[0] >> (self.bit or 0) & 1
        packed = struct.pack(f">{len(words)}H", *self._ordered(words))
        value: float = struct.unpack(f">{_FORMATS[self.kind]}", packed)[0]
        if self._is_absent(value):
            raise ValueError(NOT_IMPLEMENTED)
        return value

    def encode(self, value: float) -> list[int]:
        """Rounded if the type is whole, and never wrapped. Raises ValueError if it does not fit."""
        try:
            fitted = round(value) if self.is_whole else value
            if self.kind and not self._is_absent(fitted):
                return self.packed(fitted)
            if not self.kind and fitted in (0, 1):
                return [int(fitted) << (self.bit or 0)]
        except (struct.error, OverflowError, ValueError):
            pass
        raise ValueError(f"{DOES_NOT_FIT}, {self.kind or 'bit'}")

    def packed(self, value: float) -> list[int]:
        assert self.kind
        packed = struct.pack(f">{_FORMATS[self.kind]}", value)
        return self._ordered(struct.unpack(f">{len(packed) // 2}H", packed))

    def _is_absent(self, value: float) -> bool:
        is_marked = value == self.no_value and "full-range" not in self.options
        return is_marked or not math.isfinite(value)

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words[::-1] if "low-word-first" in self.options else words)


def _place(words: Mapping[str, str]) -> tuple[str, int]:
    """The table, and the address in it."""
    tables = [word for word in words if word in TABLES]
    if sum(count in words for count in _COUNTS) != 1:
        raise ValueError("needs one of address= (from 0), number= (from 1) and modicon= (as 40001)")
    if (digits := words.get("modicon")) is not None:
        table = _MODICON.get(digits[:1])
        if not (table and digits.isdecimal() and len(digits) in (5, 6) and int(digits[1:])):
            raise ValueError("needs a Modicon number such as 00001, 10001, 30001, 40001 or 400001")
        if tables not in ([], [table]):
            raise ValueError(f"names another table than its Modicon number's, which is {table}")
        return table, int(digits[1:]) - 1
    if len(tables) != 1:
        raise ValueError(f"needs one table: {', '.join(TABLES)}")
    if "number" in words:
        return tables[0], whole_number("number", words["number"], 1, 2**16) - 1
    return tables[0], whole_number("address", words["address"], 0, 2**16 - 1)


class ModbusRules(Rules):
    """A point is a coil, a discrete input, up to four registers, or one bit of a register."""

    name = "modbus"
    schemes = ("modbus",)
    usual_port = 502
    keys = ("device",)
    names_its_points = False

    def checked(self, point: Point, role: Role) -> Point:
        register = Register.parse(point.address, self.settings.get("device", 1))
        if point.field:
            raise ValueError("has no fields; for one bit of a register, write bit=N as its type")
        if role not in WRITTEN and "write-only" in register.options:
            raise ValueError("is read, so it cannot be write-only")
        if role in WRITTEN and register.table not in ("coil", "holding"):
            raise ValueError("is written, so it must be a coil or a holding register")
        if role in WRITTEN and register.bit is not None:
            raise ValueError("is written, so it needs a whole register or a coil")
        return replace(point, address=str(register), location=register.location)

    def default_address(self, signal: Signal) -> str:
        table = "holding" if signal.role in WRITTEN else "input"
        return f"{table} address={2 * signal.position} float32"

    def cells(self, point: Point) -> Iterable[Hashable]:
        register = Register.parse(point.address)
        addresses = range(register.start, register.stop)
        return [(register.device, register.table, address) for address in addresses]
