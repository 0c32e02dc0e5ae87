"""Identification where states are hidden: an agent minimises its filter's prediction errors.

The model keeps the structure that it was given. What moves is its physical parameters, or else each
entry that is not zero, by a factor. So gains and time constants keep their signs, and C and the
dead times stay. The filter's noises are fitted too, as wrong ones would bias a closed loop's fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.parameters import (
    Parameters,
    ParameterSpace,
    flatten,
    learned_in_model,
    model_columns,
)
from meshmpc.mpc.prediction import Record, one_step
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.identification import GROWTH, KEPT, MEMORY, residuals
from meshmpc.protocols.learning.noise_fit import Candidates, most_likely
from meshmpc.protocols.learning.outliers import ROUNDS, step_weights
from meshmpc.protocols.learning.regression import FURTHEST, STRIDE

SPREAD, NOISE_SPREAD = 0.4, 2.0  # the prior's standard deviations, of the factors' logarithms
WIDEST = np.log(FURTHEST)  # for the model's logarithms
LEAST_NEW = 40  # steps that are worth a new fit


class HiddenIdentifier:
    needs_instruments = False

    def __init__(self, space: ParameterSpace, start: Parameters) -> None:
        problem = self._problem = space.problem
        assert problem.filter
        self._space, self._start, self._filter = space, start, problem.filter
        layout, model = problem.layout, problem.model
        self._physical = learned_in_model(problem)
        self._blocks = {n: c for n, c in model_columns(layout).items() if n in problem.learned}
        self.names = [*self._blocks, *self._physical]
        # In discrete time it is a state's change that grows by a factor.
        self._rates = model.numbers - np.eye(*model.numbers.shape) * (model.hold is None)
        self._free = np.zeros(model.numbers.shape, bool)
        for name, place in self._blocks.items():
            self._free[:, place] = name != "b"
        self._free &= self._rates != 0
        self._free[:, layout.x] &= (
            np.abs(model.numbers[:, layout.x]) != 1
        )  # as in position' = speed
        for entry in model.formulas:
            self._free[entry] = False
        self._logarithms: Array = np.zeros(2 + len(self._physical) + self._free.sum())
        self._record: Array = np.zeros((0, layout.size + layout.states + len(problem.outputs)))
        self._new = 0
        self.anchor = start  # not needed, as no factor leaves a tenth to ten times the start

    @property
    def rows(self) -> Array:
        """(z, x+) of the latest steps, as they were estimated."""
        return self._record[-KEPT:, : -len(self._problem.outputs)]

    @property
    def record(self) -> Record:
        cuts = [self._problem.layout.size, self.rows.shape[1]]
        return Record.of(*np.split(self._record, cuts, 1))

    @property
    def due(self) -> bool:
        return len(self._logarithms) > 2 and self._new >= max(LEAST_NEW, GROWTH * len(self._record))

    def add(self, sample: Sample) -> None:
        rows = np.hstack([sample.rows, sample.readings[:, 0]])[np.isfinite(sample.rows).all(axis=1)]
        self._record, self._new = np.vstack([self._record, rows])[-MEMORY:], self._new + len(rows)

    def has_changed(self, steps: int) -> bool:
        """A change of the plant is left to the filter's bias, and to the record's moving on."""
        return False

    def forget(self, kept: int) -> None:
        """Start again from the first model, with only the latest steps."""
        self._record, self._logarithms = self._record[-kept:], 0 * self._logarithms

    def refit(self) -> Parameters:
        if self.due and np.isfinite(self._record[:, -len(self._problem.outputs) :]).any():
            self._new = 0
            try:
                with np.errstate(all="ignore"):
                    self._logarithms = self._fitted()
            except (ExpressionError, np.linalg.LinAlgError, ValueError):
                pass  # the model stays as it was
        found = self._parameters(self._logarithms)
        return {name: found[name] for name in self.names}

    def refine(self) -> Parameters | None:
        """The filter's noises, under the fitted model."""
        return most_likely(self._problem, Candidates.only(self._start | self.refit()), self.record)

    def residuals(self, parameters: Parameters) -> Array:
        return residuals(self._problem, parameters, self.rows)

    def snapshot(self) -> dict[str, Any]:
        state = {"logarithms": self._logarithms, "record": self._record, "new": self._new}
        return state | {"start": self._start}

    def restore(self, saved: dict[str, Any]) -> None:
        self._logarithms, self._record = saved["logarithms"], saved["record"]
        self._new, self._start = saved["new"], saved["start"]

    def _fitted(self) -> Array:
        _, readings, _ = record = self.record
        spreads = np.where(np.arange(len(self._logarithms)) < 2, NOISE_SPREAD, SPREAD)

        def errors(logarithms: Array) -> Array:
            F = transition(self._problem, self._parameters(logarithms))
            found = one_step(F, self._filter, record, np.exp(logarithms[:2]))
            return np.where(np.isnan(readings), 0, readings - found.outputs)

        def misfit(logarithms: Array) -> Array:
            return np.append(errors(logarithms) * scales, logarithms / spreads)

        found = errors(self._logarithms)
        read = np.isfinite(readings).any(axis=1)
        weights, variances = step_weights(found[read], (0.1 * self._filter.sensor) ** 2)
        scales = np.zeros(found.shape)
        scales[read] = np.sqrt(weights[:, None] / variances)
        widest, stride = (each * spreads / SPREAD for each in (WIDEST, ROUNDS * np.log(STRIDE)))
        now = self._logarithms.clip(-widest, WIDEST)
        bounds = np.maximum(now - stride, -widest), np.minimum(now + stride, WIDEST)
        return np.asarray(least_squares(misfit, now, bounds=bounds, ftol=1e-4, max_nfev=15).x)

    def _parameters(self, logarithms: Array) -> Parameters:
        model, count = self._problem.model, len(self._physical)
        physical, entries = np.split(np.expm1(logarithms[2:]), [count])
        numbers = model.numbers.copy()
        numbers[self._free] += entries * self._rates[self._free]
        change = replace(model, numbers=numbers).discrete() - model.discrete()
        blocks = [change[:, place].ravel() for place in self._blocks.values()]
        step = np.concatenate([*blocks, physical * flatten(self._start, self._physical)])
        return self._space.moved(self._start, self.names, step)
