"""The `forecast` argument of `Controller.act`: any value that may vary, by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.files.frames import from_frame, is_frame
from meshmpc.files.labelled import Labelled, in_order
from meshmpc.files.times import resampled
from meshmpc.mpc.arrays import Array
from meshmpc.plant.world import ValueName
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import entries_of, evaluated, table
from meshmpc.scenario.signals import of_agents


def read_forecasts(network: Scenario, given: Any) -> dict[ValueName, Array]:
    """A value for each stage. The last that is given holds to the end of the horizon."""
    if not (isinstance(given, Mapping) or is_frame(given)):
        raise InputError(
            "forecast", 'must have values by agent and name, as in {"a": {"load": [1]}}'
        )
    found = {}
    for name, values in (each for pair in given.items() for each in _named(network, *pair)):
        if not len(values):
            cause = "is empty; it needs a row for the present, and any for later steps"
            raise InputError(f"forecast.{'.'.join(name)}", cause)
        found[name] = values.take(range(network.file.horizon + 1), mode="clip")
    return found


def _named(network: Scenario, key: Any, given: Any) -> Iterator[tuple[ValueName, Array]]:
    key, place = str(key), f"forecast.{key}"
    if isinstance(given, Mapping):
        for word, values in given.items():
            where = f"{place}.{word}"
            yield network.value_name(key, str(word), where), _series(network, values, where)
    elif key in network.signals or "." not in key:
        of_agents(network.signals, {key: given}, "forecast")
        yield from _disturbances(network, key, given, place)
    else:  # as in district.upper, or house.grid.buy
        splits = [(key[:at], key[at + 1 :]) for at, letter in enumerate(key) if letter == "."]
        owner, word = next((each for each in splits if each in network.value_names), splits[0])
        yield network.value_name(owner, word, place), _series(network, given, place)


def _series(network: Scenario, given: Any, place: str) -> Array:
    if is_frame(given):
        given = _by_step(network, given, place).values
    rows = table(entries_of(given, place), None, 1, place, "needs one number for each stage")
    values = evaluated(rows, place, open=place.endswith(("lower", "upper")))[:, 0]
    if np.isnan(values).any():
        raise InputError(place, "must be numbers, and not NaN")
    return values


def _disturbances(
    network: Scenario, agent: str, given: Any, place: str
) -> Iterator[tuple[ValueName, Array]]:
    """From a table with a column for each."""
    own = network.signals[agent]
    names = [signal.name for signal in own.disturbances]
    if is_frame(given):
        given = in_order(_by_step(network, given, place), [], names, place)
    rows = table(entries_of(given, place), None, len(names), place, own.why("disturbances"))
    if not len(rows):
        raise InputError(place, "is empty; it needs a row for the present, and any for later steps")
    return zip(((agent, name) for name in names), evaluated(rows, place).T, strict=True)


def _by_step(network: Scenario, frame: Any, place: str) -> Labelled:
    """Its first row is the present, whatever its date."""
    found = from_frame(frame, place, step := network.file.dt)
    if found.times is None or step is None:
        return found
    return found._replace(values=resampled(found.times, found.values, step))
