"""Weighted squares of errors: tracking, moves, and any formula under `square`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.rows.parametric import Parametric, Values


@dataclass(frozen=True)
class Squares(Parametric):
    """``e' diag(Q, R, weights) e`` with ``e = errors @ z``, and the paper's further blocks.

    The rows of `errors` are the state less its set-point, the input less its set-point, and one
    row for each further square, which may involve neighbours. `terminal` weighs the state's error
    at the end of the horizon. ``β(x) = offset + initial_linear' x + x' initial_quadratic x``.
    """

    errors: Array
    Q: Array
    R: Array
    weights: Array
    terminal: Array
    f: Array
    offset: float
    initial_linear: Array
    initial_quadratic: Array

    @cached_property
    def weight(self) -> Array:
        return error_weight(self.Q, self.R, self.weights)

    def value(self, z: Array) -> Array:
        errors = z @ self.errors.T
        return np.asarray(np.vecdot(errors @ self.weight, errors))

    def derivative(
        self, z: Array, weight: Array, terminal: Array, values: Values, parameter: str
    ) -> Array:
        """Of each stage's cost along a trajectory, under these weights. The last is terminal."""
        rows, Q, R, weights, ending = (
            self.slope(name, values, parameter)
            for name in ("errors", "Q", "R", "weights", "terminal")
        )
        errors, moved = z @ self.errors.T, z @ rows.T
        found = np.vecdot(2 * moved @ weight + errors @ error_weight(Q, R, weights), errors)
        errors, moved = errors[..., -1, : len(Q)], moved[..., -1, : len(Q)]
        found[..., -1] = np.vecdot(2 * moved @ terminal + errors @ ending, errors)
        return np.asarray(found)


def error_weight(Q: Array, R: Array, weights: Array) -> Array:
    """``diag(Q, R, weights)``."""
    n, m = len(Q), len(R)
    weight = np.diag(np.concatenate([np.zeros(n + m), weights]))
    weight[:n, :n], weight[n : n + m, n : n + m] = Q, R
    return weight
