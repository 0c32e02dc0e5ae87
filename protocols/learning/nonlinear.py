"""Identification of a nonlinear model: an agent minimises an extended Kalman filter's errors.

What moves is its physical parameters, and any learned block, which adds to the formulas. The
filter's noises are fitted too, so sensor noise needs no instruments. An agent without a filter of
its own gets one for this alone. The latest steps are kept whole. What older ones have shown is kept
as a quadratic loss, like the arrival cost of a moving horizon estimator, and fades.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.kalman import Filter
from meshmpc.mpc.nonlinear_prediction import Predictor
from meshmpc.mpc.parameters import (
    Parameters,
    ParameterSpace,
    flatten,
    learned_in_model,
    model_columns,
    physical_values,
)
from meshmpc.mpc.prediction import Record
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.experience import BLOCK, Sample
from meshmpc.protocols.learning.hidden import NOISE_SPREAD, SPREAD
from meshmpc.protocols.learning.identification import (
    CHANGED,
    EXACT,
    GROWTH,
    KEPT,
    MEMORY,
    residuals,
)
from meshmpc.protocols.learning.outliers import ROUNDS, spread, step_weights
from meshmpc.protocols.learning.regression import DOUBT, STRIDE, tethered

NOISES = 2  # coordinates come first: the logarithms of the factors on process noise and on drift
FAILURES = (ValueError, np.linalg.LinAlgError)  # of a model that has no run along the record


class NonlinearIdentifier:
    """Its coordinates count from the start: by a logarithm for a parameter that keeps its sign."""

    needs_instruments = False

    def __init__(self, space: ParameterSpace, start: Parameters) -> None:
        problem = self._problem = space.problem
        layout, self._space, self._start = problem.layout, space, start
        self._blocks = {n: c for n, c in model_columns(layout).items() if n in problem.learned}
        self._physical = learned_in_model(problem)
        self.names = [*self._blocks, *self._physical]
        if layout.biases:  # they take up all that is constant
            self._blocks.pop("b", None)
        self._moved = [*self._blocks, *self._physical]
        signed = {name: np.full(start[name].shape, name in problem.signed) for name in self._moved}
        self._signed = flatten(signed, self._moved) > 0
        self.anchor = start  # the last model that was proven on the plant
        self._at: Array = np.zeros(NOISES + len(self._signed))
        self._older: Array = np.zeros((0, len(self._at) + 1))  # rows on (coordinates, 1)
        self._record: Array = np.zeros((0, layout.size + layout.states + len(problem.outputs)))
        self._new = 0

    @property
    def rows(self) -> Array:
        """(z, x+) of the latest steps, as they were estimated."""
        return self._record[-KEPT:, : -len(self._problem.outputs)]

    @property
    def due(self) -> bool:
        return bool(self._moved) and self._new >= max(2 * BLOCK, GROWTH * len(self.rows))

    def add(self, sample: Sample) -> None:
        rows = sample.rows.copy()
        rows[:, self._problem.layout.g] = 0  # they are of the model that was in use
        rows = np.hstack([rows, sample.readings[:, 0]])[np.isfinite(rows).all(axis=1)]
        self._record, self._new = np.vstack([self._record, rows])[-MEMORY:], self._new + len(rows)

    def has_changed(self, steps: int) -> bool:
        """As in `Identifier`. A change that the filter's bias takes up is not seen."""
        steps = min(steps, KEPT // 2)
        earlier, recent = self._record[-KEPT:-steps], self._record[-steps:]
        if not self._moved or len(earlier) < steps:
            return False
        try:
            with np.errstate(all="ignore"):
                before, now = map(self._errors, (earlier, recent))
                usual, found = (each.weighed(self._at)[1] for each in (before, now))
                if (CHANGED * found < usual).all():
                    return False
                fresh, _ = self._fitted(now, self._older[:0])
                if (CHANGED * found < now.weighed(fresh)[1]).all():
                    return False
        except FAILURES:
            return False
        self.forget(steps // 2)  # the first of them may be from before the change
        return True

    def forget(self, kept: int) -> None:
        """Start again from the anchor, with only the latest steps."""
        self._record, self._older = self._record[-kept:], self._older[:0]
        self._at = np.append(np.zeros(NOISES), self._coordinates(self.anchor))
        self._new = len(self._record)

    def refit(self) -> Parameters:
        """The learned blocks of the model. They stay as they were if it cannot follow the data."""
        if self.due:
            self._new = 0
            try:
                with np.errstate(all="ignore"):
                    self._retire(self._improve())
            except FAILURES:
                self._record = self._record[-KEPT:]
        found = self._parameters(self._at)
        return {name: found[name] for name in self.names}

    def residuals(self, parameters: Parameters) -> Array:
        return np.nan_to_num(residuals(self._problem, parameters, self.rows))

    def snapshot(self) -> dict[str, Any]:
        state = {"at": self._at, "older": self._older, "record": self._record, "new": self._new}
        return state | {"start": self._start}

    def restore(self, saved: dict[str, Any]) -> None:
        self._at, self._older, self._record = saved["at"], saved["older"], saved["record"]
        self._new, self._start = saved["new"], saved["start"]

    def _improve(self) -> Array:
        """Returns the loss. A poor model's errors pass for noise, so the data are weighed again."""
        errors = self._errors(self._record)
        before = errors.weighed(self._at)[1]
        self._at, loss = self._fitted(errors, self._older)
        if (errors.weighed(self._at)[1] < CHANGED * before).any():
            self._at, loss = self._fitted(self._errors(self._record), self._older)
        return loss

    def _errors(self, rows: Array) -> "_Errors":
        return _Errors(self._problem, self._parameters, self._at, rows)

    def _parameters(self, at: Array) -> Parameters:
        moves, start = at[NOISES:], flatten(self._start, self._moved)
        step = np.where(self._signed, start * np.expm1(moves * self._signed), moves)
        return self._space.moved(self._start, self._moved, step)

    def _coordinates(self, parameters: Parameters) -> Array:
        values, start = (flatten(each, self._moved) for each in (parameters, self._start))
        factors = np.divide(values, start, out=np.ones(len(start)), where=self._signed)
        return np.where(self._signed, np.log(factors), values - start)

    def _fitted(self, errors: "_Errors", older: Array) -> tuple[Array, Array]:
        """The best coordinates, and each reading's weighted error as a row on (coordinates, 1)."""
        doubts, (scales, _) = self._doubts(errors), errors.weighed(self._at)
        prior = np.append(np.zeros(NOISES), self._coordinates(self.anchor))
        stride = ROUNDS * np.log(STRIDE) / SPREAD  # in the prior's deviations, as all moves here
        lower, upper = ((each - self._at) / doubts for each in self._bounds())
        lower, upper = lower.clip(-stride, 0), upper.clip(1e-9, stride)

        def misfit(moves: Array) -> Array:
            at = self._at + (moves - 1) * doubts  # the first trust region is as large as the start
            try:
                own = errors(at) * scales
            except FAILURES:
                own = np.full(scales.shape, np.inf)
            return np.concatenate([own.ravel(), older @ np.append(at, 1), (at - prior) / doubts])

        start, bounds = np.ones(len(doubts)), (lower + 1, upper + 1)
        found = least_squares(misfit, start, bounds=bounds, ftol=1e-4, max_nfev=15)
        at, slopes = self._at + (found.x - 1) * doubts, found.jac[: scales.size] / doubts
        loss = np.column_stack([slopes, found.fun[: scales.size] - slopes @ at])
        return at, loss.reshape(*scales.shape, -1)

    def _retire(self, loss: Array) -> None:
        if (leaving := len(self._record) - KEPT) > 0:
            faded = np.exp(-leaving / MEMORY / 2) * self._older
            rows = np.vstack([faded, loss[:leaving].reshape(-1, loss.shape[-1])])
            self._older, self._record = np.linalg.qr(rows).R, self._record[leaving:]

    def _doubts(self, errors: "_Errors") -> Array:
        """The prior's deviations. A block may explain a share of how the states change."""
        stages, x = errors.record.stages, self._problem.layout.x
        changes = np.sqrt(np.mean((errors.following - stages[:, x]) ** 2, axis=0)) + 1e-100
        sizes = np.sqrt(np.mean(stages**2, axis=0))
        entries = DOUBT * changes[:, None] / np.where(sizes > 0, sizes, 1)
        doubts = {name: entries[:, place] for name, place in self._blocks.items()}
        for name in self._physical:
            size = 1 if name in self._problem.signed else abs(float(self._start[name])) or 1
            doubts[name] = np.array(SPREAD * size)
        return np.append(np.full(NOISES, NOISE_SPREAD), flatten(doubts, self._moved))

    def _bounds(self) -> Array:
        """The lower and upper ends of the coordinates."""
        problem, ends = self._problem, []
        for side, far in enumerate((-np.inf, np.inf)):
            furthest = {name: np.full(block.shape, far) for name, block in self._start.items()}
            furthest |= {name: both[side] for name, both in problem.bounds.items()}
            ends.append(self._coordinates(tethered(problem, furthest, self.anchor)))
        noises = 2 * NOISE_SPREAD * np.array([[-1] * NOISES, [1] * NOISES])
        return np.hstack([noises, np.sort(ends, axis=0)])


class _Errors:
    """The filter's prediction errors over some rows of the record, as a function of the model."""

    def __init__(
        self, problem: Problem, parameters: Callable[[Array], Parameters], at: Array, rows: Array
    ) -> None:
        """`parameters` gives the model for some coordinates, and `at` are the present ones."""
        self._problem, self._parameters = problem, parameters
        layout = problem.layout
        assert problem.remainders
        stages, self.following, readings = np.split(
            rows, [layout.size, layout.size + layout.states], 1
        )
        self.record = Record.of(stages, self.following, readings)
        self._filter = problem.filter or self._filter_for(at)
        self._predictor = Predictor(problem.remainders, self._filter, stages)

    def __call__(self, at: Array) -> Array:
        problem, parameters, readings = self._problem, self._parameters(at), self.record.readings
        model = transition(problem, parameters), physical_values(problem, parameters)
        found = self._predictor.run(*model, self.record, np.exp(at[:NOISES]))
        return np.where(np.isnan(readings), 0, readings - found.outputs)

    def weighed(self, at: Array) -> tuple[Array, Array]:
        """A factor for each error, by Student's t distribution, and each sensor's variance."""
        found, read = self(at), np.isfinite(self.record.readings).any(axis=1)
        weights, variances = step_weights(found[read], (0.1 * self._filter.sensor) ** 2)
        scales = np.zeros(found.shape)
        scales[read] = np.sqrt(weights[:, None] / variances)
        scales[self._predictor.undefined.any(axis=1)] = 0
        return scales, variances

    def _filter_for(self, at: Array) -> Filter:
        """Where the states are measured. Both noises are as large as the model's usual errors."""
        problem, stages = self._problem, self.record.stages
        errors = residuals(problem, self._parameters(at), np.hstack([stages, self.following]))
        moves = np.maximum(spread(self.following), EXACT * np.abs(self.following).max(axis=0))
        size = np.maximum(spread(np.nan_to_num(errors)), EXACT * np.where(moves > 0, moves, 1))
        n, variances = len(size), np.diag(size**2)
        unbiased = np.arange(n), problem.outputs, np.zeros((n, 0))
        return Filter(*unbiased, size, variances, variances, size, stages[0])
