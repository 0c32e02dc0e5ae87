"""Instrumental variables, for readings with noise.

Sensor noise is in z as well as in the error, and biases least squares toward a stable model. So z
is replaced by what instruments explain of it: the steps before, and the exploration. That is
two-stage least squares.
"""

import numpy as np
from scipy.linalg import orth

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.layout import Layout

LAGS = 2  # steps before, as instruments


def evidence_of_noise(rows: Array, weights: Array, A: Array) -> float:
    """By how many standard errors successive errors undo each other, as sensor noise makes them.

    They are the errors of a free regression on the weighted rows of (z, x+), since those of a
    model that is still wrong can look the same. What the regression itself does to them is taken
    off, as in Durbin and Watson's test.
    """
    rows = rows * np.sqrt(weights)[:, None]
    stages, following = np.split(rows / (np.linalg.norm(rows, axis=0) + 1e-100), [-len(A)], 1)
    basis = orth(stages)
    errors, freedom = following - basis @ (basis.T @ following), len(basis) - basis.shape[1]
    if freedom < basis.shape[1]:
        return 0.0
    products = errors[1:] * errors[:-1]
    by_fitting = -np.vdot(basis[1:], basis[:-1]) * (errors**2).sum(axis=0) / freedom
    undone = (by_fitting - products.sum(axis=0)) * np.sign(A.diagonal())
    return float(np.max(undone / (np.linalg.norm(products, axis=0) + 1e-300)))


def with_instruments(layout: Layout, rows: Array, dither: Array) -> tuple[Indices, Array]:
    """The rows of (z, x+) that do not follow a break: their numbers, and (z, x+, instruments)."""
    follows = np.append(False, (rows[1:, layout.x] == rows[:-1, layout.size :]).all(axis=1))
    now = np.arange(LAGS, len(rows))
    now = now[np.all([follows[now - lag] for lag in range(LAGS)], axis=0)]
    before = [rows[now - lag, : layout.u.stop] for lag in range(1, LAGS + 1)]
    given = rows[now, layout.d.start : layout.size]
    return now, np.hstack([rows[now], *before, given, dither[now]])


def explained(layout: Layout, joint: Array) -> Array:
    """The moments of what the instruments explain of (z, x+), less what they do by chance.

    `joint` has the moments of (z, x+, instruments).
    """
    width, one = layout.size + layout.states, layout.size - 1
    (root, whiten), (_, theirs) = (
        _roots(joint[part, part]) for part in (slice(width), slice(width, None))
    )
    directions, shares, _ = np.linalg.svd(
        whiten.T @ joint[:width, width:] @ theirs, full_matrices=False
    )
    chance = min(0.9, theirs.shape[1] / max(joint[one, one], 1))
    found = root @ directions * np.sqrt(((shares**2 - chance) / (1 - chance)).clip(0))
    return np.asarray(found @ found.T)


def _roots(moments: Array) -> tuple[Array, Array]:
    """R and W with ``R R' = moments`` and ``W' moments W = I``, on the directions that occur."""
    sizes = np.sqrt(moments.diagonal())[:, None] + 1e-100
    values, vectors = np.linalg.eigh(moments / sizes / sizes.T)
    kept = values > 1e-13 * values[-1]
    vectors, lengths = vectors[:, kept], np.sqrt(values[kept])
    return sizes * vectors * lengths, vectors / sizes / lengths
