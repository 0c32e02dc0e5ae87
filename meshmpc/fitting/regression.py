"""One output's errors under some responses, with all that is linear in them solved for.

The gains are linear, and so are each segment's own offset and its state at the start. What a search
has to move is then only the time constants and dead times. That is variable projection. All errors
are whitened by the noise model first, so the least squares are those of the greatest likelihood.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from meshmpc.fitting.descent import descend
from meshmpc.fitting.drift import Drift, Whitener, likeliest, plausible, restricted_deviance
from meshmpc.fitting.readings import noise_of
from meshmpc.fitting.shapes import Shape
from meshmpc.fitting.stretches import Segment
from meshmpc.fitting.structure import SMALL, Structure
from meshmpc.fitting.trust import independent, slopes
from meshmpc.mpc.arrays import Array

MOST_READINGS = 20_000
RESTLESS, QUIET = 1.0, 0.05  # how far a segment may start from rest, over its readings' range


class Regression:
    def __init__(
        self,
        segments: Sequence[Segment],
        output: int,
        longest_dead_time: float,
        share: float = 1,
        restless: Collection[int] = (),
    ) -> None:
        """Only the first `share` of each segment's readings is fitted.

        A segment that starts quietly, and is not among the `restless`, is expected to start at rest
        under its first inputs. Any other starts somewhere near the rest under its mean inputs.
        """
        stride = -(-sum(len(each.times) for each in segments) // MOST_READINGS)
        rows = [np.flatnonzero(np.isfinite(s.readings[:, output]))[::stride] for s in segments]
        self.rows = {index: own for index, own in enumerate(rows) if len(own) > 5}  # by segment
        kept = [(segments[index], own) for index, own in self.rows.items()]
        self.times = [each.times[own] for each, own in kept]
        self.readings = [each.readings[own, output] for each, own in kept]
        self._level = float(np.concatenate(self.readings).mean())
        self._range = max(np.ptp(each) for each in self.readings) or 1.0
        # A sum of squares below this is rounding, and tells no model from another.
        self.negligible = 1e-9 * sum(each.var() * len(each) for each in self.readings) + 1e-300
        self._fitted = [int(share * len(each)) for each in self.times]
        inputs = [each.inputs for each, _ in kept]
        seen = map(_starts_quietly, inputs, self.times, self.readings)
        self.quiet = [quiet and index not in restless for index, quiet in enumerate(seen)]
        self.origins = [u[0] if q else u.mean(0) for u, q in zip(inputs, self.quiet, strict=True)]
        self.inputs = [own - origin for own, origin in zip(inputs, self.origins, strict=True)]
        longest = max((len(each) for each in self.inputs), default=1)
        self.limits = min(longest_dead_time, longest / 4), float(longest)
        self._transients = lru_cache(64)(self._decays)
        self._motion = lru_cache(64)(self._sampled)
        self.solved = lru_cache(16)(self._solved)
        fitted_times = [each[:count] for each, count in zip(self.times, self._fitted, strict=True)]
        self._whitener = lru_cache(4)(partial(Whitener, times=fitted_times))

    @property
    def count(self) -> int:
        """Of the readings that are fitted."""
        return sum(self._fitted)

    def _solved(self, structure: Structure) -> tuple[Array, Array]:
        """The gains that fit best, and the whitened errors that they leave.

        After the errors come the segments' starts, as they are weighed.
        """
        signals = self._projected(structure, self._signals(structure))[0]
        gains = _solution(signals[:, :-1], signals[:, -1:])[:, 0]
        return gains, signals[:, -1] - signals[:, :-1] @ gains

    def errors(self, structure: Structure) -> Array:
        return self.solved(structure)[1][: self.count]

    def best_dead_time(
        self, structure: Structure, source: int, shape: Shape, dead_times: Array
    ) -> tuple[float, Shape]:
        """The least sum of squares with this shape, delayed by one of these whole numbers."""
        together, rest = [], self._signals(structure.with_shape(source, None))
        for inputs, times, others in zip(self.inputs, self.times, rest, strict=True):
            motion = shape.motion(np.append(inputs[:, source], 0))[:, 0]
            delayed = np.interp(times[:, None] - dead_times, np.arange(len(motion)), motion)
            together.append(np.hstack([delayed, others]))
        signals = self._projected(structure.with_shape(source, shape), together)[0]
        signals = _remainder(signals, signals[:, len(dead_times) : -1])
        tried, readings = signals[:, : len(dead_times)], signals[:, -1]
        explained = (readings @ tried) ** 2 / ((tried**2).sum(axis=0) + 1e-100)
        best = replace(shape, dead_time=float(dead_times[explained.argmax()]))
        return float(readings @ readings - explained.max()), best

    def with_noise(self, structure: Structure, lagged: bool = True) -> Structure:
        """With the drift and the size of errors that are likeliest for its responses."""
        structure = self._sized(structure)
        linearised = self._linearised(structure, list(structure.shapes))
        drift = likeliest(partial(self._deviance, structure, linearised), self.times, lagged)
        return self._sized(replace(structure, drift=drift))

    def covariance(self, structure: Structure) -> Array:
        """Of the responses' times and then their gains."""
        sources, priors = list(structure.shapes), structure.priors
        linearised = self._linearised(structure, sources)
        expected = np.diag(priors**2)
        # Errors that still resemble each other count for less.
        share = independent(self.errors(structure)) / self.count
        spare = share * max(1, self.count - len(priors) - len(self.times))

        def under(drift: Drift | None) -> Array:
            noisy = replace(structure, drift=drift)
            jacobian, errors = self._projected(noisy, linearised)[0][:, :-1], self.solved(noisy)[1]
            return _inverse(jacobian.T @ jacobian * spare / (errors @ errors + 1e-300) + expected)

        drifts = plausible(partial(self._deviance, structure, linearised), structure.drift)
        return np.asarray(np.sum([weight * under(drift) for weight, drift in drifts], axis=0))

    def _deviance(
        self, structure: Structure, linearised: list[Array], drift: Drift | None
    ) -> float:
        signals, volume = self._projected(replace(structure, drift=drift), linearised)
        priors = structure.priors
        spare = max(1, self.count - int(np.sum(priors == 0)) - len(self.times))
        return restricted_deviance(signals, structure.error_size * priors, spare) + volume

    def free_run(self, structure: Structure, gains: Array) -> list[Array]:
        """The predictions for each segment, from the start with which they fit it best."""
        structure = self.without_drift(structure)
        return [
            self._level + self._columns(structure, i) @ gains + self._free(structure, i) @ start
            for i, start in enumerate(self._starts(structure, gains))
        ]

    def rest(self, structure: Structure, gains: Array) -> tuple[float, float]:
        """The output at rest under the last segment's origin, and its slope if it integrates."""
        start, times = self._starts(self.without_drift(structure), gains)[-1], self.times[-1]
        return self._level + start[0], start[1:][structure.ramps].sum() / (times[-1] or 1)

    @property
    def questionable(self) -> set[int]:
        """The segments that look quiet at first, and whose later moves can put that to the test.

        With no move but an opening one, a start cannot be told from a gain, so rest is assumed.
        """
        moves = (np.diff(each[len(each) // 20 :], axis=0).any() for each in self.inputs)
        return {index for index, moved in enumerate(moves) if moved and self.quiet[index]}

    def _starts(self, structure: Structure, gains: Array) -> list[Array]:
        """For each segment, the factors of its free columns."""
        starts, whitened = [], self._whitener(structure.drift)
        for index, count in enumerate(self._fitted):
            left = self.readings[index] - self._level - self._columns(structure, index) @ gains
            free, weights = self._free(structure, index), self._weights(structure, index)
            both = whitened(index, np.column_stack([free, left])[:count])
            starts.append(_solution(both[:, :-1], both[:, -1:], weights)[:, 0])
        return starts

    def without_drift(self, structure: Structure) -> Structure:
        return self._sized(replace(structure, drift=None))

    def _sized(self, structure: Structure) -> Structure:
        """With the size of its own errors. Those that resemble each other count for less."""
        errors = self.errors(structure)
        return replace(structure, error_size=float(np.sqrt(errors @ errors / independent(errors))))

    def _weights(self, structure: Structure, index: int) -> Array:
        """None is on the offset, nor on an integrator's ramp, which shows its point of balance."""
        expected = (QUIET if self.quiet[index] else RESTLESS) * self._range
        return np.append(0, structure.error_size / expected * ~structure.ramps)

    def tuned(
        self, structure: Structure, sources: Sequence[int] | None = None, alike: bool = True
    ) -> Structure:
        """With the times of these inputs' responses, by default all, moved to fit best.

        Unless `alike` is false, the prior that draws the lags toward each other has a say.
        """
        weight = structure.error_size * alike
        moving = list(structure.shapes) if sources is None else sources
        if not moving:
            return structure
        bounds = np.vstack([structure.shapes[source].bounds(*self.limits) for source in moving])

        def errors(numbers: Array) -> Array:
            moved = structure.with_numbers(moving, numbers)
            return np.append(self.solved(moved)[1], weight * moved.unlikeness)

        def jacobian(numbers: Array) -> Array:
            """Kaufman's (BIT 15, 1975), which takes the gains and the starts as settled."""
            moved = structure.with_numbers(moving, numbers)
            signals = self._projected(moved, self._linearised(moved, moving))[0]
            by_times = _remainder(signals[:, : len(numbers)], signals[:, len(numbers) : -1])
            return np.vstack([-by_times, weight * moved.unlikeness_slopes(moving)])

        found = descend(errors, jacobian, structure.numbers(moving), bounds)
        return structure.with_numbers(moving, found)

    def _signals(self, structure: Structure) -> list[Array]:
        """For each segment, a column for each gain and then the readings."""
        motions = [self._motion(*each) for each in structure.shapes.items()]
        return [
            np.column_stack([*(each[index] for each in motions), readings - self._level])
            for index, readings in enumerate(self.readings)
        ]

    def _projected(self, structure: Structure, signals: Sequence[Array]) -> tuple[Array, float]:
        """Each segment's signals, whitened and without what its start can explain.

        Also returns the logarithm of the determinant of the information on the starts.
        """
        parts, starts, volume, whitened = [], [], 0.0, self._whitener(structure.drift)
        for index, count in enumerate(self._fitted):
            weights = self._weights(structure, index)
            both = whitened(
                index, np.hstack([self._free(structure, index), signals[index]])[:count]
            )
            free, own = both[:, : len(weights)], both[:, len(weights) :]
            gram = _gram(free, weights)
            start = np.linalg.solve(gram, free.T @ own)
            parts.append(own - free @ start)
            starts.append(weights[:, None] * start)
            volume += np.linalg.slogdet(gram)[1]
        return np.vstack(parts + starts), volume

    def _linearised(self, structure: Structure, sources: Sequence[int]) -> list[Array]:
        """`_signals`, after the slopes of the prediction by the times of these inputs."""
        gains = self.solved(structure)[0]
        starts, own_gains = self._starts(structure, gains), structure.by_input(gains)
        poles = np.cumsum([1, *(len(shape.poles) for shape in structure.shapes.values())])
        first_poles = dict(zip(structure.shapes, poles, strict=False))

        def effect(source: int, numbers: Array) -> Array:
            shape, first = structure.shapes[source].with_numbers(numbers), first_poles[source]
            parts = zip(self._motion(source, shape), self._transients(shape), starts, strict=True)
            return np.concatenate(
                [
                    motion @ own_gains[source] + decays @ start[first : first + len(shape.poles)]
                    for motion, decays, start in parts
                ]
            )

        ends = np.cumsum([len(each) for each in self.times])
        columns = [slopes(partial(effect, s), structure.numbers([s]), SMALL) for s in sources]
        jacobian = np.split(np.hstack([np.zeros((ends[-1], 0)), *columns]), ends[:-1])
        return [np.hstack(each) for each in zip(jacobian, self._signals(structure), strict=True)]

    def _sampled(self, source: int, shape: Shape) -> list[Array]:
        """For each segment, at the times of its readings."""
        found = []
        for inputs, times in zip(self.inputs, self.times, strict=True):
            motion = shape.motion(np.append(inputs[:, source], 0))
            grid = np.arange(len(motion))
            found.append(np.column_stack([np.interp(times, grid, each) for each in motion.T]))
        return found

    def _columns(self, structure: Structure, index: int) -> Array:
        motions = [self._motion(*each)[index] for each in structure.shapes.items()]
        return np.column_stack([np.zeros((len(self.times[index]), 0)), *motions])

    def _free(self, structure: Structure, index: int) -> Array:
        """What the segment has to itself: an offset, and its state at the start."""
        times = self.times[index]
        shapes = structure.shapes.values()
        return np.column_stack([np.ones(len(times)), *(self._transients(s)[index] for s in shapes)])

    def _decays(self, shape: Shape) -> list[Array]:
        """A start that is not quiet mostly follows a move, whose effect is then late too."""
        late = [0 if quiet else shape.dead_time for quiet in self.quiet]
        return [shape.transients(t, by) for t, by in zip(self.times, late, strict=True)]


def _starts_quietly(inputs: Array, times: Array, readings: Array) -> bool:
    """Whether the output is seen to stand still before any input moves."""
    moves = np.append(np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1, len(inputs))
    before = readings[times <= moves[0]]
    half = len(before) // 2
    if half < 2:  # too soon to see, but a test that opens with one long step was begun at rest
        return bool(moves[moves > moves[0] + 1].min(initial=len(inputs)) > len(inputs) / 5)
    change = abs(before[half:].mean() - before[:half].mean())
    return bool(change <= 3 * noise_of(readings) * np.sqrt(2 / half) + 1e-3 * np.ptp(readings))


def _gram(columns: Array, weights: Array | float = 0.0) -> Array:
    """With weights on the solution, and damped just enough for columns that coincide."""
    gram = columns.T @ columns
    gram.flat[:: len(gram) + 1] += 1e-10 * gram.diagonal() + np.square(weights) + 1e-200
    return np.asarray(gram)


def _solution(columns: Array, wanted: Array, weights: Array | float = 0.0) -> Array:
    return np.asarray(np.linalg.solve(_gram(columns, weights), columns.T @ wanted))


def _remainder(signals: Array, columns: Array) -> Array:
    """What the columns cannot explain."""
    return np.asarray(signals - columns @ _solution(columns, signals))


def _inverse(information: Array) -> Array:
    units = 1 / np.sqrt(information.diagonal() + 1e-300)
    scaled = information * units * units[:, None] + 1e-12 * np.eye(len(units))
    return np.asarray(np.linalg.inv(scaled) * units * units[:, None])
