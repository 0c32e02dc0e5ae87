"""A model given as step responses, written out as chains of first-order lags."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.columns import Columns, Delay, in_steps
from meshmpc.scenario.signals import Signals, Source
from meshmpc.scenario.validation import suggestion


class Path(NamedTuple):
    """One response, with its names looked up."""

    given: schema.Response
    place: str
    output: int
    delay: Delay

    @property
    def is_direct(self) -> bool:
        return not (self.given.order or self.given.integrating)


def paths_of(
    responses: Sequence[schema.Response],
    own: Signals,
    everyone: Mapping[str, Signals],
    dt: float | None,
    place: str,
) -> dict[tuple[int, Source], Path]:
    """By output and input."""
    outputs, paths = [signal.name for signal in own.outputs], {}
    for index, given in enumerate(responses):
        where = f"{place}.responses[{index}]"
        if given.output not in outputs:
            cause = f"{own.agent} has no output {given.output!r}" + suggestion(
                given.output, outputs
            )
            raise InputError(f"{where}.output", cause)
        output, source = (
            outputs.index(given.output),
            _source(given.input, own, everyone, f"{where}.input"),
        )
        if (output, source) in paths:
            raise InputError(where, f"is the second response of {given.output} to {given.input}")
        steps = in_steps(given.dead_time, dt, f"{where}.dead_time")
        path = Path(given, where, output, (source, steps))
        paths[output, source] = (
            path._replace(delay=(source, sampled(steps))) if path.is_direct else path
        )
    return paths


def sampled(steps: float) -> float:
    """The lag of a direct path. A sensor is read before the step's new input is applied."""
    return float(max(1, ceil(steps)))


def entries(
    paths: Sequence[Path], columns: Columns, physical: Mapping[str, float]
) -> tuple[Any, Array]:
    """The rows of dx/dt, as numbers and formulas, and those of the outputs, both in deviations.

    The integrating paths of an output share one integrator.
    """
    layout = columns.layout
    rates, outputs = (
        np.zeros((layout.states, layout.size), object),
        np.zeros((len(columns.own.outputs), layout.size)),
    )
    integrators = {
        o: i for i, o in enumerate(sorted({p.output for p in paths if p.given.integrating}))
    }
    state = len(integrators)
    for path in paths:
        given, column = path.given, columns.of(*path.delay)
        if given.denominator:  # in observer form, whose first state is the output
            (lead, *lower), own = given.denominator, slice(state, state + given.order)
            rates[own, own] = np.eye(given.order, k=1)
            rates[own, state] = np.divide(lower, -lead)
            rates[own.stop - len(given.numerator) : own.stop, column] = np.divide(
                given.numerator, lead
            )
            outputs[path.output, state], state = 1, own.stop
            continue
        gain: Any = _entry(given.gain, f"{path.place}.gain", {} if path.is_direct else physical)
        for lag in given.time_constants:
            where = f"{path.place}.time_constants"
            if (
                not numbers.evaluated(
                    np.array(_entry(lag, where, physical), object), where, physical
                )
                > 0
            ):
                raise InputError(where, f"must be positive, but one is {lag}")
            rates[state, state], rates[state, column] = _ratio(-1.0, lag), _ratio(gain, lag)
            gain, column, state = 1.0, state, state + 1
        if given.integrating:
            rates[integrators[path.output], column] = gain
            gain, column = 1.0, integrators[path.output]
        outputs[path.output, column] = gain
    return rates, outputs


def _entry(value: Any, place: str, physical: Mapping[str, float]) -> Any:
    """A number, or a formula that has a value."""
    if np.ndim(value):
        raise InputError(place, "must be one number")
    number = numbers.evaluated(np.array(value, object), place, physical).item()
    return value if physical else number


def _ratio(top: float | str, bottom: float | str) -> float | str:
    if isinstance(top, str) or isinstance(bottom, str):
        return f"({top}) / ({bottom})"
    return top / bottom


def _source(name: str, own: Signals, everyone: Mapping[str, Signals], place: str) -> Source:
    """An own input or disturbance, or AGENT.INPUT. Names may hold dots themselves."""
    known = {
        signal.name: Source(own.agent, kind, number)
        for kind in ("inputs", "disturbances")
        for number, signal in enumerate(own.of(kind))
    }
    for agent in (name[:at] for at, letter in enumerate(name) if letter == "."):
        for number, signal in enumerate(everyone[agent].inputs if agent in everyone else []):
            known.setdefault(f"{agent}.{signal.name}", Source(agent, "inputs", number))
    if name not in known:
        cause = f"{name!r} is no input or disturbance of {own.agent}, and no AGENT.INPUT"
        others = [f"{a}.{s.name}" for a in everyone if a != own.agent for s in everyone[a].inputs]
        raise InputError(place, cause + suggestion(name, [*dict.fromkeys([*known, *others])]))
    return known[name]
