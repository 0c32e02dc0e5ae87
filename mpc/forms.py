"""Two ways to write a trajectory in terms of a QP's variables: ``Z = basis @ w + lift(known)``.

Z is the stage vectors z(0)..z(N) end to end. `known` holds Z's given entries and zeros elsewhere.
In both forms the first variables are the `free` entries of Z: inputs and copies of neighbours.
The condensed form may have further ones, which each move several copies.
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
    variables: Indices  # the entry of Z that each of the first variables is
    basis: Any
    equalities: Any  # rows on Z that must be zero

    def hessian(self) -> Any:
        """Of the stages' cost, in w."""

    def lift(self, known: Array) -> Array: ...

    def costates(self, gradient: Array, equality_multipliers: Array) -> Array:
        """The cost of adding one unit to each x(k+1), from the Lagrangian's gradient in Z."""


def _next_states(stages: Stages) -> Indices:
    layout = stages.problem.layout
    starts = layout.size * np.arange(1, stages.problem.horizon + 1)
    return starts[:, None] + np.arange(layout.states)


class Condensed:
    """States are eliminated: small and dense, but inaccurate if the model grows fast."""

    def __init__(
        self, stages: Stages, free: Indices, further: tuple[Indices, Array] | None = None
    ) -> None:
        """`further` gives some entries of Z, and a column on them for each further variable."""
        count, size, _ = stages.weights.shape
        n, self._weights = stages.problem.layout.states, stages.weights
        self._next_states = _next_states(stages)
        reach = np.zeros((count, n, count * size))  # of each entry of Z on each x(k)
        reach[np.arange(1, count)[:, None], np.arange(n), self._next_states] = 1
        for k in range(1, count):
            if k > 1:
                reach[k] += stages.transition[:, :n].dot(reach[k - 1])
            reach[k, :, (k - 1) * size : k * size] = stages.transition
        self._reach = reach[1:].reshape(-1, count * size)
        entries, columns = further or (free[:0], np.zeros((0, 0)))
        moves = np.zeros((count * size, len(free) + columns.shape[1]))
        moves[free, np.arange(len(free))], moves[entries, len(free) :] = 1, columns
        self.variables, self.basis = free, self.lift(moves)
        self.equalities = np.zeros((0, count * size))

    def hessian(self) -> Array:
        weighted = self._weights @ self.basis.reshape(*self._weights.shape[:2], -1)
        return np.asarray(2 * self.basis.T @ weighted.reshape(self.basis.shape))

    def lift(self, known: Array) -> Array:
        lifted = known.copy()
        lifted[self._next_states.ravel()] = self._reach.dot(known)
        return lifted

    def costates(self, gradient: Array, equality_multipliers: Array) -> Array:
        return np.asarray(gradient[self._next_states.ravel()].dot(self._reach)[self._next_states])


class Sparse:
    """States stay variables, tied by ``F z(k) - x(k+1) = 0``."""

    def __init__(self, stages: Stages, free: Indices) -> None:
        count, size, _ = stages.weights.shape
        self._next_states = _next_states(stages)
        entries = sparse.eye(count * size, format="csr")
        self.variables = np.concatenate([free, self._next_states.ravel()])
        self.basis = entries[self.variables].T.tocsr()
        self._weights = sparse.block_diag([sparse.csr_matrix(weight) for weight in stages.weights])
        predictions = sparse.kron(sparse.eye(count - 1, count), stages.transition, format="csr")
        self.equalities = predictions - entries[self._next_states.ravel()]

    def hessian(self) -> Any:
        return 2 * self.basis.T @ self._weights @ self.basis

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
    A, most = stages.transition[:, stages.problem.layout.x], MAX_DENSE_GROWTH ** (1 / (count - 1))
    # A norm bounds the eigenvalues, and is far quicker to find.
    return bool(np.abs(A).sum(axis=1).max() <= most or np.abs(np.linalg.eigvals(A)).max() <= most)
