"""The stage vector, in which all of an agent's dynamics, costs and limits are written."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Layout:
    """Positions in ``z = (own state, neighbours' states, input, known disturbance, 1)``.

    The closing 1 makes every affine function of a stage a row times z, and every quadratic one
    ``z' W z``. `sources` gives the state size of each neighbour that this agent depends on.
    """

    states: int
    sources: Mapping[str, int]
    inputs: int
    disturbances: int = 0

    @cached_property
    def size(self) -> int:
        return int(self.d.stop) + 1

    @cached_property
    def x(self) -> slice:
        return slice(0, self.states)

    @cached_property
    def neighbours(self) -> dict[str, slice]:
        places, start = {}, self.states
        for name, size in self.sources.items():
            places[name] = slice(start, start + size)
            start += size
        return places

    @cached_property
    def u(self) -> slice:
        start = self.states + sum(self.sources.values())
        return slice(start, start + self.inputs)

    @cached_property
    def d(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.disturbances)

    @cached_property
    def own(self) -> list[int]:
        """The positions of the own state and input."""
        return [*range(self.states), *range(self.u.start, self.u.stop)]
