"""Array types used throughout, and what happens when their numbers fail."""

from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

LARGEST = 1e50  # number that a scenario or a policy may hold


class SolveError(ArithmeticError):
    """A solver failed, or its answer is not finite."""


def finite(numbers: Array) -> bool:
    """Whether all are finite, and their squares too. It is thrice as quick as `np.isfinite`."""
    flat = numbers.ravel()
    return isfinite(flat.dot(flat))
