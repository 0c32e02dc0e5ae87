"""ADMM's numbers at one agent: a table with a column for each shared entry.

A NumPy call takes longer than the arithmetic on so few numbers, and each kind of call has its own
code to bring into the cache. So an iteration is matrix products on the table, and moves of bytes.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.topology import Sharing

# The shares of what was heard, of the target, and of the target before it.
HOLDER, IN_TURNS, HALF_WAY = np.array([[0.6, 0.1, 0.3], [0.7, 0.3, 0], [0.5, 0.5, 0]])
_MIRROR, _SUM = np.array([0, -1, 0, 2.0, 2]), np.ones(5)


class Iterate:
    """The rows are what was heard, the targets, the targets before them, `base` and `moved`.

    The last two add up to the shared entries: what is given, and how the variables moved them.
    """

    def __init__(self, sharing: Sharing) -> None:
        size = 8 * len(sharing.entries)
        self._bytes, self._outgoing, self._mix = (bytearray(n * (size + 8)) for n in (5, 1, 1))
        self._table = np.frombuffer(self._bytes).reshape(5, -1)
        self._first_three, self._entries = self._table[:3], self._table[:, :-1]
        rows: list[Array] = list(self._entries)
        self.heard, self.targets, self.before, self.base, self.moved = rows
        self.closed = self._table[1]  # the targets and a 1
        self.closed[-1] = 1
        self._sent, self._mixed = np.frombuffer(self._outgoing), np.frombuffer(self._mix)
        self.sent = self._sent[:-1]
        # Places among the bytes.
        self._first, self._second, self._third = (
            slice(row * (size + 8), row * (size + 8) + size) for row in range(3)
        )
        self._cuts, self._own_states = sharing.cuts, sharing.own_cuts
        self._shares, self._taken_whole = HOLDER, self._own_states

    @property
    def shared(self) -> Array:
        return np.asarray(self.base + self.moved)

    def start(self, targets: Array) -> None:
        self._entries[:] = targets
        self._shares, self._taken_whole = HOLDER, self._own_states

    def take_turns(self) -> None:
        """For this run. The last target is then two iterations old already."""
        self._shares = IN_TURNS

    def go_half_way(self) -> None:
        """For the rest of this run, at both ends of every entry."""
        self._shares, self._taken_whole = HALF_WAY, []

    def reflect(self, news: bytes) -> list[bytes]:
        """For each neighbour, the news and its part of what is sent."""
        self._mirror()
        messages = []
        for cut in self._cuts:  # a comprehension would be a further call
            messages.append(news + self._outgoing[cut])
        return messages

    def hear(self, message: bytes) -> None:
        """Move the targets toward what the neighbours sent: for our own states, all the way."""
        table, mix = self._bytes, self._mix
        table[self._first] = message
        self._shares.dot(self._first_three, self._mixed)
        for cut in self._taken_whole:
            mix[cut] = message[cut]
        table[self._third], table[self._second] = table[self._second], mix[self._first]

    def _mirror(self) -> None:
        """``sent = 2 shared - targets``."""
        _MIRROR.dot(self._table, self._sent)


class TwoSidedIterate(Iterate):
    """For edges whose ends have different penalties. `ratio` is ours over the neighbour's."""

    def __init__(self, sharing: Sharing, ratio: Array) -> None:
        super().__init__(sharing)
        self._weights = np.zeros(self._table.shape)
        self._weights[1, :-1], self._weights[3:, :-1] = -ratio, 1 + ratio

    def hear(self, message: bytes) -> None:
        """What was heard becomes the target."""
        table = self._bytes
        table[self._third] = table[self._second]
        table[self._first] = table[self._second] = message

    def _mirror(self) -> None:
        """``sent = shared + ratio (shared - targets)``."""
        _SUM.dot(self._weights * self._table, self._sent)
