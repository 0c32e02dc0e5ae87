"""Persistent QP solvers behind one interface. Each solves, for a changing linear term q::

    minimise    w' H w / 2 + q' w + Σ_r price[r] · distance(row r of A w, [lower, upper])
    subject to  the bounds on w, and the rows whose price is infinite

`lower` and `upper` list the bounds on w first, then those on the rows. The multipliers, in the
same order, are positive at an upper bound and negative at a lower one.
"""

from dataclasses import dataclass
from math import isfinite
from typing import Any, Protocol

import daqp
import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, SolveError
from meshmpc.mpc.backends import solve_once


@dataclass(frozen=True)
class Program:
    """What stays fixed between solves. The matrices are dense or SciPy sparse."""

    hessian: Any
    rows: Any
    prices: Array


class Solver(Protocol):
    """A solver for one `Program`."""

    def set_bounds(self, lower: Array, upper: Array) -> None: ...

    def solve(self, linear: Array) -> Array: ...

    def multipliers(self) -> Array: ...


class Daqp:
    """Dense dual active set, warm-started. It prices soft rows itself, without slack variables."""

    # DAQP adds excess² / (2 · _FLAT) to a soft row's price. From 1e8 up it loses the excess to
    # rounding and reports success on a wrong active set. So the term stays, and each solve cancels
    # the force that it exerted in the solve before.
    _FLAT = 1e6
    _ACTIVE, _AT_LOWER, _SOFT = 1, 2, 8  # the flags of a limit
    _SOFT_LIMITS_EXCEEDED = 2

    def __init__(self, program: Program, start: Array | None = None) -> None:
        size = len(program.hessian)
        prices = np.concatenate([np.full(size, np.inf), program.prices])
        soft = np.isfinite(prices)
        open_side = np.full(len(prices), np.inf)
        # DAQP keeps pointers to these, and needs them contiguous and writable.
        self._matrices = np.array(program.hessian, order="C"), np.array(program.rows, order="C")
        self._model, self._size, self._prices = daqp.Model(), size, (-prices, prices)
        sense = (self._SOFT * soft).astype(np.int32)
        hessian, rows = self._matrices
        flag, _ = self._model.setup(hessian, np.zeros(size), rows, open_side, -open_side, sense)
        if flag < 0:
            raise SolveError(f"DAQP refused the problem (flag {flag})")
        self._model.settings = {"primal_tol": 1e-11, "dual_tol": 1e-14}
        if soft.any():
            flat, linear = np.full(len(prices), self._FLAT), np.where(soft, prices, 0)
            self._model.soft_weights(flat, flat, linear, linear)
        self._info = {"lam": np.zeros(len(prices)) if start is None else start}
        self._guess = None  # of the limits that bind, to be set with the first bounds
        if start is not None:
            flags = self._ACTIVE * (start != 0) + self._AT_LOWER * (start < 0)
            self._guess = (sense + flags).astype(np.int32)

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._force: Any = None
        self._bounds = np.maximum(lower, -1e30), np.minimum(upper, 1e30)
        flag = self._model.update(blower=self._bounds[0], bupper=self._bounds[1], sense=self._guess)
        self._guess = None
        if flag < 0:
            raise SolveError(f"DAQP refused the bounds (flag {flag})")

    def solve(self, linear: Array) -> Array:
        cancelled = self._force is not None
        refused = self._model.update(None, linear - self._force if cancelled else linear)
        solution: Array
        solution, value, flag, self._info = self._model.solve()
        if refused < 0 or flag < 1 or not isfinite(value):
            raise SolveError(f"DAQP failed (flag {min(refused, flag) or flag}, value {value})")
        if flag != self._SOFT_LIMITS_EXCEEDED:
            self._force = None
            return solution
        self._force = (self._info["lam"] - self.multipliers())[self._size :].dot(self._matrices[1])
        return solution if cancelled else self.solve(linear)

    def multipliers(self) -> Array:
        least, most = self._prices
        return np.asarray(np.maximum(np.minimum(self._info["lam"], most), least))


class _WithSlacks:
    """The program as ``lower <= M (w, slack) <= upper``, with one slack for each soft row."""

    def __init__(self, program: Program) -> None:
        self.size, self.soft = program.hessian.shape[0], np.flatnonzero(np.isfinite(program.prices))
        slacks, count = len(self.soft), self.size + len(program.prices)
        self.prices = program.prices[self.soft]
        self.soft += self.size
        rows = sparse.vstack([sparse.eye(self.size), sparse.csr_matrix(program.rows)]).tocsr()
        relief = sparse.csr_matrix((np.ones(slacks), (self.soft, range(slacks))), (count, slacks))
        eye = sparse.eye(slacks)
        self.matrix = sparse.bmat([[rows, -relief], [rows[self.soft], eye], [None, eye]]).tocsc()
        self.hessian = sparse.block_diag([sparse.csc_matrix(program.hessian), 0 * eye]).tocsc()
        self.duals = np.zeros(self.matrix.shape[0])

    def set_bounds(self, lower: Array, upper: Array) -> None:
        if not np.all(lower <= upper):
            raise SolveError("a lower bound is above its upper bound, or is not a number")
        self.lower = np.concatenate([lower, lower[self.soft], np.zeros(len(self.soft))])
        self.lower[self.soft] = -np.inf
        self.upper = np.concatenate([upper, np.full(2 * len(self.soft), np.inf)])

    def linear(self, linear: Array) -> Array:
        if not np.isfinite(linear).all():
            raise SolveError("the linear term is not finite")
        return np.concatenate([linear, self.prices])

    def multipliers(self) -> Array:
        count = len(self.duals) - 2 * len(self.soft)
        multipliers = self.duals[:count].copy()
        multipliers[self.soft] += self.duals[count : count + len(self.soft)]
        return multipliers


class Osqp(_WithSlacks):
    """Sparse operator splitting, warm-started. Set up anew when the matrices change."""

    def __init__(self, program: Program) -> None:
        import osqp  # slow to import, and most agents never need it

        super().__init__(program)
        open_side = np.full(self.matrix.shape[0], np.inf)
        self._solved = osqp.SolverStatus.OSQP_SOLVED
        self._model = osqp.OSQP()
        self._model.setup(
            sparse.triu(self.hessian, format="csc"),
            self.linear(np.zeros(self.size)),
            self.matrix,
            -open_side,
            open_side,
            eps_abs=1e-10,
            eps_rel=1e-10,
            max_iter=int(np.clip(3e7 / self.matrix.nnz, 10, 4000)),  # a second's worth, at most
            adaptive_rho_interval=50,  # the default depends on timing, so runs would not repeat
            verbose=False,
        )
        self._rescue = Backend(program, "clarabel")

    def set_bounds(self, lower: Array, upper: Array) -> None:
        super().set_bounds(lower, upper)
        self._model.update(l=self.lower, u=self.upper)
        self._rescue.set_bounds(lower, upper)

    def solve(self, linear: Array) -> Array:
        self._model.update(q=self.linear(linear))
        result = self._model.solve(raise_error=False)
        if result.info.status_val == self._solved and np.isfinite(result.x).all():
            self.duals = result.y
            return np.array(result.x[: self.size])
        # OSQP crawls where many soft limits are violated. One interior-point solve puts it back
        # beside the answer, from where later iterations are quick.
        solution = self._rescue.solve(linear)
        self.duals = self._rescue.duals
        self._model.warm_start(x=self._rescue.primal, y=self.duals)
        return solution


class Backend(_WithSlacks):
    """Any qpsolvers back end. It sets up anew at every call."""

    def __init__(self, program: Program, name: str) -> None:
        super().__init__(program)
        self._name = name

    def solve(self, linear: Array) -> Array:
        self.primal, self.duals = solve_once(
            self._name, self.hessian, self.linear(linear), self.matrix, self.lower, self.upper
        )
        return self.primal[: self.size]


def make_solver(name: str, program: Program, start: Array | None = None) -> Solver:
    """`start` has the multipliers of a similar program, which tell the limits that may bind."""
    if name == "daqp":
        return Daqp(program, start)
    return Osqp(program) if name == "osqp" else Backend(program, name)
