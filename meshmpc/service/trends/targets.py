"""The set-point, the limits and the price of every tag, under one version of the scenario."""

from collections.abc import Mapping

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.schedules import Schedule
from meshmpc.plant.world import ValueName
from meshmpc.scenario.loading import Scenario
from meshmpc.service.trends.tags import Tag

WORDS = ("price", "setpoint", "lower", "upper")
PRICE, SETPOINT, LOWER, UPPER = range(len(WORDS))
UNSET = (np.nan, np.nan, -np.inf, np.inf)
AHEAD = 50  # steps for which the schedules are looked up at once


class Targets:
    """All tags at one step. `targets_ahead` gives one tag at many steps."""

    def __init__(self, scenario: Scenario, tags: list[Tag]) -> None:
        self.scenario = scenario
        # A state that is its own output has limits under two keys, so there are two layers.
        self._constants = np.tile(np.array(UNSET)[:, None], (2, 1, len(tags)))
        self._schedules: list[tuple[Schedule, int]] = []
        self._named: dict[ValueName, list[tuple[int, int]]] = {}
        places = []
        for index, tag in enumerate(tags):
            values = scenario.values[scenario.names[tag.agent]]
            for word, keys in tag.keys.items():
                for layer, key in enumerate(keys):
                    place = layer, WORDS.index(word), index
                    if isinstance(value := values[key], Schedule):
                        self._schedules.append((value, tag.entry))
                        places.append(place)
                    else:
                        self._constants[place] = value[tag.entry]
            for word, name in tag.names.items():
                self._named.setdefault((tag.owner, name), []).append((WORDS.index(word), index))
        self._places: tuple[Indices, ...] = tuple(np.array(places, int).reshape(-1, 3).T)
        self._looked_up = range(0)

    def at(self, step: int, told: Mapping[ValueName, Array]) -> tuple[Array, Mask]:
        """A row for each of `WORDS`, and the tags whose set-point changes within the horizon."""
        layers, window = self._constants.copy(), self._window(step)
        layers[self._places] = window[0]
        found = layers[0]
        found[LOWER], found[UPPER] = layers[:, LOWER].max(axis=0), layers[:, UPPER].min(axis=0)
        changing, (_, words, tags) = np.zeros(found.shape[1], bool), self._places
        setpoints = words == SETPOINT
        changing[tags[setpoints]] = (window[:, setpoints] != window[0, setpoints]).any(axis=0)
        for name, values in told.items():
            for word, index in self._named.get(name, ()):
                found[word, index] = values[0]
                if word == SETPOINT:
                    changing[index] = (values != values[0]).any()
        return found.copy(), changing

    def _window(self, step: int) -> Array:
        stages = self.scenario.file.horizon + 1
        if step not in self._looked_up:
            self._looked_up, steps = range(step, step + AHEAD), step + np.arange(AHEAD + stages)
            columns = [schedule.at(steps)[:, entry] for schedule, entry in self._schedules]
            self._block = np.reshape(columns, (-1, len(steps))).T
        first = step - self._looked_up.start
        return self._block[first : first + stages]


def targets_ahead(
    scenario: Scenario, tag: Tag, step: int, told: Mapping[ValueName, Array]
) -> Array:
    """A row for each of `WORDS`, with a column for each stage of the horizon from this step on."""
    steps = step + np.arange(scenario.file.horizon + 1)
    found = np.tile(np.array(UNSET)[:, None], len(steps))
    for word, keys in tag.keys.items():
        row, tighter = found[WORDS.index(word)], np.fmin if word == "upper" else np.fmax
        for key in keys:
            value = scenario.values[scenario.names[tag.agent]][key]
            given = value.at(steps) if isinstance(value, Schedule) else value
            row[:] = tighter(row, given[..., tag.entry])
        if (forecast := told.get((tag.owner, tag.names.get(word, "")))) is not None:
            row[:] = forecast.take(range(len(steps)), mode="clip")
    return found
