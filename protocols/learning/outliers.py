"""Weights that keep outliers from steering a fit.

Errors are taken to follow Student's t distribution, whose tails are heavy. Least squares with these
weights is one step toward its maximum likelihood (Lange, Little and Taylor, JASA 84, 1989).
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.gate import WILD

FREEDOM = 4  # degrees of it. Up to about a fifth of the steps may then be outliers
ROUNDS = 4  # of reweighting


def step_weights(errors: Array, least: Array | float) -> tuple[Array, Array]:
    """A weight for each row of errors, and each column's variance, which is at `least` so large."""
    squares = np.minimum(errors**2, 1e200)
    variances = np.maximum(np.median(squares, axis=0), least + 1e-100)
    for _ in range(ROUNDS):
        weights = (FREEDOM + errors.shape[1]) / (FREEDOM + (squares / variances).sum(axis=1))
        variances = np.maximum(weights @ squares / weights.sum(), least + 1e-100)
    return weights, variances


def spread(values: Array) -> Array:
    """For each column, the distance from its median within which all but the outliers lie."""
    distances = np.abs(values - np.median(values, axis=0))
    return np.asarray(np.quantile(distances, FREEDOM / (FREEDOM + 1), axis=0))


def leverage_weights(regressors: Array) -> Array:
    """Mallows' weights. A row that lies far out would be fitted exactly, and show no error at all.

    So none counts for more than one that is `WILD` times as far out as most rows are.
    """
    distances = np.abs(regressors - np.median(regressors, axis=0))
    allowed = WILD * spread(regressors)
    far = (distances > allowed) & (allowed > 0)
    return np.asarray(np.divide(allowed, distances, np.ones(far.shape), where=far).min(axis=1) ** 2)
