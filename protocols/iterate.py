"""ADMM's numbers at one agent: a table with a column for each shared entry.

A NumPy call takes longer than the arithmetic on so few numbers. So both halves of an iteration are
weighted sums of the table's rows, written in place.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.topology import Sharing

# The shares of what was heard, of the target, and of the target before it.
OWNER, HOLDER, HALF_WAY = np.array([[1, 0, 0], [0.6, 0.1, 0.3], [0.5, 0.5, 0]])[:, :, None]
_SUM, _SUM_OF_ALL = np.ones(3), np.ones(5)


class Iterate:
    """Row 0 was heard. Rows 1 and 2 take turns as the target and the one before it, and end in a 1.

    Rows 3 and 4 add up to the shared entries: what is given, and how the variables moved them.
    """

    def __init__(self, sharing: Sharing) -> None:
        self._cuts, self._size = sharing.cuts, 8 * len(sharing.entries)
        self._bytes, self._outgoing = bytearray(5 * (self._size + 8)), bytearray(self._size + 8)
        self._table = np.frombuffer(self._bytes).reshape(5, -1)
        self._table[1:3, -1] = 1
        self._mixed, self._entries = self._table[:3], self._table[:, :-1]
        self.heard, _, _, self.base, self.moved = self._entries
        self._sent = np.frombuffer(self._outgoing)
        self.sent = self._sent[:-1]
        self._turn, self._other = _Turn(self._table, 1), _Turn(self._table, 2)
        self.closed = self._turn.row  # the targets with their 1
        self._unequal: Array = np.asarray(np.where(sharing.is_copy, HOLDER, OWNER))
        self.relax(self._unequal)

    @property
    def targets(self) -> Array:
        return self._turn.entries

    @property
    def before(self) -> Array:
        return self._other.entries

    @property
    def shared(self) -> Array:
        return np.asarray(self.base + self.moved)

    def start(self, targets: Array) -> None:
        if self._turn.index != 1:  # so that rounding does not depend on earlier runs
            self._turn, self._other = self._other, self._turn
        self._entries[:], self.closed = targets, self._turn.row
        if self._shares is not self._unequal:
            self.relax(self._unequal)

    def relax(self, shares: Array) -> None:
        self._shares = shares
        for turn in (self._turn, self._other):
            turn.shares[turn.order, :-1] = shares

    def reflect(self, news: bytes) -> list[bytes]:
        """For each neighbour, the news and its part of ``sent = 2 shared - targets``."""
        self._turn.mirror.dot(self._table, self._sent)
        messages = []
        for cut in self._cuts:  # a comprehension would be a further call
            messages.append(news + self._outgoing[cut])
        return messages

    def hear(self, message: bytes) -> None:
        """Move the targets toward what the neighbours sent."""
        self._bytes[: self._size] = message
        turn, self._turn = self._turn, self._other
        self._other, self.closed = turn, self._turn.row
        _SUM.dot(turn.shares * self._mixed, self.closed)


class TwoSidedIterate(Iterate):
    """For edges whose ends have different penalties. `ratio` is ours over the neighbour's."""

    def __init__(self, sharing: Sharing, ratio: Array) -> None:
        super().__init__(sharing)
        for turn in (self._turn, self._other):
            turn.mirror = np.zeros(self._table.shape)
            turn.mirror[turn.index, :-1], turn.mirror[3:, :-1] = -ratio, 1 + ratio

    def reflect(self, news: bytes) -> list[bytes]:
        """``sent = shared + ratio (shared - targets)``."""
        _SUM_OF_ALL.dot(self._turn.mirror * self._table, self._sent)
        return [news + self._outgoing[cut] for cut in self._cuts]

    def hear(self, message: bytes) -> None:
        """What was heard becomes the target."""
        self._turn, self._other = self._other, self._turn
        self.closed, start = self._turn.row, self._turn.index * (self._size + 8)
        self._bytes[start : start + self._size] = self._bytes[: self._size] = message


class _Turn:
    """The weights on the table's rows while the target is in one of them."""

    def __init__(self, table: Array, index: int) -> None:
        self.index, self.order = index, np.array([0, index, 3 - index])
        self.row: Array = table[index]
        self.entries: Array = self.row[:-1]
        self.mirror, self.shares = np.array([0, 0, 0, 2.0, 2]), np.zeros((3, table.shape[1]))
        self.mirror[index], self.shares[index, -1] = -1, 1
