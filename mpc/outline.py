"""The shape of an agent's QP, which no value of its parameters changes."""

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Indices, Mask
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import settled_by_action

OPEN = np.array([[-np.inf], [np.inf]])  # a lower and an upper side


class Outline:
    """Which entries of Z are free, with their bounds, and the rows on Z."""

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

        self.soft: Mask = problem.prices > 0
        self.soft_count = int(self.soft.sum())
        self.settled = np.flatnonzero(settled_by_action(problem)[self.soft])
        soft = sparse.kron(sparse.eye(horizon + 1), problem.soft.rows, format="csr")
        rated = np.isfinite(limits.rate_lower) | np.isfinite(limits.rate_upper)
        eye = sparse.eye(entries.size, format="csr")
        rates = eye[inputs[1:, rated].ravel()] - eye[inputs[:-1, rated].ravel()]
        self.rows = sparse.vstack([soft[self.soft.ravel()], rates], format="csr")
        self.rate_sides = np.tile([limits.rate_lower[rated], limits.rate_upper[rated]], horizon - 1)
        self.rated = bool(rated.any())

        typical = np.full(entries.shape, np.inf)
        typical[:, layout.x], typical[:, layout.u] = self.scales.state, self.scales.input
        typical[:, -1] = 1
        self.typical = typical.ravel()
        self.rounding = 1e-10 * np.nan_to_num(self.typical, posinf=0)
