"""Linear dynamics that may depend on physical parameters, and their exact discretisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.linalg import expm, expm_frechet

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.expressions import Expression


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``x+ = M z``, or ``dx/dt = M z`` when `hold` gives the sampling time.

    M is `numbers`, with the entries in `formulas` computed from the `physical` parameters.
    `ramps` has the positions in z of what moves linearly over a step, and of its change.
    Each of `splits` is a late signal's position, and the share of a step for which the older value
    in the next position still acts. With an `origin`, the entries act on deviations from it.
    """

    numbers: Array
    formulas: Mapping[tuple[int, int], Expression] = field(default_factory=dict)
    physical: Mapping[str, float] = field(default_factory=dict)
    hold: float | None = None
    ramps: tuple[Indices, Indices] = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    splits: tuple[tuple[int, float], ...] = ()
    origin: Array | None = None

    def matrix(self, changes: Mapping[str, float] | None = None) -> Array:
        """M on z itself, with some physical parameters changed."""
        quantities = {**self.physical, **(changes or {})}
        matrix = self.numbers.copy()
        for place, formula in self.formulas.items():
            matrix[place] = formula.value(quantities)
        if self.origin is not None and self.hold is None:
            matrix[:, -1] += self.origin[: len(matrix)]
        return self.from_origin(matrix)

    def from_origin(self, matrix: Array) -> Array:
        """Rows on z that give what these give on its deviation from the operating point."""
        if self.origin is not None:
            matrix[:, -1] -= matrix @ self.origin
        return matrix

    def discrete(self, changes: Mapping[str, float] | None = None) -> Array:
        """F in ``x+ = F z``. In continuous time the rest of z is held, or ramps."""
        if self.hold is None and not self.formulas:
            return self._sampled(self.matrix(), None)
        return _discrete(self, *(changes or {}).items()).copy()

    def derivatives(self, changes: Mapping[str, float], names: Sequence[str]) -> Array:
        """dF/dp for each named parameter p, taken through the matrix exponential."""
        quantities = {**self.physical, **changes}
        slopes = np.zeros((len(names), *self.numbers.shape))
        matrix = self.matrix(changes) if names else self.numbers
        for slope, name in zip(slopes, names, strict=True):
            for place, formula in self.formulas.items():
                slope[place] = formula.derivative(quantities, name)
            slope[:] = self._sampled(matrix, self.from_origin(slope))
        return slopes

    def _sampled(self, matrix: Array, slope: Array | None) -> Array:
        """F; or its derivative, where `slope` is that of M."""

        def over(share: float) -> Array:
            if self.hold is None:
                return share * (matrix if slope is None else slope)
            generator = _square(matrix) * self.hold  # how all of z moves, in steps
            generator[self.ramps] = 1
            if slope is None:
                return np.asarray(expm(share * generator)[: len(matrix)])
            along = share * self.hold * _square(slope)
            return np.asarray(
                expm_frechet(share * generator, along, compute_expm=False)[: len(slope)]
            )

        F = over(1)
        for column, early in self.splits:
            late = over(1 - early)[:, column]
            F[:, column + 1], F[:, column] = F[:, column] - late, late
        return F


@lru_cache(maxsize=32)  # a learner asks for the same few models again and again
def _discrete(model: Dynamics, *changes: tuple[str, float]) -> Array:
    return model._sampled(model.matrix(dict(changes)), None)


def _square(matrix: Array) -> Array:
    """Add a zero row for each held entry of z."""
    rows, columns = matrix.shape
    return np.vstack([matrix, np.zeros((columns - rows, columns))])
