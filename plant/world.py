"""The description of the true network, and the interface of anything that can be controlled."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.mpc.rows.stage import StageRows
from meshmpc.mpc.schedules import Schedule
from meshmpc.mpc.switching.rules import Switching

# What the plant's side may have to do: scale an input down, or break its rate limit or least time.
OVERRIDES = ("shared_limit", "rate_limit", "least_time")
ValueName = tuple[str, str]  # an agent or a meter of the network, and a name such as grid.buy
FOREIGN = -1  # the position of a signal of another owner, which the plant's side does not have
_ANY = np.array([[-np.inf], [np.inf]])


class Plant(Protocol):
    """All vectors list the agents' signals end to end. A missing measurement is NaN."""

    step: int  # which the schedules go by

    def reset(self, episode: int) -> None: ...

    def measure(self) -> tuple[Array, Array]:
        """The readings, and the disturbances with one row for each stage of the horizon."""

    def apply(self, inputs: Array) -> None:
        """Hold these inputs for one step."""

    def close(self) -> None: ...


class Charging:
    """A plant that says itself what a step cost. The scenario's terms then only find violations."""

    costs: Array  # of the last step, by agent. NaN if not known


@dataclass(frozen=True)
class Equations:
    """A formula for each state or output, in parameters and the signals at `positions` of z."""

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
    output_equations: Equations | None = None  # in place of `outputs`


@dataclass(frozen=True)
class Truth:
    """How one agent's system really moves. Only the simulator is given this."""

    eras: Mapping[int, Era]  # from each of these steps on; the first is 0
    initial: Array
    noise: Array  # on (next state, disturbance): a uniform one's two ends, and a normal one's size
    sensor_noise: Array


class ValueColumn(NamedTuple):
    """A value that can be told by name. Columns are among its agent's (d, s)."""

    column: int
    least: float = -np.inf
    most: float = np.inf
    not_below: int | None = None
    not_above: int | None = None
    is_overridden: bool = False  # by an operator, so what is told is not used


class NamedColumn(NamedTuple):
    """Where a value that can be told stands in the whole network."""

    agent: int
    column: int  # of what `World.scheduled` gives
    value: ValueColumn


@dataclass(frozen=True)
class Subsystem:
    """What the plant's side knows of one agent's system: its signals, limits and charge.

    The stage vector of `layout` has the true outputs where an agent's has its biases.
    """

    name: str
    layout: Layout
    inputs: InputLimits
    schedule: Schedule  # of its disturbances
    valid_readings: Array  # the lowest and the highest of each
    valid_disturbances: Array
    rows: StageRows | None = None  # what is charged and enforced
    named: Mapping[ValueName, ValueColumn] = field(default_factory=dict)
    # The neighbours whose applied inputs its agent is told, and how many each has.
    told_of: Mapping[str, int] = field(default_factory=dict)
    hidden: bool = False  # its states only stand for responses

    def outline(self) -> "Subsystem":
        """All that another site is told of it: its name, and how many signals it has."""
        own, far = self.layout, np.full(self.layout.inputs, np.inf)
        return Subsystem(
            self.name,
            Layout(own.states, {}, own.inputs, own.disturbances, biases=own.biases),
            InputLimits(-far, far, -far, far, *np.zeros((2, own.inputs))),
            Schedule.constant(np.zeros(own.disturbances)),
            np.tile(_ANY, self.valid_readings.shape[1]),
            np.tile(_ANY, own.disturbances),
        )


@dataclass(frozen=True)
class World:
    """The network from the plant's side. The simulator has all of it, and a site its own part."""

    parts: Sequence[Subsystem]
    truths: Sequence[Truth]
    horizon: int
    hold: float | None  # the sampling time, if the dynamics are continuous
    common_noise: bool = False
    disturbance_lead: int = 0
    tolerance: float = 0  # the share of its range by which an input may be changed without a word
    nesting: int = 1  # how many agents' meters a sum may pass through
    has_peers: bool = False  # it is one owner's, and what rests on a peer's signal is not charged

    def of_site(self, agents: Collection[int]) -> "World":
        """For the equipment of these agents: no true model, and nothing of any other agent's."""
        own = {*agents}
        parts = [part if i in own else part.outline() for i, part in enumerate(self.parts)]
        return replace(self, parts=parts, truths=())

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
        parts, starts = [part.inputs for part in self.parts], [each.start for each in self.inputs]
        names = [each.name for each in fields(InputLimits) if each.name != "switching"]
        numbers = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
        rules = Switching.joined([each.switching for each in parts], starts)
        return InputLimits(**numbers, switching=rules)

    @cached_property
    def told_inputs(self) -> list[Indices]:
        """For each agent, the positions of the applied inputs that it is told."""
        return [self._found(self.inputs, {**part.told_of, part.name: 0}) for part in self.parts]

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
    def named(self) -> dict[ValueName, NamedColumn]:
        """The values that can be told as it runs."""
        return {
            name: NamedColumn(agent, int(self.told_columns[agent][value.column]), value)
            for agent, part in enumerate(self.parts)
            for name, value in part.named.items()
        }

    @cached_property
    def accounts(self) -> list[tuple[str, str]]:
        """Each meter's title with each of its entries: its reading, its bill, and any others."""
        return [key for part in self.parts if part.rows for key in part.rows.accounts]

    def as_truth(self, readings: Array) -> Array:
        """All states and then all outputs, with NaN for those that are not among the readings."""
        truth = np.full(self.states[-1].stop + self.outputs[-1].stop, np.nan)
        truth[self.measured] = readings
        return truth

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

    def positions(self, index: int) -> Indices:
        """Of an agent's stage vector up to its disturbances, in (all states, inputs and d)."""
        part, states, inputs = self.parts[index], self.states[-1].stop, self.inputs[-1].stop
        x = self._found(self.states, {part.name: 0, **part.layout.sources})
        u = self._found(self.inputs, {**part.layout.input_sources, part.name: 0}, states)
        return np.concatenate([x, u, states + inputs + np.r_[self.disturbances[index]]])

    def scheduled(self, disturbances: Array, step: int) -> Array:
        """By stage: these disturbances, and then all set-points, limits and prices that vary."""
        now = np.array([step])
        profiles = [each.windows(now, len(disturbances))[0] for each in self._profiles]
        return np.hstack([disturbances, *profiles]) if profiles else disturbances

    @cached_property
    def _profiles(self) -> list[Schedule]:
        return [each for part in self.parts if part.rows for each in part.rows.profiles]

    @cached_property
    def _index(self) -> dict[str, int]:
        return {part.name: index for index, part in enumerate(self.parts)}

    def _found(self, places: list[slice], agents: Mapping[str, int], offset: int = 0) -> Indices:
        """`agents` has how many signals each has, which counts only for another owner's."""
        return np.concatenate(
            [
                offset + np.r_[places[self._index[name]]]
                if name in self._index
                else np.full(count, FOREIGN)
                for name, count in agents.items()
            ]
        )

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
