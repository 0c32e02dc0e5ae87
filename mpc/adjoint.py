"""How an agent's plan changes when its first inputs are given a small price.

The limits that bind stay where they are, and the others play no part. With H the Hessian of the
Lagrangian and d the price, the change dZ is the solution of a QP with equalities alone::

    minimise    dZ' H dZ / 2 + d' du(0) + Σ penalty · (dZ[shared] - target)² / 2
    subject to  the linearised dynamics, and no change in any limit that binds

These are the linearised optimality conditions (Amos and Kolter, OptNet, ICML 2017, section 3). One
factorisation serves every target.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from meshmpc.mpc.arrays import Array, Indices, Mask, SolveError, finite
from meshmpc.mpc.copies import MANY
from meshmpc.mpc.forms import Condensed, Form, Sparse
from meshmpc.mpc.scaled import row_lengths, scaled
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.solution import LocalSolution, with_duals
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure

# The next four are in the units of a QP whose variables, rows and cost are about one.
TOUCHING = 1e-9  # a limit that is so near binds, whatever its multiplier
FIXED = 1e-10  # a row that the free variables move by less than this share is a constant
REGULAR = 1e-13  # on the diagonal, since limits may repeat each other and a plan may be flat
FLAT = 1e-5  # if that term answers this share of the price, the first inputs are not unique
CONVEX = 6  # the least penalty, over the cost's most negative curvature


class Binding(NamedTuple):
    """The limits that a solution rests on."""

    variables: Indices  # that are at a bound
    rows: Indices  # of the structure
    signs: Array  # for each of those rows: 1 at its upper side, and -1 at its lower

    @classmethod
    def of(cls, solution: LocalSolution) -> "Binding":
        """A limit binds if it is nearer than its multiplier is to zero, or to the limit's penalty.

        One of the two distances is zero at a solution, but for the solver's own error.
        """
        qp, variables = solution.qp, solution.variables
        below, above = np.abs(np.append(variables, qp.program.rows.dot(variables)) - solution.sides)
        force = np.abs(solution.multipliers)
        force[qp.count :] = np.minimum(force[qp.count :], qp.program.prices - force[qp.count :])
        binds: Mask = np.minimum(below, above) <= np.maximum(force, TOUCHING)
        upward = np.where(np.equal(*solution.sides), solution.multipliers > 0, above < below)
        rows = binds[qp.count :] & (qp.moving < qp.structure.rows.shape[0])
        signs = np.where(upward[qp.count :][rows], 1.0, -1.0)
        return cls(np.flatnonzero(binds[: qp.count]), qp.moving[rows], signs)


class Change(NamedTuple):
    """The answer to one target."""

    shared: Array
    duals: Array  # the slope of the agent's least cost in each shared entry
    unknowns: Array  # the variables, and then the rows' multipliers
    work: float  # the size of d' du(0)


class AdjointQp:
    """Call `pose` for each penalty, and then `solve` for each target."""

    def __init__(
        self, solution: LocalSolution, structure: Structure, stages: Stages, direction: Array
    ) -> None:
        """`structure` and `stages` are those of the solution, with the exact Hessian."""
        qp, cost = solution.qp, structure.scales.cost
        self._structure, self._stages, self.binding = structure, stages, Binding.of(solution)
        self._form = form = _form_for(solution, structure, stages)
        self._count = count = len(form.variables)
        self._span, self._is_dense = form.span[:, :count], isinstance(form, Condensed)
        self._read = self._span[structure.shared]

        ties = np.zeros(count)
        ties[: len(qp.ties)] = 2 * qp.ties
        self._hessian = form.hessian()[:count, :count] + self._diagonal(ties)
        self._least = cost * structure.least_curvatures[form.variables]
        self._places = self.binding.rows  # of the rows, among all that the form has
        self._rows = (structure.rows @ self._span)[self._places]
        self._row_count = structure.rows.shape[0]
        if isinstance(form, Sparse):
            dynamics = self._row_count + np.arange(form.equalities.shape[0])
            self._places = np.append(self._places, dynamics)
            self._rows = sparse.vstack([self._rows, form.equalities @ self._span], format="csr")
            self._row_count += len(dynamics)
        self._price = np.zeros(count)
        self._price[: len(direction)] = direction
        self._price[self.binding.variables] = 0
        # About what the price would gain if nothing bound the inputs.
        first = slice(len(direction))
        self.free_work = float(np.sum((self._price[first] * qp.units[first]) ** 2)) / cost

    def pose(self, penalty: Array) -> None:
        pull = scaled(self._read, penalty, None).T
        hessian = self._hessian + pull @ self._read
        size = np.maximum(np.abs(hessian.diagonal()), self._least) ** -0.5
        whole = row_lengths(scaled(self._rows, None, size))
        size[self.binding.variables] = 0
        rows = scaled(self._rows, None, size)
        lengths = row_lengths(rows)
        inverse = 1 / np.where(lengths > FIXED * whole, lengths, np.inf)
        self._units = np.append(size, inverse)
        diagonal = np.where(self._units > 0, REGULAR, 1)
        diagonal[self._count :] *= -1
        rows = scaled(rows, inverse, None)
        self._solved = self._factorised(scaled(hessian, size, size), rows, diagonal)
        self._penalty, self._pull, self._forces = penalty, pull, np.zeros(len(diagonal))

    def solve(self, target: Array) -> Change:
        self._forces[: self._count] = self._pull.dot(target) - self._price
        unknowns = self._units * self._solved(self._units * self._forces)
        variables = unknowns[: self._count]
        shared, work = self._read.dot(variables), abs(float(self._price.dot(variables)))
        return Change(shared, self._penalty * (target - shared), unknowns, work)

    def steadied(self, penalty: Array) -> Array:
        """Pose it with this penalty, or with a multiple that outweighs a concave cost.

        With K the curvature of the agent's least cost in the shared entries, they follow a target
        by the share ρ / (ρ + K). ADMM is slow, or diverges, where that is far from (0, 1).
        """
        self.pose(penalty)
        if self._stages.slopes is None or not len(penalty):
            return penalty
        root, at_rest = np.sqrt(penalty), self.solve(0 * penalty).shared
        responses = root * [self.solve(each).shared - at_rest for each in np.diag(1 / root)]
        if not finite(responses):
            raise SolveError("the linearised conditions have no finite solution")
        shares = np.linalg.eigvalsh(responses)
        factor = CONVEX * np.max(1 - 1 / shares[np.abs(shares) > FLAT], initial=0)
        if factor > 1:
            self.pose(penalty := factor * penalty)
        return penalty

    def is_flat(self, change: Change) -> bool:
        """Whether nothing but `REGULAR` holds the priced inputs."""
        return self.free_work > 0 and REGULAR * change.work > FLAT * self.free_work

    def plan(self, change: Change) -> Plan:
        """The change of the trajectory and of every multiplier."""
        trajectory = self._span.dot(change.unknowns[: self._count])
        by_row = np.zeros((1, self._row_count))
        by_row[0, self._places] = change.unknowns[self._count :]
        stack = trajectory.reshape(1, *self._stages.weights.shape[:2])
        parts = self._structure, self._stages, self._form
        return with_duals(*parts, stack, by_row, change.duals[None])[0]

    def signs(self) -> Array:
        """For each stage and hinge: 1 if it binds at its upper side, -1 at its lower, else 0."""
        structure, by_row = self._structure, np.zeros(self._row_count)
        by_row[self.binding.rows] = self.binding.signs
        found = np.zeros(structure.hinges.shape)
        found[structure.hinges] = by_row[: len(structure.hinge_rows)]
        return found

    def _diagonal(self, entries: Array) -> Any:
        return np.diag(entries) if self._is_dense else sparse.diags(entries, format="csr")

    def _factorised(self, hessian: Any, rows: Any, diagonal: Array) -> Callable[[Array], Array]:
        if self._is_dense:
            matrix, count = np.diag(diagonal), self._count
            matrix[:count, :count] += hessian
            matrix[count:, :count], matrix[:count, count:] = rows, rows.T
            factors, pivots, _ = dgetrf(matrix)  # if it is singular, the answer is not finite
            return lambda forces: dgetrs(factors, pivots, forces)[0]
        from scipy.sparse.linalg import splu  # slow to import, and most agents never need it

        whole = sparse.bmat([[hessian, rows.T], [rows, None]]) + sparse.diags(diagonal)
        try:
            return splu(sparse.csc_matrix(whole)).solve  # type: ignore[no-any-return]
        except RuntimeError as error:
            raise SolveError(f"the optimality conditions are singular: {error}") from error


def _form_for(solution: LocalSolution, structure: Structure, stages: Stages) -> Form:
    """The solution's own, unless it is for other stages or holds for one penalty only."""
    qp = solution.qp
    if stages is qp.stages and not qp.copies:
        return qp.form
    is_small = qp.dense and not (qp.copies and len(structure.free) > MANY)
    return Condensed(stages, structure) if is_small else Sparse(stages, structure)
