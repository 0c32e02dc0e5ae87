"""The description of the true network, and the interface of anything that can be controlled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import Cost, InputLimits, SharedLimits, SoftLimits

# What the plant's side may have to do: scale an input down, or break its rate limit.
OVERRIDES = ("shared_limit", "rate_limit")


class Plant(Protocol):
    """All vectors list the agents' signals end to end. A missing measurement is NaN."""

    step: int  # which the schedules go by

    def reset(self, episode: int) -> None: ...

    def measure(self) -> tuple[Array, Array]:
        """The readings, and the disturbances with one row for each stage of the horizon."""

    def apply(self, inputs: Array) -> None:
        """Hold these inputs for one step."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """`values[i]` holds from `steps[i]` on. The first step is 0."""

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


Timed = Array | Schedule


def at_step(value: Timed, step: int) -> Array:
    return value.at(np.array([step]))[0] if isinstance(value, Schedule) else value


@dataclass(frozen=True)
class InputSum:
    """Hard limits on some rows times all inputs: a shared limit, or input limits that vary."""

    holder: str  # the agent that plans for them
    key: str  # their place in the file
    rows: Array
    lower: Timed
    upper: Timed


@dataclass(frozen=True)
class Equations:
    """A formula for each state, in the signals at `positions` of z and in some parameters."""

    formulas: Sequence[Expression]
    positions: Mapping[str, int]
    parameters: Mapping[str, float]
    place: str

    def values(self, z: Array) -> list[float]:
        signals = z.tolist()
        quantities = {
            **self.parameters,
            **{name: signals[at] for name, at in self.positions.items()},
        }
        try:
            return [formula.value(quantities) for formula in self.formulas]
        except ExpressionError as error:
            values = ", ".join(f"{name} = {quantities[name]:.4g}" for name in self.positions)
            raise ExpressionError(f"{self.place}: {error} at {values}") from None


@dataclass(frozen=True)
class Era:
    """How a subsystem behaves between two of its changes."""

    dynamics: Dynamics
    outputs: Array  # no rows if the agent speaks of states alone
    equations: Equations | None  # in place of the dynamics' matrix


@dataclass(frozen=True)
class Subsystem:
    """The truth about one agent's system. All rows are on the stage vector of `layout`.

    That has the true outputs where an agent's has its biases.
    """

    name: str
    layout: Layout
    eras: Mapping[int, Era]  # from each of these steps on; the first is 0
    initial: Array
    noise: Array  # on (next state, disturbance): a uniform one's two ends, and a normal one's size
    sensor_noise: Array
    schedule: Schedule
    profiles: Sequence[Schedule]  # the set-points, limits and prices that vary
    cost: Cost  # charges its stage cost
    flows: Array  # charges Σ |flows @ z|
    soft: SoftLimits
    inputs: InputLimits
    told_of: tuple[str, ...]  # the neighbours whose applied inputs its agent is told
    hidden: bool  # its states only stand for responses
    valid_readings: Array  # the lowest and the highest of each
    valid_disturbances: Array
    prices_at: int | None = None  # among the columns of its profiles, if its prices vary


@dataclass(frozen=True)
class World:
    parts: Sequence[Subsystem]
    horizon: int
    hold: float | None  # the sampling time, if the dynamics are continuous
    sums: Sequence[InputSum]
    common_noise: bool = False
    disturbance_lead: int = 0
    tolerance: float = 0  # the share of its range by which an input may be changed without a word

    @cached_property
    def states(self) -> list[slice]:
        return end_to_end([part.layout.states for part in self.parts])

    @cached_property
    def outputs(self) -> list[slice]:
        return end_to_end([part.layout.biases for part in self.parts])

    @cached_property
    def readings(self) -> list[slice]:
        """What the sensors give: an agent's outputs if it has any, and else its states."""
        return end_to_end([part.layout.biases or part.layout.states for part in self.parts])

    @cached_property
    def inputs(self) -> list[slice]:
        return end_to_end([part.layout.inputs for part in self.parts])

    @cached_property
    def disturbances(self) -> list[slice]:
        return end_to_end([part.layout.disturbances for part in self.parts])

    @cached_property
    def measured(self) -> Indices:
        """The positions of the readings in (all states, all outputs)."""
        after, pairs = self.states[-1].stop, zip(self.states, self.outputs, strict=True)
        return np.concatenate(
            [after + np.r_[y] if y.stop > y.start else np.r_[x] for x, y in pairs]
        )

    @cached_property
    def shown(self) -> Indices:
        """The positions of the states that the user wrote."""
        return np.flatnonzero(
            np.concatenate([[not part.hidden] * part.layout.states for part in self.parts])
        )

    @cached_property
    def input_limits(self) -> InputLimits:
        each = ([getattr(part.inputs, f.name) for part in self.parts] for f in fields(InputLimits))
        return InputLimits(*map(np.concatenate, each))

    @cached_property
    def told_inputs(self) -> list[Indices]:
        """For each agent, the positions of the applied inputs that it is told."""
        return [self._inputs_of((*part.told_of, part.name)) for part in self.parts]

    @cached_property
    def told_columns(self) -> list[Indices]:
        """For each agent, its columns of what `scheduled` gives."""
        profiles = end_to_end([part.layout.profiles for part in self.parts])
        after = self.disturbances[-1].stop
        return [
            np.append(np.r_[d], after + np.r_[s])
            for d, s in zip(self.disturbances, profiles, strict=True)
        ]

    @cached_property
    def price_columns(self) -> dict[int, int]:
        """For each input whose price varies, its column of what `scheduled` gives."""
        return {
            place.start + number: int(columns[part.layout.disturbances + part.prices_at + number])
            for part, place, columns in zip(self.parts, self.inputs, self.told_columns, strict=True)
            if part.prices_at is not None
            for number in range(part.layout.inputs)
        }

    def validated(self, readings: Array, disturbances: Array) -> tuple[Array, Array]:
        """What `Plant.measure` gave, with NaN for each measurement that is outside its range."""
        lowest, highest = self._valid
        measured = np.concatenate([readings, disturbances[0]])
        outside = (measured < lowest) | (measured > highest)
        if not outside.any():
            return readings, disturbances
        sensors, loads = np.split(outside, [len(readings)])
        return np.where(sensors, np.nan, readings), np.where(loads, np.nan, disturbances)

    @cached_property
    def _valid(self) -> Array:
        readings = [part.valid_readings for part in self.parts]
        return np.hstack(readings + [part.valid_disturbances for part in self.parts])

    def shared(self, step: int) -> SharedLimits:
        """The `sums` as they stand at a step. There must be some."""
        parts = [
            (each.rows, at_step(each.lower, step), at_step(each.upper, step)) for each in self.sums
        ]
        return SharedLimits(*map(np.concatenate, zip(*parts, strict=True)))

    def allowed(self, inputs: Array, previous: Array, step: int) -> Array:
        """What may be applied. Shared limits hold here, whatever the agents have agreed on."""
        inputs = self.input_limits.clip(inputs, previous)
        return self.shared(step).keep(inputs, self.input_limits.safe) if self.sums else inputs

    def overrides(self, wanted: Array, applied: Array, previous: Array) -> Mask:
        """For each agent, whether each of `OVERRIDES` holds for any of its inputs."""
        limits = self.input_limits
        if not (self.sums or limits.rated):
            return np.zeros((len(self.parts), len(OVERRIDES)), bool)
        sizes = np.where(np.isfinite(limits.ranges), limits.ranges, np.abs(wanted - limits.safe))
        scaled = np.abs(applied - limits.clip(wanted, previous))
        move = applied - previous
        too_fast = np.maximum(move - limits.rate_upper, limits.rate_lower - move)
        found = self.tolerance * sizes[:, None] < np.array([scaled, too_fast]).T
        return np.array([found[place].any(axis=0) for place in self.inputs])

    def positions(self, index: int) -> Indices:
        """Of an agent's stage vector up to its disturbances, in (all states, inputs and d)."""
        part, states, inputs = self.parts[index], self.states[-1].stop, self.inputs[-1].stop
        x = [np.r_[self.states[self._index[name]]] for name in (part.name, *part.layout.sources)]
        u = self._inputs_of((*part.layout.input_sources, part.name))
        return np.concatenate([*x, states + u, states + inputs + np.r_[self.disturbances[index]]])

    def scheduled(self, disturbances: Array, step: int) -> Array:
        """By stage: these disturbances, and then all set-points, limits and prices that vary."""
        now = np.array([step])
        profiles = [each.windows(now, self.horizon + 1)[0] for each in self._profiles]
        return np.hstack([disturbances, *profiles]) if profiles else disturbances

    @cached_property
    def _profiles(self) -> list[Schedule]:
        return [each for part in self.parts for each in part.profiles]

    @cached_property
    def _index(self) -> dict[str, int]:
        return {part.name: index for index, part in enumerate(self.parts)}

    def _inputs_of(self, names: Sequence[str]) -> Indices:
        return np.concatenate([np.r_[self.inputs[self._index[name]]] for name in names])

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


def end_to_end(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
