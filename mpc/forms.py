"""Two ways to write a trajectory in terms of a QP's variables: ``Z = span @ (w, given)``.

Z is the stage vectors z(0)..z(N) end to end. In both forms the first variables are the `free`
entries of Z: the inputs, any extra variables, and how far the copies of neighbours' signals are
from their measured values. The condensed form may have further ones, which each move several
copies.
"""

from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, finite
from meshmpc.mpc.copies import Copies
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure

MAX_DENSE_VARIABLES = 1200
MAX_DENSE_ENTRIES = 5000
MAX_DENSE_GROWTH = 300.0


class Form(Protocol):
    """One way to write a trajectory in a QP's variables."""

    variables: Indices  # the entry of Z that each of the first variables is
    span: Any

    def hessian(self) -> Any:
        """Of the stages' cost, in (w, given)."""

    def costates(self, gradients: Array, equality_multipliers: Array) -> Array:
        """The cost of adding one unit to each x(k+1), from rows of the Lagrangian's slope in Z."""


class Condensed:
    """States are eliminated: small and dense, but inaccurate if the model grows fast."""

    def __init__(self, stages: Stages, structure: Structure, copies: Copies | None = None) -> None:
        count, size, _ = stages.weights.shape
        self._weights, self._slopes = stages.weights, stages.slopes
        self._next_states = following = structure.next_states
        self._reach, self._remainders = _reach(stages), stages.problem.layout.g
        self._reach[np.arange(following.size), following.ravel()] = 1

        free = structure.outer_free if copies else structure.free
        width = len(free) + (copies.directions.shape[1] if copies else 0)
        span = np.zeros((count * size, width + len(structure.given)))
        span[free, np.arange(len(free))] = span[structure.placed, width + structure.placed_from] = 1
        if copies:
            span[copies.entries.ravel(), len(free) : width] = copies.directions
        span = structure.completed(span)
        span[following.ravel()] = self._reach.dot(span)
        if stages.problem.layout.meters or stages.slopes is not None:  # which may name states
            span = structure.completed(span)
        self.variables, self.span = free, span

    def hessian(self) -> Array:
        weighted = self._weights @ self.span.reshape(*self._weights.shape[:2], -1)
        return np.asarray(2 * self.span.T.dot(weighted.reshape(self.span.shape)))

    def costates(self, gradients: Array, equality_multipliers: Array) -> Array:
        if self._slopes is not None:
            by_stage = gradients.reshape(len(gradients), len(self._slopes), 1, -1)
            gradients = gradients + (by_stage[..., self._remainders] @ self._slopes).reshape(
                gradients.shape
            )
        felt: Array = gradients.take(self._next_states.ravel(), 1).dot(self._reach)
        return felt.take(self._next_states, 1)


def _reach(stages: Stages) -> Array:
    """What each x(k) feels of Z, before the states in Z are filled in."""
    count, size, _ = stages.weights.shape
    n = stages.problem.layout.states
    if stages.transitions is not None:
        reach = np.zeros((count - 1, n, count * size))
        for stage, F in enumerate(stages.transitions):
            reach[stage] = F[:, :n] @ reach[stage - 1] if stage else 0
            reach[stage, :, stage * size : (stage + 1) * size] = F
        return reach.reshape(-1, count * size)
    # Of z(k-1), z(k-2) and so on it feels F, A F, A² F: one band, slid along.
    A, band = stages.transition[:, :n], [stages.transition]
    for _ in range(count - 2):
        band.append(A.dot(band[-1]))
    padded = np.concatenate([*band[::-1], np.zeros((n, (count - 1) * size))], 1)
    starts = range((count - 2) * size, -1, -size)
    return np.concatenate([padded[:, at : at + count * size] for at in starts])


class Sparse:
    """States stay variables, tied by the `equalities` on Z: ``F z(k) - x(k+1) = 0``."""

    def __init__(self, stages: Stages, structure: Structure) -> None:
        count, size, _ = stages.weights.shape
        self._next_states, entries = structure.next_states, sparse.eye(count * size, format="csr")
        self.variables = np.concatenate([structure.free, self._next_states.ravel()])
        # The states too are deviations from their measured values, which are the first given.
        states = np.tile(np.arange(stages.problem.layout.states), count - 1)
        placed = np.append(structure.placed, self._next_states)
        placing = np.ones(len(placed)), (placed, np.append(structure.placed_from, states))
        given = sparse.csr_matrix(placing, (count * size, len(structure.given)))
        span = sparse.hstack([entries[self.variables].T, given], format="csr")
        self.span = structure.completed(span)
        self._weights = sparse.block_diag([sparse.csr_matrix(weight) for weight in stages.weights])
        predictions = sparse.kron(sparse.eye(count - 1, count), stages.transition, format="csr")
        self.equalities = predictions - entries[self._next_states.ravel()]

    def hessian(self) -> Any:
        return sparse.csr_matrix(2 * self.span.T @ self._weights @ self.span)

    def costates(self, gradients: Array, equality_multipliers: Array) -> Array:
        return equality_multipliers.reshape(-1, *self._next_states.shape)


def suits_condensing(stages: Stages, free: Indices) -> bool:
    count, size, _ = stages.weights.shape
    if len(free) > MAX_DENSE_VARIABLES or count * size > MAX_DENSE_ENTRIES:
        return False
    if not finite(stages.transition):
        return True  # the solve fails in either form
    if stages.transitions is not None:
        moves = stages.transitions[::-1, :, stages.problem.layout.x]
        growth = np.abs(np.linalg.eigvals([*accumulate(moves, np.matmul)])).max()
        return bool(growth <= MAX_DENSE_GROWTH)
    A, most = stages.transition[:, stages.problem.layout.x], MAX_DENSE_GROWTH ** (1 / (count - 1))
    # A norm bounds the eigenvalues, and is far quicker to find.
    return bool(np.abs(A).sum(axis=1).max() <= most or np.abs(np.linalg.eigvals(A)).max() <= most)
