"""An input's modes, and the events that lead from one to another.

Nothing else decides whether an input is written. An event is a condition that holds now, such as
"the service is paused". An input follows `TRANSITIONS` until no event leads it any further.
"""

from enum import IntEnum, IntFlag, auto
from functools import cache

import numpy as np

from meshmpc.mpc.arrays import Indices, Mask


class Mode(IntEnum):
    """What is done with one input."""

    UNKNOWN = 0  # there is no link, or its read-back has not come
    WAITING = 1  # its agent lacks a reading or a disturbance
    STARTING = 2  # its agent has no first plan yet
    AUTO = 3  # the planned value is written
    FIXED = 4  # an operator's value is written
    SAFE = 5  # the safe value is written
    SHADOW = 6  # a value is proposed, and not written
    MANUAL = 7  # someone else moves it
    RELEASED = 8  # it belongs to another site, or to a successor


class Event(IntFlag):
    """What can hold for one input. Of each pair in `OPPOSITES`, exactly one does."""

    RELEASED = auto()
    TAKEN = auto()  # into manual, by an operator or by a switch on the equipment
    GIVEN_BACK = auto()
    LINK_LOST = auto()
    READ = auto()  # the link is up, and any read-back has come since the input was last free
    UNREAD = auto()
    SHADOWED = auto()
    UNSHADOWED = auto()
    PAUSED = auto()
    RESUMED = auto()
    FIXED = auto()
    UNFIXED = auto()
    INFORMED = auto()  # its agent knows the plant
    PLANNED = auto()  # its agent has begun to control, and was free to move it in the last plan


OPPOSITES = {
    Event.TAKEN: Event.GIVEN_BACK,
    Event.READ: Event.UNREAD,
    Event.SHADOWED: Event.UNSHADOWED,
    Event.PAUSED: Event.RESUMED,
    Event.FIXED: Event.UNFIXED,
}

_ALWAYS = {Event.RELEASED: Mode.RELEASED, Event.TAKEN: Mode.MANUAL}
_BEFORE_CONTROL = _ALWAYS | {
    Event.UNREAD: Mode.UNKNOWN,
    Event.PAUSED: Mode.SAFE,
    Event.FIXED: Mode.FIXED,
}
_WHILE_WRITTEN = _ALWAYS | {Event.LINK_LOST: Mode.UNKNOWN, Event.SHADOWED: Mode.SHADOW}

# Where several events hold, the first in a row counts.
TRANSITIONS: dict[Mode, dict[Event, Mode]] = {
    Mode.UNKNOWN: _ALWAYS | {Event.READ: Mode.WAITING},
    Mode.WAITING: _BEFORE_CONTROL | {Event.INFORMED: Mode.STARTING},
    Mode.STARTING: _BEFORE_CONTROL | {Event.PLANNED: Mode.AUTO},
    Mode.AUTO: _WHILE_WRITTEN | {Event.PAUSED: Mode.SAFE, Event.FIXED: Mode.FIXED},
    Mode.FIXED: _WHILE_WRITTEN | {Event.PAUSED: Mode.SAFE, Event.UNFIXED: Mode.WAITING},
    Mode.SAFE: _WHILE_WRITTEN | {Event.RESUMED: Mode.WAITING},
    Mode.SHADOW: _ALWAYS | {Event.UNREAD: Mode.UNKNOWN, Event.UNSHADOWED: Mode.UNKNOWN},
    Mode.MANUAL: {Event.RELEASED: Mode.RELEASED, Event.GIVEN_BACK: Mode.UNKNOWN},
    Mode.RELEASED: {},
}


def among(*modes: Mode) -> Mask:
    """A table by mode. Indexed with the inputs' modes, it says which are in one of these."""
    return np.isin(np.arange(len(Mode)), modes)


WRITTEN = among(Mode.AUTO, Mode.FIXED, Mode.SAFE)
PROPOSED = WRITTEN | among(Mode.SHADOW)
NOT_BEGUN = among(Mode.UNKNOWN, Mode.WAITING, Mode.STARTING)
HELD = among(Mode.UNKNOWN, Mode.WAITING, Mode.FIXED, Mode.MANUAL)  # no plan may move it


@cache
def settled(mode: int, events: int) -> Mode:
    """Where an input comes to rest."""
    for event, following in TRANSITIONS[Mode(mode)].items():
        if event & events:
            return settled(following, events)
    return Mode(mode)


def after(modes: Indices, holding: dict[Event, Mask | bool]) -> Indices:
    """Each input's next mode. `holding` says where each event holds, but for the opposites."""
    events = np.zeros(len(modes), int)
    for event, where in holding.items():
        events |= np.where(where, event.value, OPPOSITES.get(event, Event(0)).value)
    return np.array([*map(settled, modes.tolist(), events.tolist())], int)
