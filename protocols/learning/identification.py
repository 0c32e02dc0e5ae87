"""Local model identification: an agent fits ``x+ = F z`` to what it has seen.

It is robust least squares with the starting model as a prior, so directions that the data never
excite stay where they were. Only the learned blocks and physical parameters move. The latest steps
are kept whole and weighed anew at each fit. Older ones keep their last weights, and fade.
"""

from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.noises import NOISES
from meshmpc.mpc.parameters import Parameters, ParameterSpace
from meshmpc.mpc.prediction import Record
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stepping import next_states
from meshmpc.protocols.learning import instruments
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.noise_fit import Candidates, most_likely
from meshmpc.protocols.learning.outliers import ROUNDS, leverage_weights, spread, step_weights
from meshmpc.protocols.learning.regression import Data, Regression

HINTING, TELLING = 2.3, 3.5  # standard errors, by which successive errors undo each other
EXPLORED = 50  # steps. Before, noise hides all that could tell A from B in a closed loop
MEMORY = 3000  # steps over which old data fade
KEPT = 600  # steps that are kept whole
GROWTH = 0.2  # the share of a record that must be new, for a slow fit to be worth its time
MOST_UNKNOWNS = 60  # of a model whose likelihood is searched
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
        self._earlier: Array = self.rows  # under sensor noise, the older steps are kept whole too
        self._refined: dict[str, Any] = {}  # the noises of the last `refine`, and the steps since

    def add(self, sample: Sample) -> None:
        rows, layout = sample.rows.copy(), self._problem.layout
        rows[:, layout.g] = 0  # those of costs and limits carry noise, and are no instruments
        # A filter's estimates would only echo the model.
        rows[:, layout.x], rows[:, layout.size :] = sample.readings.transpose(1, 0, 2)
        rows[:, layout.bias] = 0
        whole = np.isfinite(rows).all(axis=1)
        dither, fade = sample.dither[whole], np.exp(-whole.sum() / MEMORY)
        self.rows = np.concatenate([self.rows, rows[whole]])
        self._dither = np.concatenate([self._dither, dither])
        self._explored += int(dither.any(axis=1).sum()) if layout.inputs else len(dither)
        self._is_fitted &= not whole.any()
        self._refined = self._refined and self._refined | {
            "new": self._refined["new"] + len(dither)
        }
        # What fades from the data passes into the prior, so nothing drifts back to the start.
        self.prior = self.prior | {
            name: fade * self.prior[name] + (1 - fade) * self.estimate[name] for name in self.names
        }
        if (leaving := len(self.rows) - KEPT) > 0:
            weights, _ = self._weights(self.estimate, self.rows)
            weights[leaving:] = 0
            self._moments = fade * self._moments + _moments(self.rows, weights)
            self._joint = fade * self._joint + self._joint_moments(weights)
            if self.needs_instruments:
                self._earlier = np.vstack([self._earlier, self.rows[:leaving]])[KEPT - MEMORY :]
            self.rows, self._dither = self.rows[leaving:], self._dither[leaving:]

    @property
    def record(self) -> Record:
        stages, following = np.split(
            np.vstack([self._earlier, self.rows]), [self._problem.layout.size], 1
        )
        return Record.of(stages, following, stages[:, self._problem.layout.x])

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
        self._earlier, self._refined = self._earlier[:0], {}
        self.rows, self._dither = self.rows[-kept:], self._dither[-kept:]

    def refit(self) -> Parameters:
        """The learned blocks of the model, a bounded way toward those that fit best."""
        if self.names and len(self.rows) > 1 and not (self._is_fitted or self._refined):
            self._is_fitted = True
            weights, _ = self._weights(self.estimate, self.rows)
            evidence = instruments.evidence_of_noise(self.rows, weights, self.estimate["A"])
            self.needs_instruments |= evidence > TELLING
            if self._explored >= EXPLORED or not (self.needs_instruments or evidence > HINTING):
                data = self.rows, self._moments
                self.estimate = self._fit(self.prior, *data, instrumented=self.needs_instruments)
        return {name: self.estimate[name] for name in self.names}

    def refine(self) -> Parameters | None:
        """The filter's noises. Where they are large, the model is fitted again along with them.

        Instruments use only part of what the data show, and the filter's likelihood uses all.
        """
        record, problem = self.record, self._problem
        if self._refined and self._refined["new"] < GROWTH * len(record.stages):
            return dict(self._refined["noises"])
        self.refit()
        moments = _moments(self.rows, np.ones(len(self.rows)))
        data = Data(moments, len(self.rows), np.ones(problem.layout.states))
        models = self._regression.around(self.estimate, self.prior, self.anchor, data)
        is_joint = self.needs_instruments and len(models.start) <= MOST_UNKNOWNS
        found = most_likely(problem, models if is_joint else Candidates.only(self.estimate), record)
        if found and is_joint:
            self.estimate = self.estimate | {name: found[name] for name in self.names}
            self._refined = {"noises": {name: found[name] for name in NOISES}, "new": 0}
        return found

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
            "earlier": self._earlier,
            "refined": self._refined,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """In formats 1 and 2 the moments include the latest steps, which then count twice."""
        self.prior, self.estimate, self.rows = saved["prior"], saved["estimate"], saved["rows"]
        self._dither = saved.get("dither", np.zeros((len(self.rows), self._dither.shape[1])))
        self._moments, self._joint = saved["moments"], saved.get("joint", 0.0)
        self.needs_instruments = saved.get("noisy", False)
        self._explored, self._is_fitted = saved.get("explored", (EXPLORED, False))
        self._earlier, self._refined = saved.get("earlier", self.rows[:0]), saved.get("refined", {})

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
