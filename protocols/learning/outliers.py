"""Weights that keep outliers from steering a fit.

Errors are taken to follow Student's t distribution, whose tails are heavy. Least squares with these
weights is one step toward its maximum likelihood (Lange, Little and Taylor, JASA 84, 1989).
"""

import numpy as np

from meshmpc.mpc.arrays import Array

FREEDOM = 4  # degrees of it. Up to about a fifth of the steps may then be outliers
ROUNDS = 4  # of reweighting
RAREST = 0.01  # a quantile leaves out this share of the steps at least


def step_weights(errors: Array, least: Array | float) -> tuple[Array, Array]:
    """A weight for each row of errors, and each column's variance, which is at `least` so large."""
    squares = np.minimum(errors**2, 1e200)
    variances = np.maximum(np.median(squares, axis=0), least + 1e-100)
    for _ in range(ROUNDS):
        weights = (FREEDOM + errors.shape[1]) / (FREEDOM + (squares / variances).sum(axis=1))
        variances = np.maximum(weights @ squares / weights.sum(), least + 1e-100)
    return weights, variances
