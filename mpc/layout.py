"""The stage vector, in which all of an agent's dynamics, costs and limits are written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Indices


@dataclass(frozen=True)
class Layout:
    """Positions in ``z = (x, each x_j, each Δx_j, each u_j, u, d, 1)``, where j is a neighbour.

    The closing 1 makes every affine function of a stage a row times z, and every quadratic one
    ``z' W z``. `sources` and `input_sources` name the neighbours whose states and inputs the agent
    depends on, with their sizes. ``Δx_j(k) = x_j(k+1) - x_j(k)`` is there only with a `ramp` hold.
    """

    states: int
    sources: Mapping[str, int]
    inputs: int
    disturbances: int = 0
    input_sources: Mapping[str, int] = field(default_factory=dict)
    ramp: bool = False

    @cached_property
    def size(self) -> int:
        return int(self.d.stop) + 1

    @cached_property
    def x(self) -> slice:
        return slice(0, self.states)

    @cached_property
    def neighbours(self) -> dict[str, slice]:
        return _end_to_end(self.sources, self.states)

    @cached_property
    def copied_states(self) -> slice:
        """Those of all neighbours."""
        return slice(self.states, self.states + sum(self.sources.values()))

    @cached_property
    def changes(self) -> dict[str, slice]:
        return _end_to_end(self.sources, self.copied_states.stop) if self.ramp else {}

    @cached_property
    def neighbour_inputs(self) -> dict[str, slice]:
        return _end_to_end(self.input_sources, self.all_inputs.start)

    @cached_property
    def all_inputs(self) -> slice:
        """The neighbours' inputs, and then the agent's own."""
        start = self.states + (1 + self.ramp) * sum(self.sources.values())
        return slice(start, start + sum(self.input_sources.values()) + self.inputs)

    @cached_property
    def u(self) -> slice:
        return slice(self.all_inputs.stop - self.inputs, self.all_inputs.stop)

    @cached_property
    def d(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.disturbances)

    @cached_property
    def own(self) -> list[int]:
        """The positions of the own state and input."""
        return [*range(self.states), *range(self.u.start, self.u.stop)]

    @cached_property
    def ramps(self) -> tuple[Indices, Indices]:
        """The positions of the states that move along a ramp, and of their changes."""
        count = self.ramp * sum(self.sources.values())
        return self.states + np.arange(count), self.states + count + np.arange(count)

    @cached_property
    def depends_on(self) -> list[str]:
        return sorted({*self.sources, *self.input_sources})


def _end_to_end(sizes: Mapping[str, int], start: int) -> dict[str, slice]:
    places = {}
    for name, size in sizes.items():
        places[name] = slice(start, start + size)
        start += size
    return places
