"""Local model identification: an agent fits ``x+ = F z`` to what it has seen.

It is robust least squares with the starting model as a prior, so directions that the data never
excite stay where they were. Only the learned blocks and physical parameters move. The latest steps
are kept whole and weighed anew at each fit. Older ones keep their last weights, and fade.
"""

from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.parameters import Parameters, ParameterSpace
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import next_states
from meshmpc.protocols.learning import instruments
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.outliers import ROUNDS, leverage_weights, spread, step_weights
from meshmpc.protocols.learning.regression import Data, Regression

HINTING, TELLING = 2.3, 3.5  # standard errors, by which successive errors undo each other
EXPLORED = 50  # steps. Before, noise hides all that could tell A from B in a closed loop
MEMORY = 3000  # steps over which old data fade
KEPT = 600  # steps that are kept whole
CHANGED = 0.4  # the plant has changed if a fresh fit leaves less than this share of the error
EXACT = 1e-3  # errors below this share of a state's spread count as none


class Identifier:
    due = False  # a fit is quick, so none is put off

    def __init__(self, space: ParameterSpace, start: Parameters) -> None:
        self._problem, self._regression = space.problem, Regression(space)
        self.names, layout = self._regression.names, space.problem.layout
        self.prior = self.estimate = start
        self.anchor = start  # the last model that was proven on the plant
        self.rows: Array = np.zeros((0, layout.size + layout.states))  # (z, x+) of the latest steps
        self._dither: Array = np.zeros((0, layout.inputs))  # at those steps
        self._moments: Array | float = 0.0  # of the older steps' (z, x+)
        self._joint: Array | float = 0.0  # and of their (z, x+, instruments)
        self.needs_instruments, self._explored = False, 0
        self._is_fitted = True  # to every step that it has

    def add(self, sample: Sample) -> None:
        rows, layout = sample.rows.copy(), self._problem.layout
        rows[:, layout.g] = 0  # those of costs and limits carry noise, and are no instruments
        if self._problem.filter:  # its estimates would only echo the model
            rows[:, layout.x], rows[:, layout.size :] = sample.readings.transpose(1, 0, 2)
            rows[:, layout.bias] = 0
        whole = np.isfinite(rows).all(axis=1)
        dither, fade = sample.dither[whole], np.exp(-whole.sum() / MEMORY)
        self.rows = np.concatenate([self.rows, rows[whole]])
        self._dither = np.concatenate([self._dither, dither])
        self._explored += int(dither.any(axis=1).sum()) if layout.inputs else len(dither)
        self._is_fitted &= not whole.any()
        # What fades from the data passes into the prior, so nothing drifts back to the start.
        self.prior = self.prior | {
            name: fade * self.prior[name] + (1 - fade) * self.estimate[name] for name in self.names
        }
        if (leaving := len(self.rows) - KEPT) > 0:
            weights, _ = self._weights(self.estimate, self.rows)
            weights[leaving:] = 0
            self._moments = fade * self._moments + _moments(self.rows, weights)
            self._joint = fade * self._joint + self._joint_moments(weights)
            self.rows, self._dither = self.rows[leaving:], self._dither[leaving:]

    def has_changed(self, steps: int) -> bool:
        """Whether the latest steps are of another plant. If so, the earlier ones are forgotten.

        The steps should be a whole trial. Over less, a load that comes daily looks like a change.
        """
        steps = min(steps, KEPT // 2)
        earlier, recent = self.rows[:-steps], self.rows[-steps:]
        if not self.names or len(earlier) < steps:
            return False
        usual, found = (self._weights(self.estimate, rows)[1] for rows in (earlier, recent))
        if (CHANGED * found < usual).all():
            return False
        fresh = self._fit(self.estimate, recent, 0.0)
        if (CHANGED * found < self._weights(fresh, recent)[1]).all():
            return False
        self.forget(steps // 2)  # the first of them may be from before the change
        return True

    def forget(self, kept: int) -> None:
        """Start again from the anchor, with only the latest steps."""
        self.prior = self.estimate = self.anchor
        self._moments, self._joint, self._is_fitted = 0.0, 0.0, False
        self.rows, self._dither = self.rows[-kept:], self._dither[-kept:]

    def refit(self) -> Parameters:
        """The learned blocks of the model, a bounded way toward those that fit best."""
        if self.names and len(self.rows) > 1 and not self._is_fitted:
            self._is_fitted = True
            weights, _ = self._weights(self.estimate, self.rows)
            evidence = instruments.evidence_of_noise(self.rows, weights, self.estimate["A"])
            self.needs_instruments |= evidence > TELLING
            if self._explored >= EXPLORED or not (self.needs_instruments or evidence > HINTING):
                data = self.rows, self._moments
                self.estimate = self._fit(self.prior, *data, instrumented=self.needs_instruments)
        return {name: self.estimate[name] for name in self.names}

    def residuals(self, parameters: Parameters) -> Array:
        return residuals(self._problem, parameters, self.rows)

    def snapshot(self) -> dict[str, Any]:
        return {
            "prior": self.prior,
            "estimate": self.estimate,
            "rows": self.rows,
            "dither": self._dither,
            "moments": self._moments,
            "joint": self._joint,
            "noisy": self.needs_instruments,
            "explored": [self._explored, self._is_fitted],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """In formats 1 and 2 the moments include the latest steps, which then count twice."""
        self.prior, self.estimate, self.rows = saved["prior"], saved["estimate"], saved["rows"]
        self._dither = saved.get("dither", np.zeros((len(self.rows), self._dither.shape[1])))
        self._moments, self._joint = saved["moments"], saved.get("joint", 0.0)
        self.needs_instruments = saved.get("noisy", False)
        self._explored, self._is_fitted = saved.get("explored", (EXPLORED, False))

    def _fit(
        self, prior: Parameters, rows: Array, older: Array | float, instrumented: bool = False
    ) -> Parameters:
        """Iteratively reweighted least squares, from the present estimate.

        A fit takes up about one step's error for each number that it moves. The prior's errors
        stand in for those, or a few steps would be fitted exactly and look free of noise.
        """
        guess, layout = self.estimate, self._problem.layout
        taken_up = min(1, self._regression.unknowns / len(rows)) * self._weights(prior, rows)[1]
        for _ in range(ROUNDS):
            try:
                with np.errstate(all="ignore"):
                    weights, variances = self._weights(guess, rows)
                    moments = older + _moments(rows, weights)
                    if instrumented:
                        joint = np.asarray(self._joint + self._joint_moments(weights))
                        moments = instruments.explained(layout, joint)
                    data = Data(
                        moments, moments[layout.size - 1, layout.size - 1], variances + taken_up
                    )
                    guess = self._regression.improved(guess, prior, self.anchor, data)
            except (ExpressionError, np.linalg.LinAlgError):
                break
        return guess

    def _weights(self, parameters: Parameters, rows: Array) -> tuple[Array, Array]:
        states = rows[:, self._problem.layout.size :]
        least = (EXACT * np.maximum(spread(states), EXACT * np.abs(np.median(states, axis=0)))) ** 2
        weights, variances = step_weights(residuals(self._problem, parameters, rows), least)
        measured = rows[:, : self._problem.layout.copied_states.stop]
        return weights * leverage_weights(measured), variances

    def _joint_moments(self, weights: Array) -> Array:
        numbers, joint = instruments.with_instruments(self._problem.layout, self.rows, self._dither)
        return _moments(joint, weights[numbers])


def residuals(problem: Problem, parameters: Parameters, rows: Array) -> Array:
    """What a model fails to predict, for rows of (z, x+)."""
    stages, following = np.split(rows, [problem.layout.size], 1)
    return np.asarray(following - next_states(problem, parameters, stages))


def _moments(rows: Array, weights: Array) -> Array:
    return np.asarray((rows.T * weights) @ rows)
