"""Rows that cost nothing within two sides, and a price for each unit beyond.

Soft limits are hinges, and so are an absolute value and the kink between buying and selling. A hard
limit is one whose price in the QP is higher than any cost can reach: see `mpc/strict.py`.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.rows.parametric import Parametric, Values

LOWER, UPPER, PENALTY = range(3)


@dataclass(frozen=True)
class Hinges(Parametric):
    """``lower <= rows @ z <= upper``, at a `penalty` for each unit of excess.

    A row that is `early` holds at stages 0..N-1, discounted by γ^k. Any other holds at stages 1..N,
    discounted by γ^(k-1).
    """

    rows: Array
    lower: Array
    upper: Array
    penalty: Array
    # For each row: the rows on z that give its lower side, its upper side and its penalty. Where
    # one of these is not zero, the number above is only the usual one.
    varying: Array
    early: Mask
    strictness: Array  # above zero for a hard limit
    meters: Indices  # the meter on whose bill it stands, or -1
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "Hinges") -> "Hinges":
        """The rows of both, as numbers."""
        arrays: dict[str, Any] = {
            each.name: np.concatenate([getattr(self, each.name), getattr(other, each.name)])
            for each in fields(self)
            if each.name not in ("names", "formulas")
        }
        return Hinges(**arrays, names=self.names + other.names)

    @cached_property
    def varies(self) -> Mask:
        """By `LOWER`, `UPPER` and `PENALTY`, and then by row."""
        return np.asarray(self.pattern("varying").any(axis=2).T)

    @cached_property
    def is_constant(self) -> bool:
        return not self.varies.any()

    @cached_property
    def has_sides(self) -> Mask:
        """By `LOWER` and `UPPER`, and then by row."""
        return np.asarray(np.isfinite([self.lower, self.upper]) | self.varies[:PENALTY])

    @cached_property
    def binds(self) -> Mask:
        """The rows that a plan must heed."""
        priced = self.pattern("penalty") | self.varies[PENALTY] | (self.strictness > 0)
        return np.asarray(self.has_sides.any(axis=0) & priced)

    @cached_property
    def is_priced(self) -> Mask:
        """The rows that are traded for cost at a constant price."""
        return np.asarray((self.penalty > 0) & ~self.varies[PENALTY] & (self.strictness == 0))

    def sides(self, z: Array) -> tuple[Array, Array]:
        return self._given(self.lower, LOWER, z), self._given(self.upper, UPPER, z)

    def penalties(self, z: Array) -> Array:
        return self._given(self.penalty, PENALTY, z)

    def excess(self, z: Array) -> Array:
        values, (lower, upper) = z @ self.rows.T, self.sides(z)
        return np.maximum(0, np.maximum(lower - values, values - upper))

    def items(self, z: Array) -> Array:
        """What each row costs."""
        return self.excess(z) * self.penalties(z)

    def derivative(
        self, z: Array, multipliers: Array, excess: Array, values: Values, parameter: str
    ) -> Array:
        """Of each stage's part of the Lagrangian. The `excess` is discounted."""
        varying = self.slope("varying", values, parameter)
        lower, upper, penalty = (
            self.slope(name, values, parameter) + z @ varying[:, kind].T
            for kind, name in enumerate(("lower", "upper", "penalty"))
        )
        moved = z @ self.slope("rows", values, parameter).T - np.where(
            multipliers > 0, upper, lower
        )
        return np.asarray(np.vecdot(multipliers, moved) + np.vecdot(penalty, excess))

    def _given(self, usual: Array, kind: int, z: Array) -> Array:
        if self.is_constant:
            return usual
        return np.where(self.varies[kind], z @ self.varying[:, kind].T, usual)
