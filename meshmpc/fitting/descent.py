"""Levenberg and Marquardt's method within bounds, for the many small searches of a fit."""

from collections.abc import Callable

import numpy as np

from meshmpc.mpc.arrays import Array

MOST_STEPS = 40
SETTLED = 0.02  # a gain in -2 log likelihood, which no choice of a model depends on


def descend(
    errors: Callable[[Array], Array], jacobian: Callable[[Array], Array], at: Array, bounds: Array
) -> Array:
    """The numbers near `at` with the least squared errors. `bounds` has a row for each."""
    lower, upper = bounds.T
    at, damping = at.clip(lower, upper), 1e-3
    now = errors(at)
    for _ in range(MOST_STEPS):
        slopes = jacobian(at)
        downhill = -slopes.T @ now
        pressed = np.where(downhill < 0, at <= lower, at >= upper)
        downhill[pressed], slopes[:, pressed] = 0, 0
        curvature, squares = slopes.T @ slopes, now @ now
        scales = np.diag(curvature.diagonal() + squares / len(now) + 1e-300)
        while True:
            step = np.linalg.solve(curvature + damping * scales, downhill)
            if not step @ downhill > SETTLED * squares / len(now):
                return at
            tried = (at + step).clip(lower, upper)
            if np.sum((then := errors(tried)) ** 2) < squares:
                break
            damping *= 8
        at, now, damping = tried, then, max(damping / 5, 1e-8)
    return at
