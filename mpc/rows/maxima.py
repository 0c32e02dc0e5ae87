"""Extra variables, each of which stands for the largest of zero and some rows.

In a plan such a variable is free, and hinges hold it above its rows. On the plant it is worked out.
Its value at the step before is in z too, so a row can make it remember.
"""

from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.rows.parametric import Parametric


@dataclass(frozen=True)
class Maxima(Parametric):
    """Each of the `rows` counts toward its `owner`, at the stages where its gate is 1."""

    rows: Array
    gates: Array  # rows on z
    owners: Indices
    initial: Array  # of each variable, before the first step
    sizes: Array
    meters: Indices  # that each variable belongs to
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.initial)

    def of_stage(self, z: Array) -> Array:
        """A row that involves an unknown entry of z is left out."""
        found, candidates = np.zeros(len(self)), known_product(self.rows, z)
        np.fmax.at(found, self.owners, candidates * known_product(self.gates, z))
        return found


def known_product(rows: Array, z: Array) -> Array:
    """``rows @ z``, where a NaN spoils only the rows that involve it."""
    unknown = np.isnan(z)
    return np.where(rows[:, unknown].any(axis=1), np.nan, rows @ np.where(unknown, 0, z))
