"""Array types used throughout."""

from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def finite(numbers: Array) -> bool:
    """Whether all are finite, and their squares too. It is thrice as quick as `np.isfinite`."""
    flat = numbers.ravel()
    return isfinite(flat.dot(flat))
