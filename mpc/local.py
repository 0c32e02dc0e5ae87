"""The QP that one agent solves in every ADMM iteration::

    minimise  its own term of the cost + Σ penalty · (Z[shared] - target)² / 2

over its inputs and its copies of neighbours' states. Between iterations only `target` changes.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.forms import suits_condensing
from meshmpc.mpc.piece import Piece, Tableau
from meshmpc.mpc.scaled import ScaledQp
from meshmpc.mpc.solution import Solution
from meshmpc.mpc.solvers import SolveError
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import OPEN, Structure


class Question(NamedTuple):
    """What one solve is given."""

    known: Array  # by stage: the states at stage 0, the disturbances and the ones; else zero
    previous_input: Array
    action: Array | None = None  # fixes the first input, which gives Q in place of V
    exploration: Array | None = None  # exploration: a linear cost on the first input


class LocalQp:
    """The local QP for one value of the parameters. Call `ask`, then `respond`."""

    def __init__(self, structure: Structure, stages: Stages, solver: str = "auto") -> None:
        if solver == "auto":
            solver = "daqp" if suits_condensing(stages, structure.free) else "osqp"
        self.structure, self.stages, self.solver_name = structure, stages, solver
        self._penalty: Array | None = None  # for which the solver is set up
        self._tableau: Tableau | None = None
        self._piece: Piece | None = None
        self._is_bounded = False  # the solver has this question's bounds
        self._variables: Array | None = None  # of the last solve, unless the piece gave it

    def ask(self, question: Question, penalty: Array) -> Array:
        """Set all that a run keeps fixed. Returns the shared entries with the variables at zero."""
        structure = self.structure
        self._given = given = question.known.take(structure.given)
        if not finite(given):
            raise SolveError("a state or a disturbance is not finite")
        if penalty is not self._penalty:
            earlier = self._scaled if self._penalty is not None else None
            self._scaled: ScaledQp = ScaledQp(
                structure, self.stages, penalty, self.solver_name, earlier
            )
            self._penalty, self._tableau, self._piece = penalty, None, None
        scaled, self._is_bounded = self._scaled, False
        base, scaled.linear[:], self._rows = scaled.posed(given)
        ends, exploration = self._ends_for(question), None
        if question.exploration is not None:
            exploration = (
                question.exploration
                * scaled.units[: len(question.exploration)]
                / structure.scales.cost
            )
            scaled.linear[: len(exploration)] += exploration
        if self._piece and ends.tobytes() == self._ends.tobytes() and exploration is self._exploration:
            self._piece.follow(given)  # the solver is told only if it is needed
        else:
            self._piece = None
            self._ends: Array = ends
            self._exploration: Array | None = exploration
            self._set_bounds()
        return base

    def respond(self, target: Array, moved: Array) -> None:
        """Solve for a target that ends in a 1, and write how that moves the shared entries."""
        scaled, self._target = self._scaled, target.tobytes()  # the quickest copy
        if self._piece and self._piece.respond(target, moved):
            self._variables = None
        else:
            if not self._is_bounded:
                self._set_bounds()
            self._variables = variables = scaled.solver.solve(scaled.pull.dot(target))
            if scaled.dense:
                scaled.read.dot(variables, moved)
            else:
                moved[:] = scaled.read.dot(variables)
        if scaled.copies:
            moved[scaled.copies.places] += scaled.copies.idle(target)

    def settle(self) -> None:
        """Expect the limits that bind now to go on binding. That pays over a dozen solves."""
        if self._penalty is None or self._variables is None or not Tableau.suits(self._scaled):
            return
        with suppress(np.linalg.LinAlgError):
            self._tableau = self._tableau or Tableau(self._scaled)
            multipliers = self._scaled.solver.multipliers()
            self._piece = Piece(self._tableau, self._ends, self._exploration, multipliers)
            self._piece.follow(self._given)

    def discard(self) -> None:
        """Drop the solver and its solution. A failure can spoil a solver for good."""
        self._penalty = None

    def solution(self) -> Solution | None:
        """Of the last solve, unless it failed. Later solves leave it as it is."""
        if self._penalty is None:
            return None
        target = np.frombuffer(self._target)
        if self._variables is None:
            assert self._piece
            found = self._piece.solution(target)
        else:
            found = self._variables, self._scaled.solver.multipliers()
        return Solution(self._scaled, self._given, target[:-1], *found)

    def inputs(self) -> Array | None:
        """The `solution`'s inputs, without the work on the rest of it."""
        if self._penalty is None:
            return None
        if self._variables is not None:
            return self._scaled.inputs(self._variables)
        assert self._piece
        inputs = self._piece.inputs(np.frombuffer(self._target), self._given)
        return inputs.reshape(self.stages.problem.horizon, -1)

    def _ends_for(self, question: Question) -> Array:
        """The QP's own bounds, or a copy with what the question says of the first input."""
        scaled, problem = self._scaled, self.stages.problem
        if question.action is None and not problem.inputs.rated:
            return scaled.bounds
        ends, first = scaled.bounds.copy(), slice(problem.layout.inputs)
        if question.action is None:
            allowed = problem.inputs.clip(self.structure.bounds[:, first], question.previous_input)
            ends[:, first] = allowed / scaled.units[first]
        else:
            ends[:, first] = question.action / scaled.units[first]
            ends[:, scaled.settled] = OPEN
        return ends

    def _set_bounds(self) -> None:
        bounds = self._ends.copy()
        bounds[:, self._scaled.count :] -= self._rows
        self._scaled.solver.set_bounds(bounds[0], bounds[1])
        self._is_bounded = True
