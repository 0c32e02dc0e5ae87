"""The QP that one agent solves in every ADMM iteration::

    minimise  its own term of the cost + Σ penalty · (Z[shared] - target)² / 2

over its inputs and its copies of neighbours' states. Between iterations only `target` changes.
The solver sees variables, rows and cost all scaled to about one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.forms import Condensed, Form, Sparse, suits_condensing
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers, settled_by_action
from meshmpc.mpc.solvers import Program, SolveError, make_solver
from meshmpc.mpc.stages import Stages


@dataclass(frozen=True)
class Question:
    """What one solve is given."""

    known: Array  # by stage: the states at stage 0, the disturbances and the ones; else zero
    previous_input: Array
    action: Array | None = None  # fixes the first input, which gives Q in place of V
    nudge: Array | None = None  # exploration: a linear cost on the first input
    pinned: tuple[Indices, Array] | None = None  # entries of Z held at given values


class Outline:
    """What parameters never change: which entries of Z are variables, and the rows on Z."""

    def __init__(self, problem: Problem, shared: Indices) -> None:
        layout, horizon, limits = problem.layout, problem.horizon, problem.inputs
        self.problem, self.shared, self.scales = problem, shared, typical_scales(problem)
        entries = np.arange((horizon + 1) * layout.size).reshape(horizon + 1, -1)
        inputs = entries[:-1, layout.u]
        copies = shared[shared % layout.size >= layout.states]
        # A solver needs a variable. A spare one, fixed at zero, changes nothing.
        spare = entries[-1, -1:] if not inputs.size + copies.size else entries[0, :0]
        self.free = np.concatenate([inputs.ravel(), copies, spare])
        unlimited = np.concatenate([np.full(len(copies), np.inf), np.zeros(len(spare))])
        self.free_lower = np.concatenate([np.tile(limits.lower, horizon), -unlimited])
        self.free_upper = np.concatenate([np.tile(limits.upper, horizon), unlimited])

        self.soft: Mask = problem.prices > 0
        self.settled = np.flatnonzero(settled_by_action(problem)[self.soft])
        soft = sparse.kron(sparse.eye(horizon + 1), problem.soft.rows, format="csr")
        rated = np.isfinite(limits.rate_lower) | np.isfinite(limits.rate_upper)
        eye = sparse.eye(entries.size, format="csr")
        rates = eye[inputs[1:, rated].ravel()] - eye[inputs[:-1, rated].ravel()]
        self.rows = sparse.vstack([soft[self.soft.ravel()], rates], format="csr")
        self.rate_lower = np.tile(limits.rate_lower[rated], horizon - 1)
        self.rate_upper = np.tile(limits.rate_upper[rated], horizon - 1)

        typical = np.full(entries.shape, np.inf)
        typical[:, layout.x], typical[:, layout.u] = self.scales.state, self.scales.input
        typical[:, -1] = 1
        self.typical = typical.ravel()


class LocalQp:
    """The local QP for one value of the parameters. Call `penalise`, `ask`, then `respond`."""

    def __init__(self, outline: Outline, stages: Stages, solver: str = "auto") -> None:
        if solver == "auto":
            solver = "daqp" if suits_condensing(stages, outline.free) else "osqp"
        self.outline, self.stages, self.solver_name = outline, stages, solver
        self.cost_scale = outline.scales.cost
        form: Form = (Condensed if solver == "daqp" else Sparse)(stages, outline.free)
        self._form = form
        if solver == "daqp":
            self._rows = outline.rows.toarray()
        else:
            self._rows = sparse.vstack([outline.rows, form.equalities], format="csr")
        zeros, shape = np.zeros(form.equalities.shape[0]), outline.soft.shape
        lower, upper = (np.broadcast_to(side, shape) for side in (stages.lower, stages.upper))
        self._row_lower = np.concatenate([lower[outline.soft], outline.rate_lower, zeros])
        self._row_upper = np.concatenate([upper[outline.soft], outline.rate_upper, zeros])
        self._prices = np.full(len(self._row_lower), np.inf)
        self._prices[: outline.soft.sum()] = stages.problem.prices[outline.soft]
        self._rounding = 1e-10 * (abs(self._rows) @ np.nan_to_num(outline.typical, posinf=0))
        self._shared_basis = form.basis[outline.shared]
        self._row_basis = self._rows @ form.basis
        self._unbounded = np.full(len(form.variables) - len(outline.free), np.inf)
        self.penalty: Array | None = None

    def penalise(self, penalty: Array) -> None:
        """Set the ADMM penalty of each shared entry, and set the solver up."""
        form, cost_scale = self._form, self.outline.scales.cost
        pull = _scaled(self._shared_basis, penalty / cost_scale, None).T
        hessian = form.hessian / cost_scale + pull @ self._shared_basis
        discounts = self.stages.discounts[form.variables // self.stages.problem.layout.size]
        least = discounts * self.outline.typical[form.variables] ** -2.0
        self._size = size = 1 / np.sqrt(np.maximum(hessian.diagonal(), least))
        if not np.isfinite(size).all() or not size.all():
            raise SolveError("the model, the cost or the penalty is not finite")
        hessian = _scaled(hessian, size, size)
        if form.variables[-1] == len(self.outline.typical) - 1:
            hessian = np.eye(1)
        rows = _scaled(self._row_basis, None, size)
        lengths = _row_lengths(rows)
        # A row that the variables move by no more than rounding is a constant.
        self._moving = moving = np.flatnonzero(lengths > self._rounding)
        self._units = np.concatenate([size, lengths[moving]])
        prices = self._prices[moving] * lengths[moving] / cost_scale
        program = Program(hessian, _scaled(rows[moving], 1 / lengths[moving], None), prices)
        self._solver = make_solver(self.solver_name, program)
        self._pull = _scaled(pull, size, None)
        self._read = _scaled(self._shared_basis, None, size)
        self.penalty = penalty

    def ask(self, question: Question) -> None:
        """Set the state and all else that is fixed over one ADMM run."""
        outline, problem = self.outline, self.stages.problem
        self._base = base = self._form.lift(question.known.ravel())
        self._shared_base = base[outline.shared]
        slope = self.stages.cost_gradient(base.reshape(question.known.shape))
        if question.nudge is not None:
            slope[0, problem.layout.u] += question.nudge
        self._linear = self._form.basis.T @ slope.ravel() * self._size / outline.scales.cost
        self._linear += self._pull @ self._shared_base

        lower = np.concatenate([outline.free_lower, -self._unbounded])
        upper = np.concatenate([outline.free_upper, self._unbounded])
        offsets = self._rows @ base
        row_lower, row_upper = self._row_lower - offsets, self._row_upper - offsets
        first, limits = slice(problem.layout.inputs), problem.inputs
        if question.action is None:
            lower[first] = limits.clip(limits.lower, question.previous_input)
            upper[first] = limits.clip(limits.upper, question.previous_input)
        else:
            lower[first] = upper[first] = question.action
            row_lower[outline.settled], row_upper[outline.settled] = -np.inf, np.inf
        if question.pinned is not None:
            entries, values = question.pinned
            order = np.argsort(outline.free)
            places = order[np.searchsorted(outline.free, entries, sorter=order)]
            lower[places] = upper[places] = values
        self._solver.set_bounds(
            np.concatenate([lower, row_lower[self._moving]]) / self._units,
            np.concatenate([upper, row_upper[self._moving]]) / self._units,
        )

    def respond(self, target: Array) -> Array:
        """Solve, and return the shared entries of the solution."""
        self._target = target
        self._solution = self._solver.solve(self._linear - self._pull.dot(target))
        shared: Array = self._read.dot(self._solution)
        shared += self._shared_base
        return shared

    def discard(self) -> None:
        """Drop the solver and its solution. A failure can spoil a solver for good."""
        self.penalty = None

    def trajectory(self) -> Array | None:
        """The stage vectors of the last solution, if there is one and it is finite."""
        if self.penalty is None:
            return None
        flat: Array = self._form.basis @ (self._size * self._solution) + self._base
        return flat.reshape(self.stages.weights.shape[:2]) if np.isfinite(flat).all() else None

    def plan(self) -> Plan | None:
        """The same with its multipliers."""
        outline, stages, trajectory = self.outline, self.stages, self.trajectory()
        if trajectory is None or self.penalty is None:
            return None
        solved = self._solver.multipliers() * outline.scales.cost / self._units
        soft = np.count_nonzero(outline.soft)
        by_row = np.zeros(len(self._prices))
        if len(self._moving) < len(by_row):
            chosen = chosen_multipliers(stages, trajectory, outline.scales.state)
            by_row[:soft] = chosen[outline.soft]
        by_row[self._moving] = solved[len(self._size) :]
        multipliers = np.zeros(outline.soft.shape)
        multipliers[outline.soft] = by_row[:soft]
        slope = (stages.cost_gradient(trajectory) + multipliers @ stages.problem.soft.rows).ravel()
        pull = self.penalty * (trajectory.ravel()[outline.shared] - self._target)
        slope += np.bincount(outline.shared, pull, len(slope))
        costates = self._form.costates(slope, by_row[outline.rows.shape[0] :])
        return Plan(stages, trajectory, costates, multipliers)


def _scaled(matrix: Any, rows: Array | None, columns: Array | None) -> Any:
    """``diag(rows) @ matrix @ diag(columns)``, for a dense or a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    matrix = matrix if rows is None else matrix.multiply(rows[:, None])
    return sparse.csr_matrix(matrix if columns is None else matrix.multiply(columns))


def _row_lengths(matrix: Any) -> Array:
    squares = matrix * matrix if isinstance(matrix, np.ndarray) else matrix.multiply(matrix)
    return np.asarray(np.sqrt(squares.sum(axis=1))).ravel()
