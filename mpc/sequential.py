"""The local problem of an agent that is not linear: a QP that is linearised along a plan.

This is sequential quadratic programming in multiple shooting. Each step's first linearisation is
along the last plan, shifted, as in the real-time iteration (Diehl, Bock and Schlöder, SIAM J.
Control Optim. 43, 2005). ADMM runs on that QP, as in Stomberg et al., arXiv 2401.14898. With μ the
Lagrangian's slope in the remainders g, and H the Hessian of μ'g at a stage::

    g ≈ g(z̄) + g'(z̄) (z - z̄),    and the cost gains (z - z̄)' H₊ (z - z̄) / 2

where H₊ is the convex part of H. Both vanish from a plan that has settled. Until it has, z̄ moves
toward the QP's solution by a share that is found by the relaxation of Irons and Tuck (Int. J.
Numer. Methods Eng. 1, 1969), and halved while any formula is not finite there.
"""

import logging
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, SolveError, finite
from meshmpc.mpc.local import InitialCondition, LocalQp
from meshmpc.mpc.sensitivity import Plan, remainder_duals
from meshmpc.mpc.solution import LocalSolution, plans
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure

SHORTEST = 0.02  # share of a step, below which relaxation does not go
HALVINGS = 12  # of a step that is not finite, before the solve fails
NOISE = 1e-8  # of a formula's size: what rounding and integration may leave of its error


class Guess(NamedTuple):
    """A plan to linearise along."""

    trajectory: Array
    duals: Array  # μ, by stage


class Miss(NamedTuple):
    """How far a plan's linearisation is off."""

    error: float = 0  # the largest of any formula at any stage, as a share of its typical size
    loss: float = 0  # an estimate of what that costs, in the cost's own unit


class SequentialQp(LocalQp):
    """Call `begin` before each run, and `relinearise` and `pose` to go on from a solution."""

    def __init__(self, structure: Structure, stages: Stages, solver: str = "auto") -> None:
        super().__init__(structure, stages, solver)
        problem, layout = stages.problem, stages.problem.layout
        assert problem.remainders
        self._remainders, formulas = problem.remainders, problem.remainders.formulas
        self._plain, self._wanted = (structure, stages), solver
        # The last stage has no input and no next state, so only some of its remainders count.
        self._counts = np.ones((problem.horizon + 1, layout.remainders), bool)
        self._counts[-1] = ~formulas.patterns[:, layout.decided].any(axis=1)
        self._counts[-1, : formulas.equations] = False
        units = np.where(structure.sizes > 0, structure.sizes, np.abs(formulas.typical))
        self._units = np.where(units > 0, units, 1)
        tangents = np.abs([each.tangent for each in formulas.each])[:, :-1]
        self._sizes = tangents @ self._units[:-1]
        self._guess: Guess | None = None
        self._is_begun, self._fault = False, ""

    def begin(self, guess: Guess | None) -> None:
        """Without a guess, the first linearisation is along the present, held."""
        self._guess, self._is_begun = guess, False
        self._share, self._last_step = 1.0, np.zeros(0)

    def pose(self, condition: InitialCondition, penalty: Array) -> None:
        if not self._is_begun:
            self._is_begun = True
            self._start(condition.known)
        super().pose(condition, penalty)

    def miss(self, solution: LocalSolution) -> Miss:
        """Of a solution of the present linearisation."""
        plan, duals = self.guess_from(solution)
        planned = plan[:, self.stages.problem.layout.g]
        defects = np.abs(self._remainders.of(self._evaluable(plan)) - planned)
        defects = np.where(self._counts, defects, 0)
        if not finite(defects):
            return Miss(np.inf, np.inf)
        defects = np.maximum(defects - NOISE * (self._sizes + np.abs(planned)), 0)
        involved, units = self._remainders.formulas.involved[:-1], self._units
        step = ((plan - self._point) / units)[:, involved] * self._moves[:, involved]
        bends, directions = self._bends(self._point, duals)
        unsettled = np.vdot(np.abs(bends), np.vecdot(directions.mT, step[:, None]) ** 2) / 2
        loss = np.vdot(np.abs(duals), defects) + unsettled
        return Miss(float((defects / self._sizes).max()), float(loss))

    def guess_from(self, solution: LocalSolution) -> Guess:
        plan = plans(solution.qp.stages, [solution])[0]
        return Guess(plan.trajectory, remainder_duals(plan) * self._counts)

    def relinearise(self, solution: LocalSolution) -> None:
        plan, duals = self.guess_from(solution)
        involved = self._remainders.formulas.involved
        step = ((plan - self._point) / self._units)[:, involved].ravel()
        if self._last_step.size:
            turned = self._last_step - step
            best = self._share * self._last_step.dot(turned) / (turned.dot(turned) + 1e-300)
            self._share = float(np.clip(best, SHORTEST, 1)) if best > 0 else min(1, 2 * self._share)
        self._last_step = step
        self._share *= self._linearise(
            self._point, self._point + self._share * (plan - self._point), duals
        )

    def expanded(self, plan: Plan) -> tuple[Structure, Stages]:
        """The problem to the second order around a plan, with all of H and not its convex part."""
        z, involved = self._evaluable(plan.trajectory), self._remainders.formulas.involved[:-1]
        _, rows = self._remainders.linearised(z)
        rows[~self._counts] = 0
        duals = remainder_duals(plan) * self._counts
        bends = self._remainders.curvatures(z, duals, exact=True)[:, :-1, :-1]
        weights = np.zeros(plan.stages.weights.shape)
        weights[:, involved[:, None], involved] = (bends + bends.mT) / 4
        if not (finite(rows) and finite(weights)):
            raise SolveError("a formula has no second derivative along the plan")
        structure, stages = self._plain
        return structure.linearised(rows), stages.linearised(rows, weights)

    @property
    def _moves(self) -> Array:
        """Where a plan can differ from its linearisation in earnest."""
        moves = np.ones(self._point.shape, bool)
        moves[-1, self.stages.problem.layout.decided] = False
        return moves

    def _start(self, known: Array) -> None:
        if not finite(known.take(self._plain[0].given)):
            raise SolveError("a state or a disturbance is not finite")
        typical = np.tile(self._remainders.formulas.typical, (len(known), 1))
        held = Guess(np.tile(known[0], (len(known), 1)), np.zeros(self._counts.shape))
        trajectory, duals = self._guess or held
        self._linearise(self._from(known, typical), self._from(known, trajectory), duals)

    def _from(self, known: Array, trajectory: Array) -> Array:
        """What is known, with the rest as in a trajectory."""
        structure, problem, z = self._plain[0], self.stages.problem, np.zeros(known.size)
        z[structure.placed] = known.take(structure.given)[structure.placed_from]
        for entries in (structure.free, structure.next_states):
            z[entries] = trajectory.take(entries)
        inputs, limits = z.reshape(known.shape)[:-1, problem.layout.u], problem.inputs
        inputs[:] = inputs.clip(limits.lower, limits.upper)
        return np.asarray(structure.completed(z).reshape(known.shape))

    def _evaluable(self, z: Array) -> Array:
        """With the last stage's inputs as at the stage before."""
        z, decided = z.copy(), self.stages.problem.layout.decided
        z[-1, decided] = z[-2, decided]
        return z

    def _linearise(self, retreat: Array, point: Array, duals: Array) -> float:
        """Along `point`, or as near to it as is finite on the way from `retreat`, by this share."""
        for share in [*0.5 ** np.arange(HALVINGS), 0.0]:
            z = retreat + share * (point - retreat)
            _, rows = self._remainders.linearised(self._evaluable(z))
            rows[~self._counts] = 0
            if finite(rows):
                break
        else:
            self._fail(self._remainders.in_words(np.asarray(~np.isfinite(rows).all(axis=2))))
        self._point, self._fault = z, ""
        structure, stages = self._plain
        self.stages = stages.linearised(rows, self._convex_part(z, duals))
        self.structure = structure.linearised(rows)
        self.solver_name = self._chosen(self._wanted)
        return float(share)

    def _fail(self, formula: str) -> None:
        cause = f"{formula} is not finite at the present signals, or along any plan that was tried"
        if cause != self._fault:
            logging.getLogger("meshmpc").warning("%s, so the agent falls back", cause)
        self._fault = cause
        raise SolveError(cause)

    def _bends(self, z: Array, duals: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of each stage's H, with signals in typical sizes."""
        units = self._units[self._remainders.formulas.involved[:-1]]
        curvatures = self._remainders.curvatures(self._evaluable(z), duals)[:, :-1, :-1]
        bends, directions = np.linalg.eigh(curvatures * units * units[:, None])
        return bends, directions

    def _convex_part(self, z: Array, duals: Array) -> Array:
        """``(z - z̄)' H₊ (z - z̄) / 2`` as a weight on each stage vector."""
        involved, (bends, directions) = (
            self._remainders.formulas.involved[:-1],
            self._bends(z, duals),
        )
        rows = np.zeros((len(z), len(involved), z.shape[1]))
        rows[..., involved] = directions.mT / self._units[involved] * self._moves[:, None, involved]
        rows[..., -1] = -np.vecdot(rows, z[:, None])
        return np.asarray((rows.mT * bends.clip(0)[:, None] / 2) @ rows)


def shifted(guess: Guess, decided: Indices, steps: int) -> Guess:
    """So many steps on. What is `decided` is planned up to the stage before the last."""
    trajectory, duals = guess.trajectory.copy(), guess.duals.copy()
    trajectory[-1, decided], duals[-1] = trajectory[-2, decided], duals[-2]
    later = np.arange(len(duals)) + max(0, steps)
    return Guess(trajectory.take(later, 0, mode="clip"), duals.take(later, 0, mode="clip"))
