"""A cost as a slope and some rows. It is what an agent minimises, and what it quotes to others."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask

ROUNDING = 1e-6  # of a row's reach: an excess that counts as none, as in the solver's own test


class Kind(IntEnum):
    """What a row's price is paid for."""

    SQUARE = 0  # the square of its distance from its sides, which are equal
    HINGE = 1  # each unit beyond its sides. An infinite price forbids, and a negative one pays
    TOLL = 2  # the same, for a limit whose price rises until it is kept


class Terms(NamedTuple):
    """``slope @ x``, and a price for each of ``rows @ x`` that is outside its two sides."""

    slope: Array
    rows: Array
    lower: Array
    upper: Array
    prices: Array
    kinds: Array

    @classmethod
    def total(cls, parts: list["Terms"]) -> "Terms":
        slopes, *others = zip(*parts, strict=True)
        return cls(np.sum(slopes, axis=0), *map(np.concatenate, others))

    @classmethod
    def decode(cls, payload: bytes, size: int) -> "Terms | None":
        """None, unless the payload has terms on a vector of that size."""
        if len(payload) < 8 * size or (len(payload) - 8 * size) % (8 * (size + 4)):
            return None
        slope, table = np.split(np.frombuffer(payload), [size])
        table = table.reshape(-1, size + 4)
        found = cls(slope, table[:, :size], *table[:, size:].T)
        is_finite = all(np.isfinite(each).all() for each in (slope, found.rows, found.prices))
        return found if is_finite and (found.lower <= found.upper).all() else None

    def encode(self) -> bytes:
        return self.slope.tobytes() + np.column_stack(self[1:]).tobytes()

    def only(self, chosen: Mask) -> "Terms":
        return Terms(self.slope, *(each[chosen] for each in self[1:]))

    def placed(self, entries: Indices, size: int) -> "Terms":
        """The same cost on a longer vector, of which x is these entries."""
        slope, rows = np.zeros(size), np.zeros((len(self.rows), size))
        slope[entries], rows[:, entries] = self.slope, self.rows
        return self._replace(slope=slope, rows=rows)

    def substituted(self, matrix: Array, present: Array, start: Array) -> "Terms":
        """In y, for ``x = present + matrix @ (y - start)``, without rows that y cannot move."""
        rows = self.rows @ matrix
        rest = self.rows @ present - rows @ start
        moved = Terms(self.slope @ matrix, rows, self.lower - rest, self.upper - rest, *self[4:])
        return moved.only(np.asarray(rows.any(axis=1)))

    def reach(self, box: Array) -> tuple[Array, Array]:
        """The least and the most of each row, for x between the two rows of `box`."""
        middle, half = self.rows @ box.mean(axis=0), np.abs(self.rows) @ (box[1] - box[0]) / 2
        return middle - half, middle + half

    def within(self, box: Array) -> "Terms":
        """Without the rows, and the part of each excess, that no x in the box can change."""
        least, most = self.reach(box)
        is_square, noise = self.kinds == Kind.SQUARE, ROUNDING * (most - least)
        lower = np.where(self.lower > least + noise, np.minimum(self.lower, most), -np.inf)
        upper = np.where(self.upper < most - noise, np.maximum(self.upper, least), np.inf)
        lower, upper = np.where(is_square, [self.lower, self.upper], [lower, upper])
        matters = (most > least) & (self.prices != 0) & (np.isfinite(lower) | np.isfinite(upper))
        return self._replace(lower=lower, upper=upper).only(matters)

    def excess(self, x: Array) -> Array:
        values = self.rows @ x
        return np.maximum(0, np.maximum(self.lower - values, values - self.upper))

    def exceeded(self, x: Array, box: Array) -> Mask:
        least, most = self.reach(box)
        return np.asarray(self.excess(x) > ROUNDING * (most - least))

    def cost(self, x: Array) -> float:
        """x is taken to keep the rows that are forbidden."""
        excess = self.excess(x) ** np.where(self.kinds == Kind.SQUARE, 2, 1)
        return float(self.slope @ x + np.where(np.isinf(self.prices), 0, self.prices) @ excess)
