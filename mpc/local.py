"""The QP that one agent solves in every ADMM iteration::

    minimise  its own term of the cost + the tie-break + Σ penalty · (Z[shared] - target)² / 2

over its inputs and its copies of neighbours' signals. Between iterations only `target` changes.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask, SolveError, finite
from meshmpc.mpc.forms import suits_condensing
from meshmpc.mpc.scaled import ScaledQp
from meshmpc.mpc.solution import LocalSolution
from meshmpc.mpc.solvers import Solver, make_solver
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.strict import qp_penalties
from meshmpc.mpc.structure import OPEN, Structure
from meshmpc.mpc.ties import tie_break

LAST_RESORT = "clarabel"


class InitialCondition(NamedTuple):
    """What one solve is given.

    `known` has a row for each stage, with the disturbances and the closing 1. Its first row also
    has the present states, and what was decided at the step before. All else in it is zero.
    """

    known: Array
    action: Array | None = None  # fixes the first input, which gives Q in place of V
    exploration: Array | None = None  # a linear cost on the first input
    held: Mask | None = None  # inputs that stay, over the whole horizon, as at the step before
    ranges: Array | None = None  # narrower ends for the inputs of all stages, in two rows
    slopes: Array | None = None  # a further linear cost on Z


class LocalQp:
    """The local QP for one value of the parameters. Call `pose`, then `solve` for each target."""

    def __init__(self, structure: Structure, stages: Stages, solver: str = "auto") -> None:
        self.structure, self.stages = structure, stages
        self.solver_name = self._chosen(solver)
        self._scaled: ScaledQp | None = None
        self.has_time = True  # for the last resort, which can take seconds
        self._is_rescued = False  # the last resort solves, until the next condition
        nothing: Array = np.zeros(0)
        self._given = self._base = self._linear = self._sides = nothing
        self._last = nothing, nothing, nothing  # the target, the variables and the shared entries

    def pose(self, condition: InitialCondition, penalty: Array) -> None:
        """Set all but the target. Only other penalties or ties set the solver up anew."""
        structure, scaled, problem = self.structure, self._scaled, self.stages.problem
        self._given = condition.known.take(structure.given)
        if not finite(self._given):
            raise SolveError("a state or a disturbance is not finite")
        ties = tie_break(problem, condition.known)
        weights = ties.weights.ravel() if ties else np.zeros(0)
        hinges = qp_penalties(self.stages, condition.known, structure.sizes, structure.levers)
        numbers = penalty, weights, hinges[structure.hinges].clip(0)  # a QP must be convex
        fits = scaled and all(
            map(np.array_equal, numbers, (scaled.penalty, scaled.ties, scaled.hinge_penalties))
        )
        if scaled is None or not fits or scaled.stages is not self.stages or self._is_rescued:
            self._is_rescued = False
            scaled = ScaledQp(structure, self.stages, *numbers, self.solver_name, scaled)
        self._scaled = scaled
        self._base, self._linear, rows = scaled.posed(self._given)
        if ties:
            self._add_slopes((ties.slopes - 2 * ties.weights * problem.inputs.safe).ravel())
        if condition.exploration is not None:
            self._add_slopes(condition.exploration)
        if condition.slopes is not None:
            self._add_slopes(scaled.form.span.T.dot(condition.slopes)[: scaled.count])
        self._linear -= scaled.pull.dot(self._base)
        self._sides = self._bounds(scaled, condition)
        self._sides[:, scaled.count :] -= rows
        try:
            scaled.solver.set_bounds(*self._sides)
        except SolveError:
            self._restart(self.solver_name)

    def solve(self, target: Array) -> Array:
        """The shared entries that are best for this target."""
        scaled = self._scaled
        assert scaled
        linear = scaled.pull.dot(target) + self._linear
        try:
            variables = scaled.solver.solve(linear)
        except SolveError:
            variables = self._solved_cold(linear)
        if scaled.dense and not self._is_rescued and self._breaks_a_hard_limit(variables):
            self._is_rescued = True
            variables = self._restart(LAST_RESORT).solve(linear)
        shared: Array = scaled.read.dot(variables) + self._base
        if scaled.copies:
            shared[scaled.copies.places] += scaled.copies.idle(target - self._base)
        self._last = target, variables, shared
        return shared

    def solution(self) -> LocalSolution:
        """Of the last solve."""
        scaled = self._scaled
        assert scaled
        target, variables, shared = self._last
        found = target - self._base, variables, scaled.solver.multipliers(), self._sides
        return LocalSolution(scaled, self._given, scaled.penalty * (target - shared), *found)

    def discard(self) -> None:
        """Drop the solver. A failure can spoil one for good."""
        self._scaled = None

    def _chosen(self, solver: str) -> str:
        if solver != "auto":
            return solver
        # OSQP is the quicker of the sparse solvers, but it crawls on a linear programme.
        sparse = "clarabel" if self.stages.problem.is_linear else "osqp"
        return "daqp" if suits_condensing(self.stages, self.structure.free) else sparse

    def _breaks_a_hard_limit(self, variables: Array) -> bool:
        """Once so high a penalty is really paid, DAQP's answer is lost to rounding."""
        scaled = self._scaled
        assert scaled
        if not len(scaled.hard):
            return False
        values = np.append(variables, scaled.program.rows.dot(variables))[scaled.hard]
        lower, upper = self._sides[:, scaled.hard]
        return bool((np.maximum(lower - values, values - upper) > scaled.hard_rounding).any())

    def _add_slopes(self, slopes: Array) -> None:
        """A linear cost on the first variables, which begin with the inputs."""
        assert self._scaled
        first = slice(len(slopes))
        self._linear[first] += slopes * self._scaled.units[first] / self.structure.scales.cost

    def _solved_cold(self, linear: Array) -> Array:
        """A warm start can mislead a solver. Try a new one, and then an interior-point method."""
        try:
            return self._restart(self.solver_name).solve(linear)
        except SolveError:
            if not self.has_time:
                raise
            self._is_rescued = True
            return self._restart(LAST_RESORT).solve(linear)

    def _restart(self, name: str) -> Solver:
        assert self._scaled
        solver = self._scaled.solver = make_solver(name, self._scaled.program)
        solver.set_bounds(*self._sides)
        return solver

    def _bounds(self, scaled: ScaledQp, condition: InitialCondition) -> Array:
        """The QP's own, with what the condition says of the limits and the inputs."""
        problem = self.stages.problem
        bounds, first = scaled.bounds.copy(), slice(problem.layout.inputs)
        if not problem.hinges.is_constant:
            sides = np.array(self.stages.sides(condition.known))[:, self.structure.hinges]
            sides = np.where(scaled.hinge_penalties > 0, sides, OPEN)
            rows = scaled.moving[scaled.moving < sides.shape[1]]
            hinges = slice(scaled.count, scaled.count + len(rows))
            bounds[:, hinges] = sides[:, rows] / scaled.units[hinges]
        if condition.action is not None:
            bounds[:, first] = condition.action / scaled.units[first]
            bounds[:, scaled.settled] = OPEN
        elif problem.inputs.rated:
            previous = condition.known[0, problem.layout.u]
            allowed = problem.inputs.clip(self.structure.bounds[:, first], previous)
            bounds[:, first] = allowed / scaled.units[first]
        if condition.ranges is not None:
            inputs = slice(condition.ranges.shape[1])
            bounds[:, inputs] = condition.ranges / scaled.units[inputs]
        if condition.held is not None:
            places = np.flatnonzero(np.tile(condition.held, problem.horizon))
            values = np.tile(condition.known[0, problem.layout.u], problem.horizon)[places]
            bounds[:, places] = values / scaled.units[places]
            idle = np.isin(scaled.moving, self.structure.rows_of(condition.held))
            bounds[:, scaled.count + np.flatnonzero(idle)] = OPEN  # they may be broken already
        return bounds
