"""The stage vector, in which all of an agent's dynamics, costs and limits are written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices


@dataclass(frozen=True)
class Layout:
    """Positions in ``z = (x, x_j, Δx_j, u_j, u, d, s, w, lags, m_j, m, v, v⁻, g, 1)``.

    j stands for each neighbour. The closing 1 makes every affine function of a stage a row times z.
    `sources` and `input_sources` name the neighbours whose states and inputs the agent
    depends on, with their sizes. ``Δx_j(k) = x_j(k+1) - x_j(k)`` is there only with a `ramp` hold.
    s has the set-points, limits and prices that vary in time, and w the estimated biases. Each of
    `lags` repeats the input or disturbance at some position, from so many steps before. m has
    the meters, and `meter_sources` says which of each neighbour's are in m_j. v has the extra
    variables of the agent's terms, and v⁻ their values at the step before. g has the remainders
    of its formulas that are not affine.
    """

    states: int
    sources: Mapping[str, int]
    inputs: int
    disturbances: int = 0
    input_sources: Mapping[str, int] = field(default_factory=dict)
    ramp: bool = False
    profiles: int = 0
    biases: int = 0
    lags: tuple[tuple[int, int], ...] = ()
    meter_sources: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    meters: int = 0
    variables: int = 0
    remainders: int = 0

    @cached_property
    def size(self) -> int:
        return int(self.g.stop) + 1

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
    def s(self) -> slice:
        return slice(self.d.stop, self.d.stop + self.profiles)

    @cached_property
    def scheduled(self) -> slice:
        """What the agent is told for every stage."""
        return slice(self.d.start, self.s.stop)

    @cached_property
    def bias(self) -> slice:
        return slice(self.s.stop, self.s.stop + self.biases)

    @cached_property
    def lagged(self) -> slice:
        return slice(self.bias.stop, self.bias.stop + len(self.lags))

    @cached_property
    def neighbour_meters(self) -> dict[str, slice]:
        sizes = {name: len(numbers) for name, numbers in self.meter_sources.items()}
        return _end_to_end(sizes, self.lagged.stop)

    @cached_property
    def copied_meters(self) -> slice:
        """Those of all neighbours."""
        count = sum(map(len, self.meter_sources.values()))
        return slice(self.lagged.stop, self.lagged.stop + count)

    @cached_property
    def m(self) -> slice:
        return slice(self.copied_meters.stop, self.copied_meters.stop + self.meters)

    @cached_property
    def v(self) -> slice:
        return slice(self.m.stop, self.m.stop + self.variables)

    @cached_property
    def v_before(self) -> slice:
        return slice(self.v.stop, self.v.stop + self.variables)

    @cached_property
    def g(self) -> slice:
        return slice(self.v_before.stop, self.v_before.stop + self.remainders)

    @cached_property
    def decided(self) -> Indices:
        """What is known of a step only once it has been taken: inputs, meters and variables."""
        return np.asarray(np.r_[self.all_inputs, self.copied_meters.start : self.v.stop])

    @cached_property
    def copies(self) -> Indices:
        """The positions of the neighbours' states, inputs and meters."""
        inputs = slice(self.all_inputs.start, self.u.start)
        return np.asarray(np.r_[self.copied_states, inputs, self.copied_meters])

    @cached_property
    def longest_lag(self) -> int:
        return max((steps for _, steps in self.lags), default=0)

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
        return sorted({*self.sources, *self.input_sources, *self.meter_sources})

    def found_in(self, other: "Layout") -> Indices:
        """For each position up to the disturbances, that of the same signal in another, or -1."""
        found = np.full(self.d.stop, -1)
        pairs = [(self.x, other.x), (self.u, other.u), (self.d, other.d)]
        for kind in ("neighbours", "changes", "neighbour_inputs"):
            ours, theirs = getattr(self, kind), getattr(other, kind)
            pairs += [(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()]
        for here, there in pairs:
            if here.stop - here.start == there.stop - there.start:
                found[here] = np.r_[there]
        return found

    def folded(self, rows: Array) -> Array:
        """The same rows as if nothing were late, which is right for a plant at rest."""
        rows = rows.copy()
        for column, (source, _) in enumerate(self.lags, self.lagged.start):
            rows[:, source] += rows[:, column]
            rows[:, column] = 0
        return rows

    def fill_lags(self, stages: Array, past: Array) -> None:
        """Write the lags that reach back before stage 0. `past` has the newest step first."""
        for column, (source, steps) in enumerate(self.lags, self.lagged.start):
            stages[:steps, column] = past[:steps, source][::-1][: len(stages)]

    def completion(self, horizon: int) -> Any:
        """The sparse matrix that works out each Δx_j, lag and v⁻ in Z from Z's other entries."""
        entries = np.arange((horizon + 1) * self.size).reshape(horizon + 1, -1)
        eye, (ramped, changes) = sparse.eye(entries.size, format="csr"), self.ramps
        sums = [
            (
                entries[:-1, changes],
                eye[entries[1:, ramped].ravel()] - eye[entries[:-1, ramped].ravel()],
            )
        ]
        remembered = zip(np.r_[self.v_before], [(v, 1) for v in np.r_[self.v]], strict=True)
        for column, (source, steps) in [*enumerate(self.lags, self.lagged.start), *remembered]:
            later = entries[steps:, column]
            sums.append((later, eye[entries[: len(later), source]]))
        return sparse.csr_matrix(
            sum((eye[at.ravel()].T @ (rows - eye[at.ravel()]) for at, rows in sums), eye)
        )


def _end_to_end(sizes: Mapping[str, int], start: int) -> dict[str, slice]:
    places = {}
    for name, size in sizes.items():
        places[name] = slice(start, start + size)
        start += size
    return places
