"""What an agent takes the present to be, from its measurements and its last plan."""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.solution import Solution
from meshmpc.protocols.messages import Observation


class Estimate(NamedTuple):
    step: int
    known: Array  # as in `Question`; the neighbours' signals are the expected ones, or NaN
    previous_input: Array
    measured: bool  # no prediction had to stand in for a measurement


class Estimator:
    """Every state is measured. The last plan's prediction stands in for whatever is missing."""

    def __init__(self, problem: Problem) -> None:
        layout = self._layout = problem.layout
        self._blank = np.zeros((problem.horizon + 1, layout.size))
        self._blank[:, -1] = 1
        self._blank[0, : layout.u.start] = np.where(problem.used, np.nan, 0)[: layout.u.start]
        self._blank[0, layout.x], self._blank[:, layout.d] = np.nan, np.nan
        self._blank[0, layout.ramps[1]] = 0
        self._applied = problem.inputs.initial
        self._plan: tuple[int, Array] | None = None  # its step and its trajectory

    def correct(self, step: int, seen: Observation | None) -> Estimate:
        layout, known = self._layout, self._expected(step)
        if seen is None:
            return Estimate(step, known, self._applied, False)
        told = known.copy()
        told[0, layout.x], told[0, layout.u], told[:, layout.d] = (
            seen.state,
            seen.applied,
            seen.disturbances,
        )
        measured = True
        if not finite(told):
            measured = finite(seen.state) and finite(seen.disturbances)
            told = np.where(np.isfinite(told), told, known)
        return Estimate(step, told, told[0, layout.u], measured)

    def predict(self, step: int, solution: Solution | Plan | None, applied: Array) -> None:
        self._applied = applied
        if solution is not None and finite(trajectory := solution.trajectory):
            self._plan = step, trajectory

    def _expected(self, step: int) -> Array:
        layout, known = self._layout, self._blank.copy()
        if self._plan:
            made_at, trajectory = self._plan
            age, last = step - made_at, len(trajectory) - 1
            # A neighbour's signals need not be planned at the last stage, and inputs lag by one.
            states, inputs = layout.copied_states, layout.all_inputs
            known[0, layout.x] = trajectory[min(age, last), layout.x]
            known[0, states] = trajectory[min(age, last - 1), states]
            known[0, inputs] = trajectory[min(max(age, 1), last) - 1, inputs]
            if layout.disturbances:
                known[:, layout.d] = trajectory[:, layout.d].take(
                    np.arange(last + 1) + min(age, last), 0, mode="clip"
                )
        known[0, layout.u] = self._applied
        return known
