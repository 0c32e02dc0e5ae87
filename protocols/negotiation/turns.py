"""The order in which agents replan, as one agent knows it: only the rounds in which it has a part.

In a turn, quotes go down from the holders of limits to one agent, that agent replans, and its new
signals go back up. Agents whose turns involve none of the same agents share a turn.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple


class Phase(Enum):
    """What a sweep is for. They come in this order."""

    FITTING = auto()  # at the highest tolls, every agent plans within the room that others leave
    OPENING = auto()  # every agent replans, at the first tolls
    RISING = auto()  # those that pay a toll replan. It is repeated until no stage is over
    CLOSING = auto()  # at the highest tolls, every agent takes up the room that has come free
    FORCING = auto()  # if a limit is still exceeded, those that pay may cut a least time short


class Act(IntEnum):
    """What an agent does in a round. Within a round it acts in this order."""

    REPLAN = 0
    QUOTE = 1
    TELL = 2
    HEAR_QUOTES = 3
    HEAR_SIGNALS = 4


class Duty(NamedTuple):
    """One act of a sweep."""

    round: int
    act: Act
    peers: tuple[int, ...] = ()  # by their places among the agent's neighbours


@dataclass(frozen=True)
class Turns:
    """One agent's part in a sweep, in which every agent of its island has one turn."""

    count: int  # of turns
    levels: int  # the most holders that a signal passes through
    duties: tuple[Duty, ...]
    parent: int | None  # the peer that is next on the way to the island's first agent
    children: tuple[int, ...]  # the peers whose parent this agent is

    @property
    def rounds(self) -> int:
        return 2 * self.levels * self.count
