"""The local QP for one penalty, as a solver sees it: variables, rows and cost all about one.

With w the solver's variables, the trajectory is ``Z = span @ (w, given)``. So all that a condition
changes is linear in what is given, and one product poses it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, SolveError
from meshmpc.mpc.copies import Copies
from meshmpc.mpc.forms import Condensed, Form, Sparse
from meshmpc.mpc.solvers import Program, make_solver
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.strict import ROUNDING
from meshmpc.mpc.structure import OPEN, Structure

LARGE = 50_000  # entries of a matrix, from which a sparse product can be quicker than a dense one


class _Parts(NamedTuple):
    """What the penalty does not change, unless there are `Copies`. All is in (w, given)."""

    form: Form
    hessian: Any
    read: Any  # the shared entries
    limits: tuple[Any, Array, Array]


class ScaledQp:
    """The solver's linear term is the `posed` slope, plus ``pull @ (target - base)``.

    `units` has the size of each variable, then of each row that the variables move. `bounds` has
    their lower and upper ends.
    """

    def __init__(
        self,
        structure: Structure,
        stages: Stages,
        penalty: Array,
        ties: Array,
        hinge_penalties: Array,
        solver: str,
        earlier: "ScaledQp | None" = None,
    ) -> None:
        """`ties` has the tie-break's weight on each of the first variables, if there is one.

        `earlier` was made for other numbers. In a large QP, most of its work can be kept.
        """
        self.structure, self.stages, self.penalty, self.ties = structure, stages, penalty, ties
        self.hinge_penalties = hinge_penalties
        self.dense = dense = solver == "daqp"
        self.copies = Copies.if_worthwhile(stages, structure, penalty) if dense else None
        parts = (earlier and earlier.stages is stages and earlier._reusable) or self._formed()
        self._reusable: _Parts | None = None if self.copies else parts
        self.form, own_hessian, read, (rows, sides, rounding) = parts
        prices = np.append(hinge_penalties, np.full(len(rounding) - len(hinge_penalties), np.inf))
        self.count: int = self.form.span.shape[1] - len(structure.given)  # of variables
        count, cost = self.count, structure.scales.cost
        pull = scaled(read[:, :count], penalty / cost, None).T
        hessian = own_hessian[:count, :count] / cost + self._in_kind(pull @ read[:, :count])
        if ties.size:
            diagonal = np.pad(2 * ties / cost, (0, count - len(ties)))
            hessian = hessian + (np.diag if dense else sparse.diags)(diagonal)
        size = self._sizes(hessian.diagonal())
        self.pull, self.read = scaled(pull, -size, None), scaled(read[:, :count], None, size)

        moved = scaled(rows[:, :count], None, size)
        lengths = row_lengths(moved)
        # A row that the variables move by no more than rounding is a constant.
        self.moving = moving = (lengths > rounding).nonzero()[0]
        self.row_count, lengths = len(prices), lengths[moving]
        self.units = np.concatenate([size, lengths])
        self.bounds = np.concatenate([OPEN.repeat(count, 1), sides.take(moving, 1)], 1)
        self.bounds[:, : structure.bounds.shape[1]] = structure.bounds
        self.bounds /= self.units

        self.hard, self.hard_rounding = self._hard_places()

        slopes = scaled(own_hessian[:count, count:], size / cost, None)
        rows = scaled(rows[moving], 1 / lengths, None)
        posing = self._in_kind(read[:, count:]), slopes, rows[:, count:]
        self._posing = np.concatenate(posing) if dense else sparse.vstack(posing, format="csr")
        hessian = np.eye(1) if structure.spare and count == 1 else scaled(hessian, size, size)
        rows, prices = scaled(rows[:, :count], None, size), prices[moving] * lengths / cost
        self.program = Program(hessian, rows, prices)
        self.solver = make_solver(solver, self.program, self._binding_in(earlier))

    def posed(self, given: Array) -> tuple[Array, Array, Array]:
        """With the variables at zero: the shared entries (the base), the slope and the rows."""
        numbers, shared, count = self._posing.dot(given), len(self.penalty), self.count
        return numbers[:shared], numbers[shared : shared + count], numbers[shared + count :]

    def inputs(self, variables: Array) -> Array:
        """One row for each of the stages 0..N-1. They are the first variables."""
        problem = self.stages.problem
        count = problem.horizon * problem.layout.inputs
        return (self.units[:count] * variables[:count]).reshape(problem.horizon, -1)

    @property
    def settled(self) -> Indices:
        """The places in the bounds of the rows that no variable moves once the action is given."""
        return self.count + np.flatnonzero(np.isin(self.moving, self.structure.settled))

    def _hard_places(self) -> tuple[Indices, Array]:
        """If any hinge is hard: its place in the bounds and the inputs', with their rounding."""
        structure, problem = self.structure, self.stages.problem
        if not len(structure.hard_hinges):
            return structure.hard_hinges, np.zeros(0)
        rows = np.flatnonzero(np.isin(self.moving, structure.hard_hinges))
        inputs = np.tile(structure.scales.input, problem.horizon)
        places = np.append(np.arange(len(inputs)), self.count + rows)
        sizes = np.append(inputs, structure.levers[structure.hinge_rows[self.moving[rows]]])
        return places, ROUNDING * sizes / self.units[places]

    def _binding_in(self, earlier: "ScaledQp | None") -> Array | None:
        """The multipliers of the earlier QP's last solve, in this one's units."""
        if earlier is None or not np.array_equal(earlier.moving, self.moving):
            return None
        return np.asarray(earlier.solver.multipliers() * self.units / earlier.units)

    def _formed(self) -> _Parts:
        given = self.stages, self.structure
        form = Condensed(*given, self.copies) if self.dense else Sparse(*given)
        read = form.span[self.structure.shared]
        if self.dense and read.size > LARGE and np.count_nonzero(read) < 0.05 * read.size:
            read = sparse.csr_matrix(read)  # shared inputs and copies are variables themselves
        rows, sides, rounding = self._limits(form)
        return _Parts(form, form.hessian(), read, (rows @ form.span, sides, rounding))

    def _in_kind(self, matrix: Any) -> Any:
        return matrix.toarray() if self.dense and sparse.issparse(matrix) else matrix

    def _sizes(self, curvatures: Array) -> Array:
        least, entries = np.zeros(len(curvatures)), self.form.variables
        least[: len(entries)] = self.structure.least_curvatures[entries]
        size: Array = np.maximum(curvatures, least) ** -0.5
        if not np.isfinite(np.log(size).sum()):
            raise SolveError("the model, the cost or the penalty is not finite")
        return size

    def _limits(self, form: Form) -> tuple[Any, Array, Array]:
        """The rows on Z: hinges, hard limits and equalities.

        With them come their two sides, and how far rounding may move each.
        """
        structure, stages = self.structure, self.stages
        soft = np.array([stages.lower, stages.upper]).take(structure.hinge_rows, 1)
        sides = np.concatenate([soft, structure.hard_sides], 1)
        if not isinstance(form, Sparse):
            return structure.rows, sides, structure.row_rounding
        rows = sparse.vstack([structure.rows, form.equalities], format="csr")
        further = 0, form.equalities.shape[0]
        return rows, np.pad(sides, [(0, 0), further]), abs(rows) @ structure.rounding


def scaled(matrix: Any, rows: Array | None, columns: Array | None) -> Any:
    """``diag(rows) @ matrix @ diag(columns)``, for a dense or a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    matrix = matrix if rows is None else matrix.multiply(rows[:, None])
    return sparse.csr_matrix(matrix if columns is None else matrix.multiply(columns))


def row_lengths(matrix: Any) -> Array:
    squares = matrix * matrix if isinstance(matrix, np.ndarray) else matrix.multiply(matrix)
    return np.asarray(np.sqrt(squares.sum(axis=1))).ravel()
