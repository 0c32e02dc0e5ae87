"""The description of the true network, and the interface of anything that can be controlled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import Cost, InputLimits, SoftLimits


class Plant(Protocol):
    """All vectors list the agents' signals end to end. A missing measurement is NaN."""

    step: int  # which the schedules go by

    def reset(self, episode: int) -> None: ...

    def measure(self) -> tuple[Array, Array]:
        """The states, and the disturbances with one row for each stage of the horizon."""

    def apply(self, inputs: Array) -> None:
        """Hold these inputs for one step."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """Known disturbances: `values[i]` holds from `steps[i]` on. The first step is 0."""

    steps: Indices
    values: Array
    repeat: int | None = None
    forecast: bool = False

    def at(self, steps: Indices) -> Array:
        within = steps % self.repeat if self.repeat else steps
        return self.values[self.steps.searchsorted(within, side="right") - 1]

    def windows(self, steps: Indices, stages: int) -> Array:
        """What the agent is told at each of these steps."""
        return self.at(steps[:, None] + self.forecast * np.arange(stages))


@dataclass(frozen=True)
class Subsystem:
    """The truth about one agent's system. All rows are on the stage vector of `layout`."""

    name: str
    layout: Layout
    dynamics: Mapping[int, Array]  # from each of these steps on; the first is 0
    initial: Array
    noise: tuple[Array, Array]  # the range of what is added to (next state, disturbance)
    schedule: Schedule
    cost: Cost  # charges its stage cost
    flows: Array  # charges Σ |flows @ z|
    soft: SoftLimits
    inputs: InputLimits


@dataclass(frozen=True)
class World:
    parts: Sequence[Subsystem]
    horizon: int
    hold: float | None  # the sampling time, if the dynamics are continuous
    common_noise: bool = False
    disturbance_lead: int = 0

    @cached_property
    def states(self) -> list[slice]:
        return _slices([part.layout.states for part in self.parts])

    @cached_property
    def inputs(self) -> list[slice]:
        return _slices([part.layout.inputs for part in self.parts])

    @cached_property
    def disturbances(self) -> list[slice]:
        return _slices([part.layout.disturbances for part in self.parts])

    @cached_property
    def input_limits(self) -> InputLimits:
        each = ([getattr(part.inputs, f.name) for part in self.parts] for f in fields(InputLimits))
        return InputLimits(*map(np.concatenate, each))

    @cached_property
    def stage_vectors(self) -> Indices:
        """Every agent's stage vector end to end, as positions in (states, inputs, d, 1)."""
        states, inputs = self.states[-1].stop, self.inputs[-1].stop
        index = {part.name: i for i, part in enumerate(self.parts)}
        one = states + inputs + self.disturbances[-1].stop
        positions: list[int] = []
        for part, d in zip(self.parts, self.disturbances, strict=True):
            for x in (self.states[index[name]] for name in (part.name, *part.layout.sources)):
                positions += range(x.start, x.stop)
            for u in (self.inputs[index[name]] for name in (*part.layout.input_sources, part.name)):
                positions += range(states + u.start, states + u.stop)
            positions += [*range(states + inputs + d.start, states + inputs + d.stop), one]
        return np.array(positions)

    def known_disturbances(self, step: int) -> Array:
        return np.asarray(self.windows(step, 1)[0])

    def windows(self, first: int, count: int) -> Array:
        """The known disturbances by stage, for each of some steps."""
        steps = np.arange(first, first + count)
        windows = np.empty((count, self.horizon + 1, self.disturbances[-1].stop))
        for part, place in zip(self.parts, self.disturbances, strict=True):
            if part.layout.disturbances:
                windows[..., place] = part.schedule.windows(steps, self.horizon + 1)
        return windows


def stacked(blocks: Sequence[Array]) -> Any:
    """One block of rows for each agent, as a sparse matrix on the stage vectors end to end."""
    matrix = sparse.block_diag(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
