"""The local QP's answer as one matrix, for as long as the same limits bind.

A QP's solution is piecewise affine in its linear term. ADMM moves the target in small steps, so
most of a long run stays on one piece. Let each side of each limit have a margin ``E w - end``, and
a force μ, between zero and its price, with which it pushes. Then::

    w = H⁻¹ (E' μ - pull (target, 1))

On a piece, each side is free (μ = 0), held (its margin is zero) or exceeded (μ is its price). The
product that gives the answer also shows whether that is still so. While it is, the answer is
exact, so a piece that was badly chosen only costs time.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgesv, dpotrf, dtrtri  # NumPy's wrappers take longer than they

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.scaled import ScaledQp

MOST_ENTRIES = 40_000  # of the matrix; a larger one is no quicker than the solver
LARGEST = 1e5  # norm of a solved system, where the QP's numbers are about one
ROUNDING = 1e-11  # by which a margin may be negative


class Tableau:
    """What all pieces of a dense QP share: how the shared entries and the margins answer."""

    def __init__(self, qp: ScaledQp) -> None:
        """Raises LinAlgError if the QP is all but flat."""
        self.qp, program, count = qp, qp.program, qp.count
        bounded = max(1, qp.structure.bounds.shape[1])  # a margin is needed, if only to show a NaN
        self.places = np.concatenate([np.arange(bounded), np.arange(count, len(qp.units))])
        self.prices = np.concatenate([np.full(bounded, np.inf), program.prices] * 2)
        rows = np.concatenate([np.eye(bounded, count), program.rows])
        self.sides = np.concatenate([rows, -rows])  # E: the lower ones, then the upper
        factor, failed = dpotrf(program.hessian)
        root, _ = dtrtri(factor)
        self.inverse = _sound(root.dot(root.T), failed)
        self.by_force = self.inverse.dot(np.concatenate([qp.read, self.sides]).T)

        # With no force at work: rows for the targets, for what `follow` writes, and for the given.
        _, slopes, starts = qp.posed(None)
        self.unforced = (-np.concatenate([qp.pull.T, slopes.T])).dot(self.by_force)
        self.unforced[len(qp.penalty)] = 0
        margins = self.unforced[len(qp.penalty) + 1 :, len(qp.penalty) :]
        margins[:, bounded : len(rows)] += starts.T
        margins[:, len(rows) + bounded :] -= starts.T

    @staticmethod
    def suits(qp: ScaledQp) -> bool:
        shared, given = len(qp.penalty), len(qp.structure.given)
        return qp.dense and (shared + given) * (shared + 2 * len(qp.units)) <= MOST_ENTRIES


class Piece:
    """Call `follow`, then `respond`."""

    def __init__(
        self, tableau: Tableau, bounds: Array, exploration: Array | None, multipliers: Array
    ) -> None:
        """With the limits that bind as these multipliers say. `exploration` is on the first variables.

        Raises LinAlgError if the limits that are held all but repeat each other.
        """
        prices, count, shared = tableau.prices, len(tableau.places), len(tableau.qp.penalty)
        self._tableau, self._exploration, self._forces = tableau, exploration, np.zeros(2 * count)
        self._held: list[int] = []
        exceeded: list[int] = []
        for limit, force in enumerate(multipliers.take(tableau.places).tolist()):
            if force:
                side = limit + count * (force > 0)
                (self._held if abs(force) < prices.item(side) else exceeded).append(side)

        law, ends = tableau.unforced.copy(), bounds.take(tableau.places, 1)
        fixed = law[-1]  # the last given number is a 1
        fixed[shared : shared + count] -= ends[0]
        fixed[shared + count :] += ends[1]
        if exploration is not None:
            fixed -= exploration.dot(tableau.by_force[: len(exploration)])
        if exceeded:
            self._forces[exceeded] = prices.take(exceeded)
            fixed += self._forces.dot(tableau.sides).dot(tableau.by_force)
        if self._held:
            self._hold(law, shared)
        for side in exceeded:
            law[:, shared + side] *= -1
        self._law, self._by_given = law[: shared + 1], law[shared + 1 :]
        self._answer = np.empty(len(fixed))  # how the shared entries move, and then the margins
        self._moved, self._margins = self._answer[:shared], self._answer[shared:]

    def follow(self, given: Array) -> None:
        """Answer for these states and disturbances from now on."""
        given.dot(self._by_given, self._law[-1])

    def respond(self, target: Array, moved: Array) -> bool:
        """As `LocalQp.respond`, if the solution is on this piece."""
        target.dot(self._law, self._answer)
        if self._margins.item(self._margins.argmin()) >= -ROUNDING:  # `min` takes longer
            moved[:] = self._moved
            return True
        return False

    def solution(self, target: Array) -> tuple[Array, Array]:
        """The variables and multipliers that a solver would give, for the target last answered."""
        tableau, forces, count = self._tableau, self._forces, len(self._tableau.places)
        forces.put(self._held, self._margins.take(self._held))
        multipliers = np.zeros(len(tableau.qp.units))
        multipliers.put(tableau.places, forces[count:] - forces[:count])
        push = forces.dot(tableau.sides) - tableau.qp.pull.dot(target)
        return tableau.inverse.dot(push), multipliers

    def inputs(self, target: Array, given: Array) -> Array:
        """As `Solution.inputs`, but in one row. Only the first call takes long."""
        return np.asarray(np.concatenate([target, given]).dot(self._inputs))

    @cached_property
    def _inputs(self) -> Array:
        """They are the first variables, so they answer as their lower margins would."""
        tableau, qp, held = self._tableau, self._tableau.qp, self._held
        shared, problem = len(qp.penalty), qp.stages.problem
        count = problem.horizon * problem.layout.inputs
        by_force = tableau.by_force[:, shared : shared + count]
        forces = np.zeros((len(tableau.unforced), len(self._forces)))
        forces[-1] = self._forces
        forces[:, held] = np.concatenate([self._law, self._by_given])[:, shared:].take(held, 1)
        forces[shared] = 0  # the row that `follow` writes
        law = tableau.unforced[:, shared : shared + count] + forces.dot(tableau.sides.dot(by_force))
        if self._exploration is not None:
            law[-1] -= self._exploration.dot(by_force[: len(self._exploration)])
        return np.asarray(law * qp.units[:count])

    def _hold(self, law: Array, shared: int) -> None:
        """Add the forces that keep the held sides' margins at zero.

        Those sides and their opposites then need no watching. In their place go how far the force
        is above zero, and below its price.
        """
        tableau, held, margins = self._tableau, self._held, law[:, shared:]
        reach = tableau.sides.take(held, 0).dot(tableau.by_force)
        _, _, forces, failed = dgesv(-reach[:, shared:].take(held, 1), margins.take(held, 1).T)
        law += _sound(forces, failed).T.dot(reach)
        for side, force in zip(held, forces, strict=True):
            opposite = side - len(tableau.places)
            margins[:, side], margins[:, opposite] = force, -force
            margins[-1, opposite] += tableau.prices[side]


def _sound(solved: Array, failed: int) -> Array:
    flat = solved.ravel("K")
    if failed or not flat.dot(flat) < LARGEST**2:
        raise np.linalg.LinAlgError("too close to singular")
    return solved
