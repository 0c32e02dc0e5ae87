"""The QP that one agent solves in every ADMM iteration::

    minimise  its own term of the cost + Σ penalty · (Z[shared] - target)² / 2

over its inputs and its copies of neighbours' states. Between iterations only `target` changes.
The solver sees variables, rows and cost all scaled to about one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.copies import Copies
from meshmpc.mpc.forms import Condensed, Form, Sparse, suits_condensing
from meshmpc.mpc.outline import OPEN, Outline
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers
from meshmpc.mpc.solvers import Program, SolveError, make_solver
from meshmpc.mpc.stages import Stages


@dataclass(frozen=True)
class Question:
    """What one solve is given."""

    known: Array  # by stage: the states at stage 0, the disturbances and the ones; else zero
    previous_input: Array
    action: Array | None = None  # fixes the first input, which gives Q in place of V
    nudge: Array | None = None  # exploration: a linear cost on the first input


class LocalQp:
    """The local QP for one value of the parameters. Call `ask`, then `respond`."""

    def __init__(self, outline: Outline, stages: Stages, solver: str = "auto") -> None:
        if solver == "auto":
            solver = "daqp" if suits_condensing(stages, outline.free) else "osqp"
        self.outline, self.stages, self.solver_name = outline, stages, solver
        self.cost_scale = outline.scales.cost
        self._penalty: Array | None = None  # for which the solver is set up

    def ask(self, question: Question, penalty: Array) -> None:
        """Set the state, the penalty of each shared entry, and all else that a run keeps fixed."""
        outline, problem = self.outline, self.stages.problem
        if penalty is not self._penalty:
            self._set_up(penalty)
        self._base = base = self._form.lift(question.known.ravel())
        self._shared_base = base[outline.shared]
        slope = self.stages.cost_gradient(base.reshape(question.known.shape))
        if question.nudge is not None:
            slope[0, problem.layout.u] += question.nudge
        slope = slope.ravel() + np.bincount(outline.shared, penalty * self._shared_base, base.size)
        self._linear[:] = self._form.basis.T.dot(slope) * (self._size / self.cost_scale)

        bounds, variables, limits = self._bounds.copy(), len(self._size), problem.inputs
        bounds[:, variables:] -= self._rows.dot(base)
        first = bounds[:, : problem.layout.inputs]
        if question.action is not None:
            first[:] = question.action
            bounds[:, variables:][:, np.isin(self._moving, outline.settled)] = OPEN
        elif outline.rated:
            first[:] = limits.clip(first, question.previous_input)
        bounds /= self._units
        self._solver.set_bounds(bounds[0], bounds[1])

    def respond(self, target: Array, shared: Array) -> None:
        """Solve for a target that ends in a 1, and write the solution's entries into `shared`."""
        self._target = target
        self._solution = self._solver.solve(self._pull.dot(target))
        np.add(self._read.dot(self._solution), self._shared_base, shared)
        if self._copies:
            shared[self._copies.places] += self._copies.idle(target)

    def discard(self) -> None:
        """Drop the solver and its solution. A failure can spoil a solver for good."""
        self._penalty = None

    def trajectory(self) -> Array | None:
        """The stage vectors of the last solution, if there is one and it is finite."""
        if self._penalty is None:
            return None
        flat: Array = self._form.basis.dot(self._size * self._solution) + self._base
        if self._copies:
            flat[self._copies.entries] += self._copies.idle(self._target)
        return flat.reshape(self.stages.weights.shape[:2]) if np.isfinite(flat).all() else None

    def plan(self) -> Plan | None:
        """The same with its multipliers."""
        outline, stages, trajectory = self.outline, self.stages, self.trajectory()
        if trajectory is None or self._penalty is None:
            return None
        solved = self._solver.multipliers() * self.cost_scale / self._units
        soft, by_row = outline.soft_count, np.zeros(self._row_count)
        if len(self._moving) < len(by_row):
            chosen = chosen_multipliers(stages, trajectory, outline.scales.state)
            by_row[:soft] = chosen[outline.soft]
        by_row[self._moving] = solved[len(self._size) :]
        multipliers = np.zeros(outline.soft.shape)
        multipliers[outline.soft] = by_row[:soft]
        slope = stages.cost_gradient(trajectory) + multipliers.dot(stages.problem.soft.rows)
        pull = self._penalty * (trajectory.ravel()[outline.shared] - self._target[:-1])
        slope = slope.ravel() + np.bincount(outline.shared, pull, slope.size)
        costates = self._form.costates(slope, by_row[outline.rows.shape[0] :])
        return Plan(stages, trajectory, costates, multipliers)

    def _set_up(self, penalty: Array) -> None:
        """Choose the variables, scale everything, and start the solver."""
        outline, stages = self.outline, self.stages
        self._form = form = self._make_form(penalty)
        read = form.basis[outline.shared]
        pull = _scaled(read, penalty / self.cost_scale, None).T
        hessian = form.hessian() / self.cost_scale + pull @ read
        least = np.zeros(hessian.shape[0])
        discounts = stages.discounts[form.variables // stages.problem.layout.size]
        least[: len(discounts)] = discounts * outline.typical[form.variables] ** -2.0
        self._size = size = 1 / np.sqrt(np.maximum(hessian.diagonal(), least))
        if not np.isfinite(size).all() or not size.all():
            raise SolveError("the model, the cost or the penalty is not finite")
        self._pull, self._linear = _with_column(_scaled(pull, -size, None))
        self._read = _scaled(read, None, size)
        hessian = _scaled(hessian, size, size)
        if outline.spare and len(size) == 1:
            hessian = np.eye(1)

        rows, sides, prices = self._limits()
        moved = _scaled(rows @ form.basis, None, size)
        lengths = _row_lengths(moved)
        # A row that the variables move by no more than rounding is a constant.
        self._moving = moving = np.flatnonzero(lengths > abs(rows) @ outline.rounding)
        self._rows, self._row_count, lengths = rows[moving], len(prices), lengths[moving]
        self._units = np.concatenate([size, lengths])
        self._bounds = np.hstack([OPEN.repeat(len(size), 1), sides[:, moving]])
        self._bounds[:, : outline.bounds.shape[1]] = outline.bounds
        prices = prices[moving] * lengths / self.cost_scale
        program = Program(hessian, _scaled(moved[moving], 1 / lengths, None), prices)
        self._solver, self._penalty = make_solver(self.solver_name, program), penalty

    def _make_form(self, penalty: Array) -> Form:
        outline, stages, free = self.outline, self.stages, self.outline.free
        self._copies: Copies | None = None
        if self.solver_name != "daqp":
            return Sparse(stages, free)
        self._copies = copies = Copies.if_worthwhile(stages, outline.shared)
        if not copies:
            return Condensed(stages, free)
        further = copies.entries.ravel(), copies.directions(penalty)
        return Condensed(stages, free[~np.isin(free, copies.entries)], further)

    def _limits(self) -> tuple[Any, Array, Array]:
        """The rows on Z: soft limits, rate limits and equalities; their two sides; their prices."""
        outline, stages, equalities = self.outline, self.stages, self._form.equalities
        if self.solver_name == "daqp":
            rows = outline.rows.toarray()
        else:
            rows = sparse.vstack([outline.rows, equalities], format="csr")
        soft = np.array([stages.lower, stages.upper])[:, outline.soft.nonzero()[1]]
        sides = np.hstack([soft, outline.rate_sides, np.zeros((2, equalities.shape[0]))])
        prices = np.full(sides.shape[1], np.inf)
        prices[: outline.soft_count] = stages.problem.prices[outline.soft]
        return rows, sides, prices


def _scaled(matrix: Any, rows: Array | None, columns: Array | None) -> Any:
    """``diag(rows) @ matrix @ diag(columns)``, for a dense or a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    matrix = matrix if rows is None else matrix.multiply(rows[:, None])
    return sparse.csr_matrix(matrix if columns is None else matrix.multiply(columns))


def _with_column(matrix: Any) -> tuple[Any, Array]:
    """The matrix with one more column, and a view through which to write that column."""
    column = np.ones((matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        wider = np.hstack([matrix, column])
        return wider, wider[:, -1]
    by_column = sparse.hstack([matrix, column], format="csc")
    return by_column, by_column.data[-len(column) :]


def _row_lengths(matrix: Any) -> Array:
    squares = matrix * matrix if isinstance(matrix, np.ndarray) else matrix.multiply(matrix)
    return np.asarray(np.sqrt(squares.sum(axis=1))).ravel()
