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
    """

    numbers: Array
    formulas: Mapping[tuple[int, int], Expression] = field(default_factory=dict)
    physical: Mapping[str, float] = field(default_factory=dict)
    hold: float | None = None
    ramps: tuple[Indices, Indices] = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))

    def matrix(self, changes: Mapping[str, float] | None = None) -> Array:
        """M, with some physical parameters changed."""
        quantities = {**self.physical, **(changes or {})}
        matrix = self.numbers.copy()
        for place, formula in self.formulas.items():
            matrix[place] = formula.value(quantities)
        return matrix

    def discrete(self, changes: Mapping[str, float] | None = None) -> Array:
        """F in ``x+ = F z``. In continuous time the rest of z is held, or ramps."""
        if self.hold is None and not self.formulas:
            return self.numbers.copy()
        return _discrete(self, *(changes or {}).items()).copy()

    def derivatives(self, changes: Mapping[str, float], names: Sequence[str]) -> Array:
        """dF/dp for each named parameter p, taken through the matrix exponential."""
        quantities = {**self.physical, **changes}
        slopes = np.zeros((len(names), *self.numbers.shape))
        matrix = self.matrix(changes) if names else self.numbers
        for slope, name in zip(slopes, names, strict=True):
            for place, formula in self.formulas.items():
                if name in formula.text:
                    slope[place] = formula.derivative(quantities, name)
            if self.hold is not None:
                at, along = _generator(self, matrix), _square(slope) * self.hold
                slope[:] = expm_frechet(at, along, compute_expm=False)[: len(slope)]
        return slopes


@lru_cache(maxsize=32)  # a learner asks for the same few models again and again
def _discrete(model: Dynamics, *changes: tuple[str, float]) -> Array:
    matrix = model.matrix(dict(changes))
    if model.hold is None:
        return matrix
    return np.asarray(expm(_generator(model, matrix))[: len(matrix)])


def _generator(model: Dynamics, matrix: Array) -> Array:
    """How all of z moves, with the step as the unit of time."""
    assert model.hold is not None
    generator = _square(matrix) * model.hold
    generator[model.ramps] = 1
    return generator


def _square(matrix: Array) -> Array:
    """Add a zero row for each held entry of z."""
    rows, columns = matrix.shape
    return np.vstack([matrix, np.zeros((columns - rows, columns))])
