"""Linear costs: a quantity times its price."""

from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.rows.parametric import Parametric, Values


@dataclass(frozen=True)
class Products(Parametric):
    """``Σ (quantities @ z) (prices @ z)``. A price involves only entries of z that are given."""

    quantities: Array
    prices: Array
    meters: Indices  # for each row: the meter on whose bill it stands, or -1

    def __len__(self) -> int:
        return len(self.quantities)

    def items(self, z: Array) -> Array:
        """What each row costs."""
        return np.asarray((z @ self.quantities.T) * (z @ self.prices.T))

    def derivative(self, z: Array, values: Values, parameter: str) -> Array:
        """Of each stage's cost."""
        quantities, prices = (self.slope(n, values, parameter) for n in ("quantities", "prices"))
        by_quantity = np.vecdot(z @ quantities.T, z @ self.prices.T)
        return np.asarray(by_quantity + np.vecdot(z @ self.quantities.T, z @ prices.T))
