"""An agent's place in the network: who its neighbours are and what it shares with each."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from meshmpc.mpc.arrays import Indices
from meshmpc.mpc.problem import Problem


@dataclass(frozen=True)
class Loan:
    """The states of which one agent keeps a copy for stages 1..last_stage."""

    states: Indices
    last_stage: int


NOTHING = Loan(np.zeros(0, dtype=int), 0)


@dataclass(frozen=True)
class Neighbour:
    name: str
    index: int
    degree: int
    borrowed: Loan  # its states, of which we keep a copy
    lent: Loan  # our states, of which it keeps a copy


class Turn(Enum):
    """Unless the network has an odd cycle, every edge joins a leader and a follower."""

    TOGETHER = auto()
    LEADS = auto()
    FOLLOWS = auto()


@dataclass(frozen=True)
class Place:
    index: int
    neighbours: tuple[Neighbour, ...]
    agents: int  # in the whole network
    depth: int  # no two agents are more hops apart than this
    turn: Turn = Turn.TOGETHER


class Sharing:
    """The entries of an agent's trajectory that it must agree on, neighbour by neighbour.

    Both ends of an edge list its entries in the same order, the lower-numbered agent's states
    first, so a message needs no labels.
    """

    def __init__(self, problem: Problem, place: Place) -> None:
        layout = problem.layout
        self.borrowed: list[Indices] = []  # for each neighbour, positions in one stage vector
        self.edges: list[slice] = []  # for each neighbour, its part of `entries`
        entries, later = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        # For each entry of the trajectory, itself; but a copy that has ended is held at its last.
        self.held = np.arange((problem.horizon + 1) * layout.size).reshape(-1, layout.size)
        start = 0
        for neighbour in place.neighbours:
            offset = layout.neighbours.get(neighbour.name, slice(0, 0)).start
            self.borrowed.append(offset + neighbour.borrowed.states)
            last = neighbour.borrowed.last_stage
            self.held[last + 1 :, self.borrowed[-1]] = self.held[last, self.borrowed[-1]]
            parts = [(neighbour.lent, 0), (neighbour.borrowed, offset)]
            first = start
            for loan, column in parts if place.index < neighbour.index else parts[::-1]:
                stages = np.arange(1, loan.last_stage + 1)
                entries.append((layout.size * stages[:, None] + column + loan.states).ravel())
                own = start + np.arange(len(entries[-1])).reshape(len(stages), len(loan.states))
                later.append(np.vstack([own[1:], own[-1:]]).ravel())
                start += own.size
            self.edges.append(slice(first, start))
        self.entries: Indices = np.concatenate(entries)
        self.later: Indices = np.concatenate(later)  # the same entry one stage on
        self.cuts = [slice(8 * edge.start, 8 * edge.stop) for edge in self.edges]  # in bytes
        self.is_copy = self.entries % layout.size >= layout.states
        ends = np.flatnonzero(np.diff(self.is_copy, prepend=True, append=True)).reshape(-1, 2)
        self.own_cuts = [slice(*pair) for pair in (8 * ends).tolist()]  # the runs of own states
