"""The shape of an agent's QP, which no value of its parameters changes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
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
        inputs = entries[:-1, layout.u]
        copies = shared[shared % layout.size >= layout.states]
        self.free = np.concatenate([inputs.ravel(), copies])
        self.bounds = np.tile([limits.lower, limits.upper], horizon)  # on the first free entries
        self.spare = not self.free.size
        if self.spare:  # a solver needs a variable, and one that is fixed at zero changes nothing
            self.free, self.bounds = entries[-1, -1:], np.zeros((2, 1))
        order = np.argsort(shared, kind="stable")
        stage, column = np.divmod(shared[order], layout.size)
        # The places among the shared entries of the copies at stages 1..N-1, by stage.
        inner = order[(column >= layout.states) & (stage < horizon)]
        self.inner_copies = inner.reshape(max(1, horizon - 1), -1)
        self.outer_free = self.free[~np.isin(self.free, shared[inner])]  # all others
        self.next_states = entries[1:, layout.x].copy()

        # The last given number is a 1, which is placed at the end of every stage vector.
        measured = np.append(entries[0, : layout.u.start], entries[:, layout.d])
        self.given = np.append(measured, entries[0, -1])
        self.placed = np.append(measured, entries[:, -1])
        self.placed_from = np.arange(len(self.placed)).clip(max=len(measured))

        self.soft: Mask = problem.prices > 0
        self.soft_rows = self.soft.nonzero()[1]  # of the problem, for each of the first `rows`
        self.settled = np.flatnonzero(settled_by_action(problem)[self.soft])
        soft = sparse.kron(sparse.eye(horizon + 1), problem.soft.rows, format="csr")
        rated = np.isfinite(limits.rate_lower) | np.isfinite(limits.rate_upper)
        eye = sparse.eye(entries.size, format="csr")
        rates = eye[inputs[1:, rated].ravel()] - eye[inputs[:-1, rated].ravel()]
        self.rows = sparse.vstack([soft[self.soft.ravel()], rates], format="csr")
        self.rate_sides = np.tile([limits.rate_lower[rated], limits.rate_upper[rated]], horizon - 1)
        self.prices = np.append(problem.prices[self.soft], np.full(rates.shape[0], np.inf))

        typical = np.full(entries.shape, np.inf)
        typical[:, layout.x], typical[:, layout.u] = self.scales.state, self.scales.input
        typical[:, -1] = 1
        # In typical costs.
        self.least_curvatures = (problem.discounts[:, None] / typical**2).ravel()
        self.rounding = 1e-10 * np.nan_to_num(typical.ravel(), posinf=0)  # of each entry
        self.row_rounding = abs(self.rows) @ self.rounding

    @cached_property
    def dense_rows(self) -> Array:
        return np.asarray(self.rows.toarray())
