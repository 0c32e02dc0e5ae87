"""The structure of an agent's QP, which only parameters in its costs and limits change."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import settled_by_action
from meshmpc.mpc.strict import HARD, levers, signal_sizes

OPEN = np.array([[-np.inf], [np.inf]])  # a lower and an upper side
POSITIVE = np.array([[0], [np.inf]])


class Structure:
    """Which entries of Z are given, which are free, with their bounds, and the rows on Z."""

    def __init__(self, problem: Problem, shared: Indices) -> None:
        layout, horizon, limits = problem.layout, problem.horizon, problem.inputs
        self.shared, self.scales = shared, typical_scales(problem)
        entries = np.arange((horizon + 1) * layout.size).reshape(horizon + 1, -1)
        inputs, variables = entries[:-1, layout.u], entries[:-1, layout.v].ravel()
        is_copy = np.isin(shared % layout.size, layout.copies)
        self.free = np.concatenate([inputs.ravel(), variables, shared[is_copy]])
        self.bounds = np.hstack(  # on the first free entries
            [np.tile([limits.lower, limits.upper], horizon), np.tile(POSITIVE, len(variables))]
        )
        self.spare = not self.free.size
        if self.spare:  # a solver needs a variable, and one that is fixed at zero changes nothing
            self.free, self.bounds = entries[-1, -1:], np.zeros((2, 1))
        order = np.argsort(shared, kind="stable")
        stage = shared[order] // layout.size
        # The places among the shared entries of the copies at stages 1..N-1, by stage.
        inner = order[is_copy[order] & (stage > 0) & (stage < horizon)]
        self.inner_copies = inner.reshape(max(1, horizon - 1), -1)
        self.outer_free = self.free[~np.isin(self.free, shared[inner])]  # all others
        self._inputs, self._remainders = inputs, entries[:, layout.g]
        self.next_states = entries[1:, layout.x].copy()
        self._completion = _completion(problem)

        # A neighbour's signals are placed at every stage as they were measured. Its copies are
        # then deviations from those, and stay small wherever the signals' origin is.
        source = np.full(entries.shape, -1)  # the entry of Z that gives each entry its value
        told = slice(layout.d.start, layout.lagged.stop)
        source[:, told] = entries[:, told]
        source[:, layout.copies] = layout.copies
        source[:, -1] = entries[0, -1]
        for block in (layout.x, layout.v_before):
            source[0, block] = entries[0, block]
        for column, (_, steps) in enumerate(layout.lags, layout.lagged.start):
            source[steps:, column] = -1
        self.placed = entries[source >= 0]
        self.given, self.placed_from = np.unique(source[source >= 0], return_inverse=True)

        self.hinges: Mask = problem.hinge_discounts > 0
        self.hinge_rows = self.hinges.nonzero()[1]  # of the problem, for each of the first `rows`
        self.settled = np.flatnonzero(settled_by_action(problem)[self.hinges])
        hinges = sparse.kron(sparse.eye(horizon + 1), problem.hinges.rows, format="csr")
        hard, self.hard_sides = problem.hard_rows()
        self.rows = sparse.vstack([hinges[self.hinges.ravel()], hard], format="csr")
        self.hard_hinges = np.flatnonzero(problem.hinges.strictness[self.hinge_rows] >= HARD)
        self.sizes = signal_sizes(problem, self.scales)
        self.levers = levers(problem, self.sizes) if problem.hinges.strictness.any() else np.ones(0)

        typical = np.full(entries.shape, np.inf)
        typical[:, layout.x], typical[:, layout.u] = self.scales.state, self.scales.input
        typical[:, layout.m], typical[:, -1] = problem.meters.sizes, 1
        # In typical costs.
        self.least_curvatures = (problem.discounts[:, None] / typical**2).ravel()
        self.rounding = 1e-10 * np.nan_to_num(typical.ravel(), posinf=0)  # of each entry
        self.row_rounding = abs(self.rows) @ self.rounding

    def rows_of(self, inputs: Mask) -> Indices:
        """The hard rows in which nothing is free but these inputs."""
        others = np.setdiff1d(self.free, self._inputs[:, inputs])
        idle = np.flatnonzero(self.rows[:, others].getnnz(axis=1) == 0)
        return idle[idle >= len(self.hinge_rows)]

    def linearised(self, slopes: Array) -> "Structure":
        """One that also works out the remainders, by these rows on z for each stage."""
        found, (count, _, size) = copy(self), slopes.shape
        stage, row, column = slopes.nonzero()
        kept = np.setdiff1d(np.arange(count * size), self._remainders, assume_unique=True)
        places = (
            np.append(self._remainders[stage, row], kept),
            np.append(stage * size + column, kept),
        )
        entries = np.append(slopes[stage, row, column], np.ones(len(kept)))
        matrix, others = sparse.csr_matrix((entries, places), (count * size,) * 2), self._completion
        # A remainder may name a late signal, and a meter may add up a remainder.
        found._completion = matrix if others is None else others @ matrix @ others
        return found

    def completed(self, rows: Any) -> Any:
        """A dense or sparse array with a row for each entry of Z, with derived ones filled in."""
        return rows if self._completion is None else self._completion @ rows


def _completion(problem: Problem) -> Any:
    """The matrix that works out Δx_j, lags, v⁻ and then the meters. None if there are none."""
    layout, horizon = problem.layout, problem.horizon
    if not (layout.ramps[1].size or layout.lags or layout.meters or layout.variables):
        return None
    metering = np.eye(layout.size)
    metering[layout.m] = problem.meters.rows
    found = layout.completion(horizon)
    return sparse.kron(sparse.eye(horizon + 1), metering, "csr") @ found if layout.meters else found
