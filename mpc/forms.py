"""Two ways to write a trajectory in terms of a QP's variables: ``Z = basis @ w + lift(known)``.

Z is the stage vectors z(0)..z(N) end to end. `known` holds Z's given entries and zeros elsewhere.
In both forms the first variables are the `free` entries of Z: inputs and copies of neighbours.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.stages import Stages

MAX_DENSE_VARIABLES = 600
MAX_DENSE_ENTRIES = 2500
MAX_DENSE_GROWTH = 300.0


class Form(Protocol):
    variables: Indices  # the entry of Z that each variable is
    basis: Any
    hessian: Any  # of the stages' cost, in w
    equalities: Any  # rows on Z that must be zero

    def lift(self, known: Array) -> Array: ...

    def costates(self, gradient: Array, equality_multipliers: Array) -> Array:
        """The cost of adding one unit to each x(k+1), from the Lagrangian's gradient in Z."""


def _next_states(stages: Stages) -> Indices:
    layout = stages.problem.layout
    starts = layout.size * np.arange(1, stages.problem.horizon + 1)
    return starts[:, None] + np.arange(layout.states)


class Condensed:
    """States are eliminated: small and dense, but inaccurate if the model grows fast."""

    def __init__(self, stages: Stages, free: Indices) -> None:
        count, size, _ = stages.weights.shape
        n = stages.problem.layout.states
        response = np.eye(count * size).reshape(count, size, -1)
        for k in range(1, count):
            response[k, :n] += stages.transition @ response[k - 1]
        self._response = response.reshape(count * size, -1)
        self._next_states = _next_states(stages)
        self.variables = free
        self.basis = self._response[:, free]
        weighted = stages.weights @ self.basis.reshape(count, size, -1)
        self.hessian = 2 * self.basis.T @ weighted.reshape(count * size, -1)
        self.equalities = np.zeros((0, count * size))

    def lift(self, known: Array) -> Array:
        return self._response @ known

    def costates(self, gradient: Array, equality_multipliers: Array) -> Array:
        return np.asarray((gradient @ self._response)[self._next_states])


class Sparse:
    """States stay variables, tied by ``F z(k) - x(k+1) = 0``."""

    def __init__(self, stages: Stages, free: Indices) -> None:
        count, size, _ = stages.weights.shape
        self._next_states = _next_states(stages)
        entries = sparse.eye(count * size, format="csr")
        self.variables = np.concatenate([free, self._next_states.ravel()])
        self.basis = entries[self.variables].T.tocsr()
        weights = sparse.block_diag([sparse.csr_matrix(weight) for weight in stages.weights])
        self.hessian = 2 * self.basis.T @ weights @ self.basis
        predictions = sparse.kron(sparse.eye(count - 1, count), stages.transition, format="csr")
        self.equalities = predictions - entries[self._next_states.ravel()]

    def lift(self, known: Array) -> Array:
        return known

    def costates(self, gradient: Array, equality_multipliers: Array) -> Array:
        return equality_multipliers.reshape(self._next_states.shape)


def suits_condensing(stages: Stages, free: Indices) -> bool:
    count, size, _ = stages.weights.shape
    if len(free) > MAX_DENSE_VARIABLES or count * size > MAX_DENSE_ENTRIES:
        return False
    if not np.isfinite(stages.transition).all():
        return True  # the solve fails in either form
    radius = np.abs(np.linalg.eigvals(stages.transition[:, stages.problem.layout.x])).max()
    return bool(radius <= MAX_DENSE_GROWTH ** (1 / (count - 1)))
