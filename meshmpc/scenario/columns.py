"""Where an agent's signals stand in its stage vector, with those that are late or scheduled."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import floor
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.scenario.affine import ONE, Affine
from meshmpc.scenario.nonlinear import REMAINDER
from meshmpc.scenario.scope import PREVIOUS_INPUT, PREVIOUS_VARIABLE, VALUE, VARIABLE, Scope
from meshmpc.scenario.signals import Signals, Source
from meshmpc.scenario.varying import finite_schedule

LONGEST_DELAY = 10_000  # steps
# The order of the values in z, which checkpoints rely on. Any others follow.
STORED_ORDER = (
    "cost.setpoint",
    "cost.price",
    *(f"limits.{kind}" for kind in ("state", "input", "output", "coupled")),
    "",
)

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
    """The stage vector that some terms and a model need.

    A dead time is no state. It is a column that repeats an earlier stage's entry. One that is not a
    whole number of steps has two, as the signal changes within the step.
    """

    def __init__(
        self, terms: Scope, in_model: Iterable[Source], delays: list[Delay], biases: int, ramp: bool
    ) -> None:
        self.own, sources = terms.own, dict.fromkeys([*in_model, *terms.sources()])
        self.layout = _plain_layout(terms, sources, ramp)
        keys = sorted(
            terms.columns, key=lambda key: [*map(key.startswith, STORED_ORDER)].index(True)
        )
        self.profiles = [finite_schedule(terms.columns[key]) for key in keys]
        widths = [schedule.values.shape[1] for schedule in self.profiles]
        self.profile_at = dict(zip(keys, np.cumsum([0, *widths]).tolist(), strict=False))
        moved = sorted(source for source in sources if source.kind == PREVIOUS_INPUT)
        lags: list[tuple[int, int]] = []
        self._lag_at: dict[Delay, int] = {}
        for source, steps in dict.fromkeys([*delays, *map(_one_step_late, moved)]):
            if steps:
                self._lag_at[source, steps] = len(lags)
                lags += [
                    (self.of(source), whole) for whole in range(floor(steps), -floor(-steps) + 1)
                ]
        sizes: dict[str, Any] = {"profiles": sum(widths), "biases": biases, "lags": tuple(lags)}
        self.layout = replace(self.layout, **sizes)

    @property
    def splits(self) -> tuple[tuple[int, float], ...]:
        """As in `Dynamics`."""
        return tuple((self.of(*delay), delay[1] % 1) for delay in self._lag_at if delay[1] % 1)

    def of(self, source: Source, steps: float = 0) -> int:
        layout, (agent, kind, number) = self.layout, source
        if steps:
            return int(layout.lagged.start + self._lag_at[source, steps])
        if source == ONE:
            return layout.size - 1
        if kind == REMAINDER:
            return int(layout.g.start + number)
        if kind == VALUE:
            return int(layout.s.start + self.profile_at[agent] + number)
        if kind == PREVIOUS_INPUT:
            return self.of(*_one_step_late(source))
        if agent == self.own.agent:
            return int(getattr(layout, _BLOCKS[kind]).start + number)
        if kind == "meters":
            number = layout.meter_sources[agent].index(number)
        return int(getattr(layout, _NEIGHBOURS_BLOCKS[kind])[agent].start + number)

    def rows(self, signals: Iterable[Affine], outputs: Array) -> Any:
        """One row on z for each, of numbers and expressions. `outputs` are rows on z too."""
        signals = list(signals)
        rows = np.zeros((len(signals), self.layout.size), object)
        for row, signal in zip(rows, signals, strict=True):
            for source, coefficient in signal.coefficients.items():
                if source.kind == "outputs":
                    row += outputs[source.number].astype(object) * coefficient
                else:
                    row[self.of(source)] += coefficient
        return rows

    def origin(self, everyone: Mapping[str, Signals], typical: bool = False) -> Array:
        """z at the operating points, or else at the `typical` values, but with a closing zero."""

        def values(ports: Signals) -> Mapping[str, Array]:
            return ports.typical() if typical else ports.origin

        layout, own, z = self.layout, values(self.own), np.zeros(self.layout.size)
        z[layout.x], z[layout.u], z[layout.d] = own["states"], own["inputs"], own["disturbances"]
        for kind, places in (("states", layout.neighbours), ("inputs", layout.neighbour_inputs)):
            for name, place in places.items():
                z[place] = values(everyone[name])[kind]
        z[layout.lagged] = [z[source] for source, _ in layout.lags]
        return z


_BLOCKS = {
    "states": "x",
    "inputs": "u",
    "disturbances": "d",
    VARIABLE: "v",
    PREVIOUS_VARIABLE: "v_before",
}
_NEIGHBOURS_BLOCKS = {
    "states": "neighbours",
    "inputs": "neighbour_inputs",
    "meters": "neighbour_meters",
}


def _one_step_late(source: Source) -> Delay:
    return source._replace(kind="inputs"), 1.0


def _plain_layout(terms: Scope, sources: Iterable[Source], ramp: bool) -> Layout:
    own = terms.own
    theirs = sorted(s for s in sources if s.kind in _NEIGHBOURS_BLOCKS and s.agent != own.agent)
    states, inputs = (
        {s.agent: len(terms.everyone[s.agent].of(kind)) for s in theirs if s.kind == kind}
        for kind in ("states", "inputs")
    )
    meters: dict[str, tuple[int, ...]] = {}
    for source in theirs:
        if source.kind == "meters":
            meters[source.agent] = (*meters.get(source.agent, ()), source.number)
    return Layout(
        len(own.states),
        states,
        len(own.inputs),
        len(own.disturbances),
        inputs,
        ramp,
        meter_sources=meters,
        meters=len(terms.meters),
        variables=len(terms.maxima),
        remainders=len(terms.curves.found),
    )
