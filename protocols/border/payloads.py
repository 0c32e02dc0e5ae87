"""ADMM's messages as they cross a border: what is taken out of ours, and checked in a peer's.

A greeting has the present value of each of the sender's signals, and its offer for each entry's
penalty. An iteration has the bits of the stopping test, and each entry's value, price and penalty.
Between one owner's agents it also says what the sender's plan costs. That never crosses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.admm.iteration import DUAL, PENALTY, VALUE
from meshmpc.protocols.border.terms import Crossing, Edge
from meshmpc.protocols.frames import FrameError
from meshmpc.protocols.spec import RADIUS

NO_COSTS = bytes(24)  # in place of `Costs`
ROW = 24  # bytes for one entry
SLACK = 0.01  # of its range, by which a present value may be outside it
# An iterate may pass its range on the way, and `Bounds` sees to it that this has no effect. So
# many ranges or highest prices away it is no iterate, and would only overflow.
ABSURD = 1e12
LARGEST = 1e60  # of an offer


class Iteration(NamedTuple):
    bits: int
    rows: Array

    @classmethod
    def of(cls, payload: bytes) -> "Iteration":
        return cls(payload[0], np.frombuffer(payload, offset=1).reshape(-1, 3))

    @property
    def has_passed(self) -> bool:
        """Whether all agents near its sender have met the tolerance, so that the run may end."""
        return bool(self.bits >> (RADIUS - 1) & 1)


def longest(edge: Edge) -> int:
    return 8 * len(edge.signals) + ROW * len(edge.entries)


def present_values(payload: bytes, signals: Sequence[Crossing]) -> Array:
    """Of a greeting. NaN is what an agent sends while it does not know one."""
    return np.frombuffer(payload, count=len(signals))


def outside(payload: bytes, signals: Sequence[Crossing]) -> str | None:
    """The first present value of a greeting that is not within its range."""
    for value, each in zip(present_values(payload, signals).tolist(), signals, strict=True):
        slack = SLACK * (each.upper - each.lower)
        if value < each.lower - slack or value > each.upper + slack:
            return (
                f"{each.title} is {value:.4g}, outside its range {each.lower:g} to {each.upper:g}"
            )
    return None


def check_greeting(payload: bytes, edge: Edge) -> None:
    """Raises `FrameError`."""
    count = len(edge.theirs)
    if len(payload) != 8 * count + ROW * len(edge.entries):
        raise FrameError(f"a greeting of {edge.foreign} has {len(payload)} bytes")
    if cause := outside(payload, edge.theirs):
        raise FrameError(cause)
    offers = np.frombuffer(payload, offset=8 * count)
    if not ((offers >= 0) & (offers <= LARGEST)).all():
        raise FrameError(f"{edge.foreign} offers a penalty that is negative or not a number")


def check_iteration(payload: bytes, edge: Edge) -> None:
    """Raises `FrameError`."""
    if len(payload) != 1 + ROW * len(edge.entries):
        raise FrameError(f"an iteration of {edge.foreign} has {len(payload)} bytes")
    rows, (lower, upper, price) = Iteration.of(payload).rows, edge.bounds
    sound = {
        "value": abs(rows[:, VALUE] - lower) <= ABSURD * (upper - lower),
        "price": abs(rows[:, DUAL]) <= ABSURD * price,
        "penalty": (rows[:, PENALTY] > 0) & (rows[:, PENALTY] <= LARGEST),
    }
    for column, (word, fits) in enumerate(sound.items()):
        if not fits.all():
            entry = int(fits.argmin())
            title = edge.signals[edge.entries[entry]].title
            raise FrameError(f"its {word} for {title} is {rows[entry, column]:.4g}")
