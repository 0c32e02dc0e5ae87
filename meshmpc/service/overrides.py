"""Operators' overrides. Each stands in for one set-point, limit or price, whose schedule stays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.schedules import Schedule, all_values, at_step
from meshmpc.plant.world import ValueName
from meshmpc.scenario import numbers
from meshmpc.scenario.entries import Entry
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.validation import suggestion


class Override(NamedTuple):
    """Times are seconds since 1970."""

    value: float
    since: float
    until: float | None = None


Edits = Mapping[ValueName, Override | None]  # None takes an override back


@dataclass(frozen=True)
class Overrides:
    """All that are in force, by the names of `Scenario.entries`."""

    by_name: Mapping[ValueName, Override] = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: list[list[Any]]) -> "Overrides":
        return cls({(owner, name): Override(*rest) for owner, name, *rest in rows})

    def to_rows(self) -> list[list[Any]]:
        return [[*name, *each] for name, each in self.by_name.items()]

    @property
    def values(self) -> dict[ValueName, float]:
        return {name: each.value for name, each in self.by_name.items()}

    def edited(self, edits: Edits) -> "Overrides":
        return Overrides({name: each for name, each in {**self.by_name, **edits}.items() if each})

    def ended(self, now: float) -> Edits:
        """What takes back those whose end has come."""
        return {name: None for name, each in self.by_name.items() if (each.until or np.inf) <= now}

    def carried_over(self, old: Scenario, new: Scenario) -> "Overrides":
        """An override goes with its value, and when the scenario itself has changed that."""
        gone = (
            name
            for name in self.by_name
            if name not in new.entries or _course(old, name) != _course(new, name)
        )
        return self.edited(dict.fromkeys(gone))


def scheduled(scenario: Scenario, name: ValueName, step: int) -> float:
    agent, key, number = scenario.entries[name]
    return float(at_step(scenario.values[agent][key], step)[number])


def check_name(scenario: Scenario, owner: str, name: str) -> ValueName:
    """Raises `InputError` unless there is such a value, and it would have an effect."""
    place, choices = f"{owner}.{name}", [each for who, each in scenario.entries if who == owner]
    if not choices:
        owners = [*dict.fromkeys(who for who, _ in scenario.entries)]
        raise InputError(owner, "is not an agent or a meter" + suggestion(owner, owners))
    if (owner, name) not in scenario.entries:
        raise InputError(place, "is no set-point, limit or price" + suggestion(name, choices))
    if name.endswith(".setpoint") and (owner, name) not in scenario.value_names:
        raise InputError(place, "would change nothing, as that signal has no weight in the cost")
    return owner, name


def check_value(value: Any, place: str) -> float:
    """Only a limit may be infinite, which leaves it open."""
    entry = numbers.entries_of(value, place)
    if np.ndim(entry) or isinstance(entry, str):
        raise InputError(place, f"must be one number, such as 7.5, and not {repr(value)[:40]}")
    return float(numbers.vector(entry, 1, place, open=place.endswith(("lower", "upper")))[0])


def in_operators_words(error: InputError, subjects: Sequence[str]) -> InputError:
    """An error of the scenario, placed at the overrides that caused it and not at a file's key."""
    key, _, step = error.place.removeprefix("agents.").partition(", at ")
    cause = error.cause if error.cause.startswith("the ") else f"{key} {error.cause}"
    place = ", ".join(subjects[:3]) + " and others" * (len(subjects) > 3)
    return InputError(place, cause + f" (at {step})" * bool(step))


def of_vectors(scenario: Scenario, top: str, given: Mapping[str, Any], now: float) -> Edits:
    """From whole vectors by agent, with the keys that a file has under `top`.

    None takes back all overrides below it. Formats 1 and 2 of the state keep such vectors.
    """
    names = {entry: name for name, entry in scenario.entries.items()}
    edits: dict[ValueName, Override | None] = {}
    for agent, own in given.items():
        if agent not in scenario.values:
            raise InputError(agent, "is not an agent" + suggestion(agent, scenario.names))
        for key, vector in _vectors(scenario, agent, top, own):
            for number, value in enumerate(_entries(scenario, agent, key, vector)):
                name = names.get(Entry(agent, key, number))
                if name is None and value is not None:
                    cause = f"is about states, but {agent} is given as responses"
                    raise InputError(f"{agent}.{key}", cause)
                if name:
                    edits[name] = None if value is None else Override(value, now)
    return edits


def _vectors(scenario: Scenario, agent: str, key: str, given: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        for word, inner in given.items():
            yield from _vectors(scenario, agent, f"{key}.{word}", inner)
    elif given is None:
        below = (each for each in scenario.values[agent] if f"{each}.".startswith(f"{key}."))
        yield from ((each, None) for each in below)
    else:
        yield key, given


def _entries(scenario: Scenario, agent: str, key: str, given: Any) -> list[float | None]:
    place, kind = f"{agent}.{key}", key.replace("cost.setpoint", "limits").split(".")[1]
    size = all_values(scenario.values[agent][key]).shape[1]
    if given is None:
        return [None] * size
    if key == "cost.setpoint.output" and scenario.agents[agent].cost.output is None:
        raise InputError(place, "has no weight, as the scenario has no `cost.output`")
    is_null = [each is None for each in given] if isinstance(given, list) else False
    filled = [0 if each is None else each for each in given] if is_null else given
    entries = numbers.entries_of(filled, place)
    plain = numbers.substituted(entries, scenario.agents[agent].parameters, place)
    why = scenario.signals[agent].why("inputs" if kind == "rate" else f"{kind}s")
    values = numbers.vector(plain, size, place, why, open=key.startswith("limits"))
    return list(np.where(is_null, np.array(None), values).tolist())


def _course(scenario: Scenario, name: ValueName) -> Any:
    """One value over all time, in a form that can be compared."""
    agent, key, number = scenario.entries[name]
    value = scenario.values[agent][key]
    timing = (value.steps.tolist(), value.repeat) if isinstance(value, Schedule) else None
    return timing, all_values(value)[:, number].tolist()
