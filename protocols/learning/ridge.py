"""Ridge regression in which each agent has some of the columns, and keeps them to itself.

It is the conjugate gradient method, preconditioned by each agent's own block. Only predictions and
inner products are added up. An agent that fits `ALONE` is done after one iteration.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import BLOCK

DAMPINGS = np.array([1, 1e-2, 1e-4, 1e-6, 1e-9])  # for columns of unit variance
FOLDS, WORTHWHILE = 3, 0.9  # one block in so many is held out, and a fit must leave less than this
ITERATIONS, SETTLED = 60, 1e-16


class _Alone:
    async def total(self, own: Array) -> Array:
        return own


ALONE: Adder = _Alone()


async def ridge(adder: Adder, columns: Array, target: Array, dampings: Array) -> Array:
    """For each damping, a column: this agent's w that minimise |target - Σ columns w|² + λ |w|²."""
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    columns, diagonal = left * values, values[:, None] ** 2 + dampings
    found, direction = np.zeros((2, *diagonal.shape))
    residual, first = (columns.T @ target)[:, None] + found, None
    before: Array = np.full(len(dampings), np.inf)
    for _ in range(ITERATIONS):
        size = await adder.total((residual**2 / diagonal).sum(axis=0))
        first = size if first is None else first
        if (size <= SETTLED * first).all():
            break
        direction = residual / diagonal + size / (before + 1e-300) * direction
        own = np.vstack([columns @ direction, (direction**2).sum(axis=0)])
        predicted, (lengths,) = np.split((await adder.total(own.ravel())).reshape(own.shape), [-1])
        step = size / ((predicted**2).sum(axis=0) + dampings * lengths + 1e-300)
        found, before = found + step * direction, size
        residual = residual - step * (columns.T @ predicted + dampings * direction)
    return np.asarray(right.T @ found)


async def validated(adder: Adder, features: Array, target: Array, weights: Array) -> Array:
    """This agent's coefficients, with the damping that best predicts rows that were held out.

    A constant is fitted too, and left to the caller. They are zero where no fit is worthwhile.
    """
    weights = weights / np.linalg.norm(weights)
    columns, target = ((each - weights**2 @ each).T * weights for each in (features, target))
    spreads, sizes = np.linalg.norm(columns, axis=1), np.abs(features).max(axis=0)
    spreads = np.where(spreads > 1e-9 * sizes, spreads, np.inf)
    columns, held_out = columns.T / spreads, np.arange(len(target)) // BLOCK % FOLDS == FOLDS - 1
    tried = await ridge(adder, columns[~held_out], target[~held_out], DAMPINGS)
    predicted = await adder.total((columns[held_out] @ tried).ravel())
    errors = ((predicted.reshape(-1, len(DAMPINGS)) - target[held_out, None]) ** 2).sum(axis=0)
    if not errors.min() < WORTHWHILE * target[held_out] @ target[held_out]:
        return np.zeros(len(spreads))
    best = await ridge(adder, columns, target, DAMPINGS[[errors.argmin()]])
    return np.asarray(best[:, 0] / spreads)
