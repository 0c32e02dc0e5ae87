"""What a protocol asks of a scenario. Rules import no protocol's library, so `check` needs none."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import ClassVar, NamedTuple

from meshmpc.plant.equipment.site import Point, Role


class Signal(NamedTuple):
    """A reading or an input for which the scenario lists no point."""

    scenario: str
    agent: str
    name: str
    role: Role
    position: int  # among the network's readings, or among its inputs


class Rules(ABC):
    """One protocol's rules for URLs and addresses."""

    name: ClassVar[str]  # of its extra, and of the module that has `connect` and `stand_in`
    schemes: ClassVar[tuple[str, ...]]
    usual_port: ClassVar[int | None] = None  # if there is one, the URL must name its port
    keys: ClassVar[tuple[str, ...]] = ()  # of an `equipment` section, which not all protocols have
    names_its_points: ClassVar[bool] = True  # if not, a default address could be anything's

    def __init__(self, settings: Mapping[str, object]) -> None:
        """`settings` has those of its `keys` that the section gives."""
        self.settings = settings

    @abstractmethod
    def checked(self, point: Point, role: Role) -> Point:
        """The point as the link gets it. Raises ValueError, with the cause and the remedy."""

    @abstractmethod
    def default_address(self, signal: Signal) -> str: ...

    def cells(self, point: Point) -> Iterable[Hashable]:
        """What the point occupies, if points with different addresses can overlap."""
        return ()


def words_of(words: Iterable[str], keys: Collection[str], flags: Collection[str]) -> dict[str, str]:
    """The parts of an address, each KEY=VALUE or a flag. Raises ValueError."""
    found: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if key not in (keys if equals else flags):
            known = ", ".join([*(f"{each}=" for each in keys), *flags])
            raise ValueError(f"has the unknown word {word!r}; the words are {known}")
        if key in found:
            raise ValueError(f"has {key} twice")
        found[key] = value
    return found


def whole_number(key: str, text: object, least: int, most: int) -> int:
    """In decimal, or in hexadecimal after 0x. Raises ValueError."""
    try:
        number = int(str(text), 16 if str(text).startswith("0x") else 10)
    except ValueError:
        number = least - 1
    if not least <= number <= most:
        raise ValueError(f"has {key}={text}, which must be a whole number from {least} to {most}")
    return number
