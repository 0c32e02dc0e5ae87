"""What an owner's file says of its borders. Two peers must say the same of the one between them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask

VERSION = 1  # of all that is sent across a border
KINDS = ("state", "input", "meter")  # in the order of an edge's entries
MOST_NAMED = 3  # differences, in one mismatch


@dataclass(frozen=True)
class Crossing:
    """One agent's signal, as one agent of another owner reads it."""

    agent: str
    name: str
    reader: str
    kind: str
    unit: str
    lower: float
    upper: float
    most_price: float  # of one unit at one stage
    usual: float = 0.0  # the reader's stand-in, until it has heard a value
    is_reserved: bool = False  # by a share of a limit: `usual` stands in whenever it is unheard

    @property
    def title(self) -> str:
        return f"{self.agent}.{self.name}"


@dataclass(frozen=True)
class Edge:
    """Between one of our agents and one of a peer's. Each side's signals are in `KINDS`' order."""

    own: str
    foreign: str
    ours: tuple[Crossing, ...]
    theirs: tuple[Crossing, ...]
    horizon: int

    @property
    def we_lead(self) -> bool:
        """Whether our signals come first in a message. The names decide, as both ends know them."""
        return self.own < self.foreign

    @cached_property
    def signals(self) -> tuple[Crossing, ...]:
        return self.ours + self.theirs if self.we_lead else self.theirs + self.ours

    @cached_property
    def entries(self) -> Indices:
        """For each row of an iteration's message: which of `signals` it is about."""
        blocks: dict[tuple[str, str], list[int]] = {}
        for number, each in enumerate(self.signals):
            blocks.setdefault((each.agent, each.kind), []).append(number)
        return np.concatenate([np.tile(block, self.horizon) for block in blocks.values()])

    @cached_property
    def first_entries(self) -> Indices:
        """Of each signal: the entry of the coming step."""
        return np.asarray(np.unique(self.entries, return_index=True)[1])

    @cached_property
    def is_ours(self) -> Mask:
        return np.array([each.agent == self.own for each in self.signals])

    @cached_property
    def bounds(self) -> Array:
        """Three rows, by entry: the lowest value, the highest, and the highest price."""
        each = [(signal.lower, signal.upper, signal.most_price) for signal in self.signals]
        return np.array(each)[self.entries].T


@dataclass(frozen=True)
class Allotment:
    """One side of a limit on several owners' inputs, written as ``sum <= total``."""

    name: str
    side: str  # "upper"; or "lower", and then all numbers have the opposite sign
    total: float
    shares: Mapping[str, float]  # by owner. Only the keeper's file needs all of them
    keeper: str  # the owner that gives the allowances

    @property
    def sign(self) -> int:
        return 1 if self.side == "upper" else -1


@dataclass(frozen=True)
class Peer:
    """Another owner."""

    name: str
    address: tuple[str, int]
    certificate: str | None
    edges: tuple[Edge, ...]  # in the same order at both ends
    terms: Mapping[str, str]  # what both files must say alike, by a name that a person can read


@dataclass(frozen=True)
class Treaty:
    """All that an owner's gateway is told. It has no model, cost, price or load."""

    owner: str
    listen: tuple[str, int]
    certificate: str | None
    peers: tuple[Peer, ...]
    allotments: tuple[Allotment, ...]
    greetings: int
    watchdog: float  # periods in which equipment goes safe, once the heartbeat has stopped
    period: float = 1.0
    key_file: str | None = field(default=None, repr=False)

    def shared_with(self, peer: str) -> list[int]:
        """The allotments that one of us keeps for the other, in the same order at both ends."""
        ends = {self.owner, peer}
        shared = (each.keeper in ends and ends <= each.shares.keys() for each in self.allotments)
        return list(compress(range(len(self.allotments)), shared))

    def terms_for(self, peer: Peer) -> dict[str, str]:
        return {"the period": f"{self.period:.12g} s", **peer.terms}


def mismatch(ours: Mapping[str, str], theirs: Mapping[str, str], peer: str) -> str | None:
    """In words that serve on both sides."""
    found = [
        f"{readable(key)} is {ours.get(key, 'not declared')} here, "
        f"but {readable(theirs.get(key, 'not declared'))} at {peer}"
        for key in {**ours, **theirs}
        if ours.get(key) != theirs.get(key)
    ]
    more = len(found) - MOST_NAMED
    return "; ".join(found[:MOST_NAMED]) + f"; and {more} more" * (more > 0) or None


def readable(text: str) -> str:
    """A peer's words, fit for a log and a page."""
    return "".join(each if each.isprintable() else "?" for each in text[:300])
