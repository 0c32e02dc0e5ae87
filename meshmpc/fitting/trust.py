"""How far a log can be trusted to show a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from meshmpc.fitting.readings import noise_of
from meshmpc.fitting.stretches import Segment
from meshmpc.mpc.arrays import Array

TOGETHER = 0.03  # an input's own motion, as a share of all of it, below which it has none
FITTED_SHARE = 2 / 3  # of each segment, where the rest is held out to judge the model
ENOUGH = 12  # times the slowest response's time, for some of the log to be held out
TRIFLE = 0.01  # of an output's variance
LEAST_INDEPENDENT = 100
FEEDBACK = 5.0  # standard errors


class StepResponse(NamedTuple):
    source: str
    times: Array  # in steps
    values: Array
    spread: Array  # one standard deviation

    def size(self, until: float) -> float:
        return float(np.abs(self.values[self.times <= until]).max())

    def deviation(self, until: float) -> float:
        return float(self.spread[self.times <= until].max())

    def uncertainty(self, horizon: int) -> float:
        """The deviation over the size, within the horizon or over all its time."""
        ends = [until for until in (horizon, np.inf) if self.size(until)]
        return max((self.deviation(until) / self.size(until) for until in ends), default=0)


class OutputFit(NamedTuple):
    """One output's readings beside the model's free run. There is an array for each segment."""

    times: list[Array]  # in steps
    measured: list[Array]
    predicted: list[Array]
    held_out: bool  # the model has seen only the first part of each segment
    steps: list[StepResponse]

    @property
    def errors(self) -> list[Array]:
        pairs = zip(self.measured, self.predicted, strict=True)
        return [measured - predicted for measured, predicted in pairs]

    @property
    def rmse(self) -> float:
        return rms([each[int(FITTED_SHARE * len(each)) * self.held_out :] for each in self.errors])

    @property
    def explained(self) -> float:
        """The share of the readings' variance."""
        spread = rms([each - each.mean() for each in self.measured])
        return 1 - (max(self.rmse, rms(self.errors)) / spread) ** 2 if spread else 0.0

    @property
    def drifts(self) -> bool:
        """Whether the errors are mostly slow, and are more than a trifle beside the readings."""
        errors = np.concatenate(self.errors)
        return bool(errors.std() > 2 * noise_of(errors) and self.explained < 1 - TRIFLE)

    def changes_explained(self, horizon: int) -> float:
        """The share of the variance of the readings' changes over half a horizon."""
        apart = self._rows_apart(horizon / 2)
        errors = rms([each[apart:] - each[:-apart] for each in self.errors])
        changes = rms([each[apart:] - each[:-apart] for each in self.measured])
        return 1 - (errors / changes) ** 2 if changes else 0.0

    def _rows_apart(self, steps: float) -> int:
        times = max(self.times, key=len)
        return int(np.clip(times.searchsorted(times[0] + steps), 1, len(times) - 1))

    def noises(self, horizon: int) -> tuple[float, float]:
        """The sensor's noise, and the bias's drift in a step, as the estimator takes them.

        A plant in service meets loads that a log does not show, so the drift has a floor.
        """
        errors, times = np.concatenate(self.errors), max(self.times, key=len)
        sensor = max(noise_of(errors), 1e-3 * float(np.concatenate(self.measured).std()), 1e-12)
        apart = self._rows_apart(horizon / 2)
        wander = np.mean((errors[apart:] - errors[:-apart]) ** 2) - 2 * sensor**2
        return sensor, float(np.sqrt(max(wander / (times[apart] - times[0] or 1), sensor**2)))


def rms(parts: Sequence[Array]) -> float:
    return float(np.sqrt(np.nanmean(np.concatenate(parts) ** 2)))


def excitation(segments: Sequence[Segment], share: float = 1) -> tuple[list[int], list[list[int]]]:
    """The inputs that never moved, and the groups of those that only moved together."""
    parts = [each.inputs[: max(2, int(share * (len(each.inputs) - 1)))] for each in segments]
    moves = np.vstack([part - part.mean(axis=0) for part in parts])
    sizes = np.linalg.norm(moves, axis=0)
    moved = np.flatnonzero(sizes > 1e-9 * np.linalg.norm(np.vstack(parts), axis=0))
    _, values, directions = np.linalg.svd(moves[:, moved] / sizes[moved], full_matrices=False)
    lacking = directions[values < TOGETHER]
    ties = np.abs(lacking.T @ lacking) > 0.01
    groups = {tuple(moved[row].tolist()) for row in ties if row.sum() > 1}
    return [i for i in range(len(sizes)) if i not in moved], [*map(list, sorted(groups))]


def independent(errors: Array) -> float:
    """How many independent errors these are worth, though each resembles the one before."""
    count = len(errors)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(errors - errors.mean(), 2 * count)) ** 2)[:count]
    if not covariances[0] > 0:
        return count
    alike = covariances[: int(np.append(covariances <= 0, True).argmax())]
    return count / (2 * float(alike.sum() / covariances[0]) - 1)


def in_closed_loop(errors: Array, inputs: Array) -> bool:
    """Whether what is new in the errors goes on to move an input. Both have a row for each time."""
    news, found = _surprises(errors), False
    for moves in map(_surprises, inputs.T):
        for lag in range(3):
            pair = news[: len(news) - lag], moves[lag:]
            size = np.linalg.norm(pair[0]) * np.linalg.norm(pair[1])
            found |= abs(pair[0] @ pair[1]) > max(0.15, FEEDBACK / np.sqrt(len(news))) * size
    return bool(found)


def _surprises(values: Array, order: int = 4) -> Array:
    """What the values before do not predict."""
    windows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), order + 1)
    before, now = windows[:, :-1], windows[:, -1]
    return np.asarray(now - before @ np.linalg.lstsq(before, now)[0])


def slopes(function: Callable[[Array], Array], at: Array, steps: Array | float) -> Array:
    """A column for each entry, by forward differences."""
    value = function(at)
    columns = [(function(at + move) - value) / move.sum() for move in steps * np.eye(len(at))]
    return np.column_stack([np.zeros((len(value), 0)), *columns])


def spread_of(jacobian: Array, covariance: Array) -> Array:
    return np.asarray(np.sqrt(np.vecdot(jacobian @ covariance, jacobian).clip(0)))
