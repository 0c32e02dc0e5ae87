"""An agent with formulas gets its physical parameters fitted, within their bounds.

Its first guesses are a weak prior, so a parameter that the log does not show stays where it was.
The errors are those of a free run, whitened where the log shows loads that drift. In a closed loop,
or for an unstable model, they are the one-step errors of the agent's own filter.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from meshmpc.fitting import trust
from meshmpc.fitting.drift import Drift
from meshmpc.fitting.readings import outliers
from meshmpc.fitting.stretches import Segment
from meshmpc.fitting.whitening import OutputErrors
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.parameters import PHYSICAL
from meshmpc.mpc.prediction import Record, free_run, one_step, simulated
from meshmpc.mpc.problem import Problem

SPREAD, WIDEST = 1.0, 7.0  # of a parameter's logarithm: the prior's deviation, and a bound
OFFSET_GAIN = 0.7  # segments get offsets of their own if that leaves this share of the error
UNKNOWN = 0.8  # of the prior's deviation, which is left of a parameter that the log does not show
UNSTABLE = 1.001


class States(NamedTuple):
    times: Array
    values: Array


class PhysicalFit:
    """The problem must have a filter. The segments' inputs are z's inputs and disturbances."""

    def __init__(self, problem: Problem, segments: Sequence[Segment]) -> None:
        self.problem, self.segments, guesses = problem, segments, problem.model.physical
        guesses = {
            name: each for name, each in guesses.items() if name not in problem.only_in_terms
        }
        learned = [name for name in guesses if PHYSICAL + name in problem.learned] or guesses
        ranges = {n: problem.bounds.get(PHYSICAL + n, (-np.inf, np.inf)) for n in learned}
        self.names = [name for name, (lower, upper) in ranges.items() if lower < upper]
        self._guesses = np.array([guesses[name] for name in self.names])
        self._ranges = np.array([ranges[name] for name in self.names]).reshape(-1, 2).T
        self._at: Array = np.zeros(len(self.names) + 2)  # and the two noises of the filter
        self._covariance: Array = SPREAD**2 * np.eye(len(self._at))
        self._ends = np.cumsum([len(each.inputs) for each in segments])
        self._times = np.concatenate([s.start + np.arange(len(s.inputs)) for s in segments])
        readings = np.vstack([_on_grid(each) for each in segments])
        self._record = Record(self._stages(), readings, [0, *self._ends[:-1].tolist()])
        self.closed_loop = self.offsets = False
        self.drifts: dict[int, Drift] = {}  # by output

    @property
    def values(self) -> dict[str, float]:
        return self._values(self._at)

    @property
    def undetermined(self) -> list[str]:
        left = np.sqrt(self._covariance.diagonal()) / SPREAD
        return [name for name, share in zip(self.names, left, strict=False) if share > UNKNOWN]

    @property
    def is_unstable(self) -> bool:
        return bool(np.abs(self._poles(self._at)).max() > UNSTABLE)

    def states(self) -> States:
        """What the sensors show of them is as it was read, and the rest is the model's."""
        states, predicted = self._run(self._at, self._record, self.is_unstable)
        C = self.problem.outputs[:, self.problem.layout.x]
        misses = np.nan_to_num(self._record.readings - predicted)
        return States(self._times, states + misses @ np.linalg.pinv(C).T)

    def hear(self, neighbours: Mapping[str, States]) -> None:
        """Where the model holds a neighbour's state still, it gets its mean over the step."""
        layout, stages = self.problem.layout, self._record.stages
        for name, place in layout.neighbours.items():
            times, values = neighbours[name]
            stages[:, place] = np.column_stack([np.interp(self._times, times, x) for x in values.T])
            changes = np.diff(stages[:, place], axis=0, append=0)
            changes[self._ends - 1] = 0
            if layout.ramp:
                stages[:, layout.changes[name]] = changes
            elif self.problem.model.hold:
                stages[:, place] += changes / 2

    def fit(self) -> None:
        self.offsets = self.closed_loop = False
        self.drifts = {}
        self._at, _ = self._tuned(self._record)
        for errors, readings in zip(self._misses().T, self._record.readings.T, strict=True):
            readings[outliers(errors)] = np.nan
        self._at, self._covariance = self._tuned(self._record)
        before, self.offsets = np.nanstd(self._misses(), axis=0), not self.is_unstable
        with_offsets = self._tuned(self._record)
        after = np.nanstd(self._misses(with_offsets[0]), axis=0)
        self.offsets &= bool(np.mean(after / (before + 1e-300)) < OFFSET_GAIN)
        if self.offsets:
            self._at, self._covariance = with_offsets
        inputs = self._record.stages[:, self.problem.layout.all_inputs]
        if any(trust.in_closed_loop(e, inputs) for e in np.nan_to_num(self._misses()).T):
            self.closed_loop = True
            self._at, self._covariance = self._tuned(self._record)
        elif self.names and not self.is_unstable:
            for _ in range(2):  # the noise model and the parameters take turns
                self.drifts = self._likeliest_drifts()
                if not self.drifts:
                    break
                self.offsets = True
                self._at, self._covariance = self._tuned(self._record)

    def _likeliest_drifts(self) -> dict[int, Drift]:
        misses, poles = np.nan_to_num(self._misses()), self._poles(self._at)
        steps = np.full(len(self._at), 1e-5)
        slopes = trust.slopes(lambda at: np.nan_to_num(self._misses(at)).ravel(), self._at, steps)
        jacobian = SPREAD * slopes.reshape(*misses.shape, -1)
        found = {
            output: OutputErrors(self._record, output).drift(errors, jacobian[:, output], poles)
            for output, errors in enumerate(misses.T)
        }
        return {output: drift for output, drift in found.items() if drift}

    def judged(self, sources: Sequence[str]) -> list[trust.OutputFit]:
        """For each output. `sources` name the segments' inputs."""
        at, record = self._at, self._record
        if held_out := self._has_enough():
            readings = record.readings.copy()
            for start, stop in zip(record.starts, self._ends, strict=True):
                readings[start + int(trust.FITTED_SHARE * (stop - start)) : stop] = np.nan
            record = record._replace(readings=readings)
            at, _ = self._tuned(record)
        runs, found = np.split(self._run(at, record, self.is_unstable)[1], self._ends[:-1]), []
        dropped = np.split(np.isnan(self._record.readings), self._ends[:-1])
        steps = [self._step_responses(source, name) for source, name in enumerate(sources)]
        for output in range(len(self.problem.outputs)):
            fit = trust.OutputFit([], [], [], held_out, [each[output] for each in steps])
            for segment, run, bad in zip(self.segments, runs, dropped, strict=True):
                nearest = segment.times.round().astype(int).clip(max=len(run) - 1)
                rows = np.isfinite(segment.readings[:, output]) & (segment.times <= len(run) - 1)
                rows &= ~bad[nearest, output]
                if rows.any():
                    fit.times.append(segment.times[rows])
                    fit.measured.append(segment.readings[rows, output])
                    fit.predicted.append(np.interp(fit.times[-1], range(len(run)), run[:, output]))
            found.append(fit)
        return found

    def _stages(self) -> Array:
        layout, parts = self.problem.layout, []
        for segment in self.segments:
            stages = np.zeros((len(segment.inputs), layout.size))
            stages[:, layout.all_inputs.start : layout.d.stop], stages[:, -1] = segment.inputs, 1
            parts.append(_with_lags(self.problem, stages, stages[0]))
        return np.vstack(parts)

    def _values(self, at: Array) -> dict[str, float]:
        """A parameter moves by a factor, unless it starts at zero."""
        moves = at[: len(self.names)]
        values = np.where(self._guesses, self._guesses * np.exp(moves), np.sinh(moves))
        return dict(zip(self.names, values.clip(*self._ranges).tolist(), strict=True))

    def _model(self, at: Array) -> Array:
        return self.problem.model.discrete(self._values(at))

    def _outputs(self, at: Array) -> Array:
        return self.problem.outputs

    def _poles(self, at: Array) -> Array:
        return np.asarray(np.linalg.eigvals(self._model(at)[:, self.problem.layout.x]))

    def _run(self, at: Array, record: Record, filtered: bool) -> tuple[Array, Array]:
        """The states and the outputs that the model predicts."""
        problem, F, layout = self.problem, self._model(at), self.problem.layout
        if filtered and problem.filter:
            F[:, layout.bias] = problem.filter.bias_gain
            found = one_step(F, problem.filter, record, np.exp(2 * at[-2:]))
        else:
            found = free_run(F, problem.outputs, record, self.offsets)
        return found.states[:, layout.x], found.outputs

    def _misses(self, at: Array | None = None) -> Array:
        at = self._at if at is None else at
        return self._record.readings - self._run(at, self._record, self.is_unstable)[1]

    def _tuned(self, record: Record) -> tuple[Array, Array]:
        """The best parameters, and their covariance."""
        filtered, at, covariance = self.closed_loop or self.is_unstable, self._at, self._covariance
        least = 1e-4 * np.nanstd(record.readings, axis=0) + 1e-300

        drifting = {i: OutputErrors(record, i) for i in ([] if filtered else self.drifts)}

        def errors(at: Array) -> Array:
            try:
                misses = record.readings - self._run(at, record, filtered)[1]
                for i, own in drifting.items():
                    misses[:, i] = own.whitened(misses[:, i], self._poles(at), self.drifts[i])
            except (ExpressionError, np.linalg.LinAlgError, ValueError):
                misses = np.full(record.readings.shape, np.inf)
            return np.where(
                np.isnan(record.readings), 0, np.nan_to_num(misses, nan=1e30).clip(-1e30, 1e30)
            )

        def misfit(weights: Array, moved: Array) -> Array:
            return np.append(errors(moved - 1) * weights, (moved - 1) / SPREAD)

        for _ in range(3 if self.names else 0):
            now = errors(at)
            worth = [max(trust.independent(e), min(trust.LEAST_INDEPENDENT, len(e))) for e in now.T]
            weights = np.sqrt(np.divide(worth, len(now))) / np.fmax(
                np.sqrt(np.mean(now**2, 0)), least
            )
            bounds = self._bounds() + 1  # the first trust region is as large as the start
            start = (at + 1).clip(*bounds)
            found = least_squares(
                partial(misfit, weights), start, bounds=bounds, ftol=1e-5, max_nfev=40
            )
            at, covariance = found.x - 1, np.linalg.pinv(found.jac.T @ found.jac)
        return at, covariance

    def _bounds(self) -> Array:
        with np.errstate(all="ignore"):
            factors = np.log((self._ranges / self._guesses).clip(0))
        own = np.sort(np.where(self._guesses, factors, np.arcsinh(self._ranges)), axis=0)
        return np.asarray(np.column_stack([own, [[-3, -3], [2, 2]]]).clip(-WIDEST, WIDEST))

    def _has_enough(self) -> bool:
        segments, decay = self.segments, 1 - np.abs(self._poles(self._at)).max()
        as_good = trust.excitation(segments, trust.FITTED_SHARE) == trust.excitation(segments)
        slowest = self.problem.layout.longest_lag + 1 / max(decay, 1e-9)
        return bool(as_good and self._ends[-1] > trust.ENOUGH * slowest)

    def _step_responses(self, source: int, name: str) -> list[trust.StepResponse]:
        """With the neighbours' states held still."""
        layout, count = self.problem.layout, 2 * self.problem.horizon + 1
        stages: Array = np.zeros((count, layout.size))
        stages[:, layout.all_inputs.start + source] = 1
        stages = _with_lags(self.problem, stages, np.zeros(layout.size))

        def response(at: Array) -> Array:
            return np.ravel(simulated(self._model(at), stages) @ self._outputs(at).T, "F")

        jacobian = trust.slopes(response, self._at, np.full(len(self._at), 1e-5))
        both = (
            each.reshape(-1, count)
            for each in (response(self._at), trust.spread_of(jacobian, self._covariance))
        )
        return [
            trust.StepResponse(name, np.arange(float(count)), *own)
            for own in zip(*both, strict=True)
        ]


def _with_lags(problem: Problem, stages: Array, before: Array) -> Array:
    for column, (source, steps) in enumerate(problem.layout.lags, problem.layout.lagged.start):
        stages[:, column] = np.append(np.full(steps, before[source]), stages[:, source])[
            : len(stages)
        ]
    return stages


def _on_grid(segment: Segment) -> Array:
    """A reading for each step, between those that are within a step of it."""
    grid, columns = np.arange(len(segment.inputs)), []
    for readings in segment.readings.T:
        times, values = (each[np.isfinite(readings)] for each in (segment.times, readings))
        near = times.searchsorted(grid + 0.5, "right") > times.searchsorted(grid - 0.5)
        columns.append(np.where(near, np.interp(grid, times, values) if len(times) else 0, np.nan))
    return np.column_stack(columns)
