"""The model of one output but for its gains, and what is expected of it before any log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from meshmpc.fitting.drift import Drift
from meshmpc.fitting.shapes import Shape
from meshmpc.fitting.trust import slopes
from meshmpc.mpc.arrays import Array, Mask

WIDE = 2.0  # a time's logarithm is known to about this, even where the log says nothing of it
ALIKE, TAILS = 0.5, 3  # of the prior on the lags' logarithms: its scale and degrees of freedom
SMALL = 1e-5  # a change of a time, for finite differences


@dataclass(frozen=True, eq=False)
class Structure:
    """The shapes of an output's responses, and its noise model."""

    shapes: Mapping[int, Shape] = field(default_factory=dict)  # by input
    error_size: float = 0.0  # against which a segment's unknown start is weighed
    drift: Drift | None = None

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """The order of the shapes counts, since it is the order of the gains."""
        return *self.shapes.items(), self.error_size, self.drift

    @cached_property
    def ramps(self) -> Mask:
        """Which of all the responses' poles are integrators."""
        return np.array([each for shape in self.shapes.values() for each in shape.ramps], bool)

    @property
    def priors(self) -> Array:
        """For each time and then each gain, one over how far it may be off if no log shows it."""
        shapes = self.shapes.values()
        widths = [w for s in shapes for w in (max(1, s.slowness), *[WIDE] * len(s.logarithms))]
        return np.append(1 / np.array(widths), np.zeros(sum(shape.gains for shape in shapes)))

    @property
    def unlikeness(self) -> Array:
        """How far apart the responses' lags are. Its squares add up to -2 log of their prior.

        An output's responses pass through the same vessel or wall, so their lags are mostly alike.
        The prior is Student's, whose long tails let a log show that one of them is not.
        """
        lags = np.log([shape.lag for shape in self.shapes.values()])
        apart = (lags - lags.sum() / max(1, len(lags))) / ALIKE
        return np.asarray(np.sign(apart) * np.sqrt((TAILS + 1) * np.log1p(apart**2 / TAILS)))

    def unlikeness_slopes(self, sources: Sequence[int]) -> Array:
        """A column for each of the times of these inputs."""
        numbers = self.numbers(sources)
        return slopes(lambda moved: self.with_numbers(sources, moved).unlikeness, numbers, SMALL)

    def with_shape(self, source: int, shape: Shape | None) -> "Structure":
        shapes = {key: each for key, each in {**self.shapes, source: shape}.items() if each}
        return replace(self, shapes=shapes)

    def numbers(self, sources: Sequence[int]) -> Array:
        return np.array([number for each in sources for number in self.shapes[each].numbers])

    def with_numbers(self, sources: Sequence[int], numbers: Array) -> "Structure":
        shapes = dict(self.shapes)
        for source in sources:
            count = len(shapes[source].numbers)
            shapes[source] = shapes[source].with_numbers(numbers[:count])
            numbers = numbers[count:]
        return Structure(shapes, self.error_size, self.drift)

    def by_input(self, gains: Array) -> dict[int, Array]:
        ends = np.cumsum([shape.gains for shape in self.shapes.values()], dtype=int)
        return dict(zip(self.shapes, np.split(gains, ends), strict=False))
