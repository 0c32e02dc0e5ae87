"""The structure of an agent's QP, which no value of its parameters changes."""

from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Indices, Mask
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import settled_by_action

OPEN = np.array([[-np.inf], [np.inf]])  # a lower and an upper side


class Structure:
    """Which entries of Z are given, which are free, with their bounds, and the rows on Z."""

    def __init__(self, problem: Problem, shared: Indices) -> None:
        layout, horizon, limits = problem.layout, problem.horizon, problem.inputs
        self.shared, self.scales = shared, typical_scales(problem)
        entries = np.arange((horizon + 1) * layout.size).reshape(horizon + 1, -1)
        inputs, is_copy = entries[:-1, layout.u], ~np.isin(shared % layout.size, layout.own)
        self.free = np.concatenate([inputs.ravel(), shared[is_copy]])
        self.bounds = np.tile([limits.lower, limits.upper], horizon)  # on the first free entries
        self.spare = not self.free.size
        if self.spare:  # a solver needs a variable, and one that is fixed at zero changes nothing
            self.free, self.bounds = entries[-1, -1:], np.zeros((2, 1))
        order = np.argsort(shared, kind="stable")
        stage = shared[order] // layout.size
        # The places among the shared entries of the copies at stages 1..N-1, by stage.
        inner = order[is_copy[order] & (stage > 0) & (stage < horizon)]
        self.inner_copies = inner.reshape(max(1, horizon - 1), -1)
        self.outer_free = self.free[~np.isin(self.free, shared[inner])]  # all others
        self._inputs = inputs
        self.next_states = entries[1:, layout.x].copy()
        changes = layout.ramps[1]
        self._completion = layout.completion(horizon) if changes.size or layout.lags else None

        # A neighbour's signals are placed at every stage as they were measured. Its copies are
        # then deviations from those, and stay small wherever the signals' origin is.
        copied = np.setdiff1d(np.arange(layout.states, layout.u.start), changes)
        source = np.full(entries.shape, -1)  # the entry of Z that gives each entry its value
        source[0, layout.x], source[:, copied] = entries[0, layout.x], copied
        source[:, layout.d.start : -1], source[:, -1] = (
            entries[:, layout.d.start : -1],
            entries[0, -1],
        )
        for column, (_, steps) in enumerate(layout.lags, layout.lagged.start):
            source[steps:, column] = -1
        self.placed = entries[source >= 0]
        self.given, self.placed_from = np.unique(source[source >= 0], return_inverse=True)

        self.soft: Mask = problem.prices > 0
        self.soft_rows = self.soft.nonzero()[1]  # of the problem, for each of the first `rows`
        self.settled = np.flatnonzero(settled_by_action(problem)[self.soft])
        soft = sparse.kron(sparse.eye(horizon + 1), problem.soft.rows, format="csr")
        hard, self.hard_sides = problem.hard_rows()
        self.rows = sparse.vstack([soft[self.soft.ravel()], hard], format="csr")
        self.prices = np.append(problem.prices[self.soft], np.full(hard.shape[0], np.inf))

        typical = np.full(entries.shape, np.inf)
        typical[:, layout.x], typical[:, layout.u] = self.scales.state, self.scales.input
        typical[:, -1] = 1
        # In typical costs.
        self.least_curvatures = (problem.discounts[:, None] / typical**2).ravel()
        self.rounding = 1e-10 * np.nan_to_num(typical.ravel(), posinf=0)  # of each entry
        self.row_rounding = abs(self.rows) @ self.rounding

    def rows_of(self, inputs: Mask) -> Indices:
        """The hard rows in which nothing is free but these inputs."""
        others = np.setdiff1d(self.free, self._inputs[:, inputs])
        return np.flatnonzero((self.rows[:, others].getnnz(axis=1) == 0) & np.isinf(self.prices))

    def completed(self, rows: Any) -> Any:
        """A dense or sparse array with a row for each entry of Z, with Δx_j and lags filled in."""
        return rows if self._completion is None else self._completion @ rows
