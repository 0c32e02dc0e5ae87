"""Where an agent's signals stand in its stage vector, with those that are late or scheduled."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import floor
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.plant.world import Schedule, Timed
from meshmpc.scenario.signals import Signals
from meshmpc.scenario.varying import finite_schedule

LONGEST_DELAY = 10_000  # steps


class Source(NamedTuple):
    """An input of any agent, or an own disturbance."""

    agent: str
    kind: str
    number: int


Delay = tuple[Source, float]  # in steps


def in_steps(dead_time: float, dt: float | None, place: str) -> float:
    steps = round(dead_time / (dt or 1), 9)
    if not 0 <= steps <= LONGEST_DELAY:
        cause = (
            "must not be negative" if steps < 0 else f"is past the limit of {LONGEST_DELAY:,} steps"
        )
        raise InputError(place, f"{cause}, but is {dead_time:g}" if steps < 0 else cause)
    return steps


class Columns:
    """A dead time is no state. It is a column that repeats an earlier stage's entry.

    One that is not a whole number of steps has two, as the signal changes within the step.
    """

    def __init__(
        self,
        own: Signals,
        plain: Layout,
        values: Mapping[str, Timed],
        delays: Iterable[Delay],
        biases: int,
    ) -> None:
        self.own, self.values, self.layout = own, values, plain
        varying = {key: value for key, value in values.items() if isinstance(value, Schedule)}
        self.profiles = [*map(finite_schedule, varying.values())]
        widths = [schedule.values.shape[1] for schedule in self.profiles]
        self.profile_at = dict(zip(varying, np.cumsum([0, *widths]).tolist(), strict=False))
        lags: list[tuple[int, int]] = []
        self._lag_at: dict[Delay, int] = {}
        for source, steps in dict.fromkeys(delays):
            if steps:
                self._lag_at[source, steps] = len(lags)
                lags += [
                    (self.of(source), whole) for whole in range(floor(steps), -floor(-steps) + 1)
                ]
        self.layout = replace(plain, profiles=sum(widths), biases=biases, lags=tuple(lags))

    @property
    def splits(self) -> tuple[tuple[int, float], ...]:
        """As in `Dynamics`."""
        return tuple((self.of(*delay), delay[1] % 1) for delay in self._lag_at if delay[1] % 1)

    def of(self, source: Source, steps: float = 0) -> int:
        layout = self.layout
        if steps:
            return int(layout.lagged.start + self._lag_at[source, steps])
        if source.agent != self.own.agent:
            return int(layout.neighbour_inputs[source.agent].start + source.number)
        return int((layout.u if source.kind == "inputs" else layout.d).start + source.number)

    def rows(self, key: str) -> Array:
        """The rows on z that give a set-point, a limit or a price."""
        value = self.values[key]
        if isinstance(value, Schedule):
            start = self.layout.s.start + self.profile_at[key]
            return np.eye(value.values.shape[1], self.layout.size, start)
        return np.column_stack([np.zeros((len(value), self.layout.size - 1)), value])

    def origin(self, everyone: Mapping[str, Signals]) -> Array:
        """z at the operating points, but with a closing zero."""
        layout, own, z = self.layout, self.own.origin, np.zeros(self.layout.size)
        z[layout.x], z[layout.u], z[layout.d] = own["states"], own["inputs"], own["disturbances"]
        for kind, places in (("states", layout.neighbours), ("inputs", layout.neighbour_inputs)):
            for name, place in places.items():
                z[place] = everyone[name].origin[kind]
        z[layout.lagged] = [z[source] for source, _ in layout.lags]
        return z
