"""The local QP's answer as one matrix, for as long as the same limits bind.

A QP's solution is piecewise affine in its linear term. ADMM moves the target in small steps, so
most of a long run stays on one piece. Let each side of each limit have a margin ``E w - end``, and
a force μ, between zero and its price, with which it pushes. Then::

    w = H⁻¹ (E' μ - pull (target, 1))

On a piece, each side is free (μ = 0), held (its margin is zero) or exceeded (μ is its price). The
product that gives the answer also shows whether that is still so. While it is, the answer is
exact, so a piece that was badly chosen only costs time.
"""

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
        bounded = max(1, qp.outline.bounds.shape[1])  # a margin is needed, if only to show a NaN
        self.places = np.concatenate([np.arange(bounded), np.arange(count, len(qp.units))])
        self.prices = np.concatenate([np.full(bounded, np.inf), program.prices] * 2)
        rows = np.concatenate([np.eye(bounded, count), program.rows])
        self.sides = np.concatenate([rows, -rows])  # E: the lower ones, then the upper
        factor, failed = dpotrf(program.hessian)
        root, _ = dtrtri(factor)
        self.inverse = _sound(root.dot(root.T), failed)
        self.by_force = self.inverse.dot(np.concatenate([qp.read, self.sides]).T)
        self.by_target = (-qp.pull.T).dot(self.by_force)

    @staticmethod
    def suits(qp: ScaledQp) -> bool:
        shared = len(qp.penalty)
        return qp.dense and shared * (shared + 2 * len(qp.units)) <= MOST_ENTRIES


class Piece:
    """``(target, 1) @ law`` is how the shared entries move, and then the margins."""

    def __init__(self, tableau: Tableau, bounds: Array, multipliers: Array) -> None:
        """For the present question, with the limits that bind as these multipliers say.

        Raises LinAlgError if the limits that are held all but repeat each other.
        """
        qp, prices, count = tableau.qp, tableau.prices, len(tableau.places)
        self._tableau, self._forces, shared = tableau, np.zeros(2 * count), len(qp.penalty)
        self._held: list[int] = []
        exceeded: list[int] = []
        for limit, force in enumerate(multipliers.take(tableau.places).tolist()):
            if force:
                side = limit + count * (force > 0)
                (self._held if abs(force) < prices.item(side) else exceeded).append(side)

        self._law = law = tableau.by_target.copy()
        constants, ends = law[-1], bounds.take(tableau.places, 1)
        push = -qp.linear
        if exceeded:
            self._forces[exceeded] = prices.take(exceeded)
            push += self._forces.dot(tableau.sides)
        push.dot(tableau.by_force, constants)
        constants[shared : shared + count] -= ends[0]
        constants[shared + count :] += ends[1]
        if self._held:
            self._hold(law[:, shared:], shared)
        for side in exceeded:
            law[:, shared + side] *= -1
        self._answer = np.empty(len(constants))
        self._moved, self._margins = self._answer[:shared], self._answer[shared:]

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

    def _hold(self, margins: Array, shared: int) -> None:
        """Add the forces that keep the held sides' margins at zero.

        Those sides and their opposites then need no watching. In their place go how far the force
        is above zero, and below its price.
        """
        tableau, held = self._tableau, self._held
        reach = tableau.sides.take(held, 0).dot(tableau.by_force)
        _, _, forces, failed = dgesv(-reach[:, shared:].take(held, 1), margins.take(held, 1).T)
        self._law += _sound(forces, failed).T.dot(reach)
        for side, force in zip(held, forces, strict=True):
            opposite = side - len(tableau.places)
            margins[:, side], margins[:, opposite] = force, -force
            margins[-1, opposite] += tableau.prices[side]


def _sound(solved: Array, failed: int) -> Array:
    flat = solved.ravel("K")
    if failed or not flat.dot(flat) < LARGEST**2:
        raise np.linalg.LinAlgError("too close to singular")
    return solved
