"""One output's errors under some responses, with all that is linear in them solved for.

The gains are linear, and so are each segment's own offset and its state at the start. What a search
has to move is then only the time constants and dead times. That is variable projection.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from meshmpc.fitting.shapes import Shape
from meshmpc.fitting.stretches import Segment, noise_of
from meshmpc.fitting.trust import independent
from meshmpc.mpc.arrays import Array, Mask

MOST_READINGS = 20_000
NOISE_BOUNDS = [(0, 9), (0, 4)]  # a filter with a longer memory would never leave its own start
RESTLESS, QUIET = 1.0, 0.05  # how far a segment may start from rest, over its readings' range


@dataclass(frozen=True)
class Structure:
    """A model of one output, but for its gains."""

    shapes: Mapping[int, Shape] = field(default_factory=dict)  # by input
    error_size: float = 0.0  # against which a segment's unknown start is weighed
    # The errors' filter is (1 - a/z) / (1 - c/z). These are -log(1 - a) and -log(1 - c).
    noise: tuple[float, ...] = ()

    @property
    def ramps(self) -> Mask:
        """Which of all the responses' poles are integrators."""
        return np.array([each for shape in self.shapes.values() for each in shape.ramps], bool)

    def with_shape(self, source: int, shape: Shape | None) -> "Structure":
        shapes = {key: each for key, each in {**self.shapes, source: shape}.items() if each}
        return replace(self, shapes=shapes)

    def numbers(self, sources: Sequence[int]) -> Array:
        return np.array([*(n for each in sources for n in self.shapes[each].numbers), *self.noise])

    def with_numbers(self, sources: Sequence[int], numbers: Array) -> "Structure":
        shapes = dict(self.shapes)
        for source in sources:
            own, numbers = np.split(numbers, [len(shapes[source].numbers)])
            shapes[source] = shapes[source].with_numbers(own)
        return Structure(shapes, self.error_size, tuple(numbers))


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

    @property
    def count(self) -> int:
        """Of the readings that are fitted."""
        return sum(self._fitted)

    def solved(self, structure: Structure, gains: Array | None = None) -> tuple[Array, Array]:
        """The gains that fit best, unless they are given, and the errors that they leave.

        After the errors come the segments' starts, as they are weighed.
        """
        parts, starts = [], []
        for index, count in enumerate(self._fitted):
            readings = self.readings[index] - self._level  # for accuracy
            signals = np.column_stack([self._columns(structure, index), readings])
            signals, free = signals[:count], self._free(structure, index)[:count]
            if structure.noise:
                a, c = -np.expm1(np.negative(structure.noise))
                c = min(a, c)  # else it would amplify drift
                signals, free = (lfilter([1, -a], [1, -c], m, axis=0) for m in (signals, free))
            weights = self._weights(structure, index)
            start = _solution(free, signals, weights)
            parts.append(signals - free @ start)
            starts.append(weights[:, None] * start)
        columns, readings = np.split(np.vstack(parts + starts), [-1], 1)
        if gains is None:
            gains = _solution(columns, readings)[:, 0]
        return gains, readings[:, 0] - columns @ gains

    def errors(self, structure: Structure) -> Array:
        return self.solved(structure)[1][: self.count]

    def free_run(self, structure: Structure, gains: Array) -> list[Array]:
        """The predictions for each segment."""
        return [
            self._level + self._columns(structure, i) @ gains + self._free(structure, i) @ start
            for i, start in enumerate(self._starts(structure, gains))
        ]

    def rest(self, structure: Structure, gains: Array) -> tuple[float, float]:
        """The output at rest under the last segment's origin, and its slope if it integrates."""
        start, times = self._starts(structure, gains)[-1], self.times[-1]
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
        starts = []
        for index, count in enumerate(self._fitted):
            left = self.readings[index] - self._level - self._columns(structure, index) @ gains
            free, weights = self._free(structure, index), self._weights(structure, index)
            starts.append(_solution(free[:count], left[:count, None], weights)[:, 0])
        return starts

    def sized(self, structure: Structure) -> Structure:
        """With the size of its own errors. Those that resemble each other count for less."""
        errors = self.errors(structure)
        return replace(structure, error_size=float(np.sqrt(errors @ errors / independent(errors))))

    def _weights(self, structure: Structure, index: int) -> Array:
        """None is on the offset, nor on an integrator's ramp, which shows its point of balance."""
        expected = (QUIET if self.quiet[index] else RESTLESS) * self._range
        return np.append(0, structure.error_size / expected * ~structure.ramps)

    def tuned(self, structure: Structure, sources: Sequence[int] | None = None) -> Structure:
        """With the times of these inputs' responses, by default all, moved to fit best."""
        moving = list(structure.shapes) if sources is None else sources
        bounds = [structure.shapes[source].bounds(*self.limits) for source in moving]
        if not (moving or structure.noise):
            return structure
        lower, upper = np.vstack([*bounds, *NOISE_BOUNDS[: len(structure.noise)]]).T
        start = structure.numbers(moving).clip(lower + 1e-3, upper - 1e-3)
        size = np.linalg.norm(self.solved(structure)[1])
        if not size:
            return structure

        def errors(numbers: Array) -> Array:
            return np.asarray(self.solved(structure.with_numbers(moving, numbers))[1] / size)

        # It starts from one, as the first trust region is as large as the start.
        bounds_there = lower - start + 1, upper - start + 1
        found = least_squares(
            lambda at: errors(start + at - 1),
            np.ones(len(start)),
            bounds=bounds_there,
            diff_step=1e-5,
            ftol=1e-4,
            max_nfev=30,
        )
        return structure.with_numbers(moving, (start + found.x - 1).clip(lower, upper))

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


def _solution(columns: Array, wanted: Array, weights: Array | float = 0.0) -> Array:
    """Least squares with weights on the solution, damped just enough for columns that coincide."""
    gram = columns.T @ columns + np.square(weights) * np.eye(columns.shape[1])
    units = 1 / (np.sqrt(gram.diagonal())[:, None] + 1e-100)
    scaled = gram * units * units.T + 1e-10 * np.eye(len(units))
    return np.asarray(units * np.linalg.solve(scaled, units * (columns.T @ wanted)))
