"""An agent's signals: how many there are, what they are called, and rows written in them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.scenario import numbers
from meshmpc.scenario.schema import Agent, Combination, Matrices, Range, Signal
from meshmpc.scenario.validation import suggestion

MAX_SIGNALS = 200  # of each kind, for one agent
MAX_PREDICTED = 100_000  # (horizon + 1) × the length of the stage vector
MAX_WEIGHTS = 50_000_000  # (horizon + 1) × its square

Mention = tuple[str, str, str]  # a place in the file, the neighbour that it names, states or inputs


def label(signal: Signal) -> str:
    return f"{signal.name} [{signal.unit}]" if signal.unit else signal.name


@dataclass(frozen=True)
class Signals:
    agent: str
    states: list[Signal]
    inputs: list[Signal]
    disturbances: list[Signal]

    def why(self, kind: str) -> str:
        """The reason that something must have one entry for each signal of a kind."""
        source = {"states": "A", "inputs": "B", "disturbances": "E"}[kind]
        return f"{source} gives {self.agent} {numbers.counted(len(getattr(self, kind)), kind[:-1])}"

    def vector(self, kind: str, value: Any, place: str, default: float = 0.0) -> Array:
        return numbers.vector(value, len(getattr(self, kind)), place, self.why(kind), default)

    def range(self, kind: str, given: Range, place: str) -> tuple[Array, Array]:
        names = [label(signal) for signal in getattr(self, kind)]
        return ordered(given, names, place, self.why(kind))


def by_agent(everyone: Mapping[str, Signals], kind: str, given: Any, place: str) -> list[Array]:
    """One vector for each agent, from a mapping by name. An agent with none may be left out."""
    if not isinstance(given, Mapping):
        raise InputError(place, f'must map each agent\'s name to its {kind}, as in {{"a": [0, 1]}}')
    named = {str(name): value for name, value in given.items()}
    for name in sorted(named.keys() - everyone.keys()):
        raise InputError(f"{place}.{name}", "is not an agent" + suggestion(name, list(everyone)))
    vectors = []
    for name, own in everyone.items():
        if name not in named and getattr(own, kind):
            raise InputError(f"{place}.{name}", f"is missing, but {own.why(kind)}")
        entries = numbers.entries_of(named.get(name, []), f"{place}.{name}")
        vectors.append(
            own.vector(kind, entries if np.ndim(entries) else [entries], f"{place}.{name}")
        )
    return vectors


def ordered(given: Range, names: Sequence[str], place: str, why: str = "") -> tuple[Array, Array]:
    lower = numbers.vector(given.lower, len(names), f"{place}.lower", why, -np.inf, open=True)
    upper = numbers.vector(given.upper, len(names), f"{place}.upper", why, np.inf, open=True)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high:
            raise InputError(
                place, f"the lower limit of {name}, {low:g}, is above its upper, {high:g}"
            )
        if low == np.inf or high == -np.inf:
            raise InputError(place, f"the limits of {name} allow no finite value")
    return lower, upper


def signals_of(name: str, agent: Agent) -> Signals:
    place, model = f"agents.{name}", agent.model
    states = len(numbers.table(model.A, None, None, f"{place}.model.A"))
    if not states:
        raise InputError(f"{place}.model.A", "is empty")
    why = f"A gives {name} {numbers.counted(states, 'state')}"
    sizes = {"states": states}
    for kind, key in (("inputs", "B"), ("disturbances", "E")):
        value = getattr(model, key)
        absent = value is None or not np.size(value)
        sizes[kind] = (
            0
            if absent
            else numbers.table(value, states, None, f"{place}.model.{key}", why).shape[1]
        )
    if model.E is None and agent.disturbances:  # they may move only set-points or limits
        sizes["disturbances"] = len(agent.disturbances)
    named = {}
    for (kind, size), letter in zip(sizes.items(), "xud", strict=True):
        if size > MAX_SIGNALS:
            raise InputError(place, f"has {size} {kind}; the limit is {MAX_SIGNALS}")
        given = getattr(agent, kind)
        named[kind] = given or [Signal(name=f"{letter}{i + 1}") for i in range(size)]
        if given is not None and len(given) != size:
            cause = f"has {numbers.counted(len(given), 'name')}, but the model has {size} {kind}"
            raise InputError(f"{place}.{kind}", cause)
    names = [signal.name for group in named.values() for signal in group]
    if repeated := next((each for each in names if names.count(each) > 1), None):
        raise InputError(place, f"has two signals called {repeated!r}")
    return Signals(name, **named)


def mentions_in(place: str, section: Matrices | Combination) -> list[Mention]:
    keys = ("coupling", "input_coupling")
    if isinstance(section, Combination):
        keys = ("neighbours", "neighbour_inputs")
    return [
        (f"{place}.{key}.{name}", name, kind)
        for key, kind in zip(keys, ("states", "inputs"), strict=True)
        for name in getattr(section, key)
    ]


def layout_of(
    own: Signals, mentions: Iterable[Mention], everyone: Mapping[str, Signals], ramp: bool = False
) -> Layout:
    sizes: dict[str, dict[str, int]] = {"states": {}, "inputs": {}}
    for place, name, kind in mentions:
        if name == own.agent:
            raise InputError(place, "an agent is not its own neighbour")
        if name not in everyone:
            cause = f"there is no agent {name!r}" + suggestion(name, list(everyone))
            raise InputError(place, cause)
        sizes[kind][name] = len(getattr(everyone[name], kind))
        if not sizes[kind][name]:
            raise InputError(place, f"{name} has no {kind}")
    states, inputs = (dict(sorted(each.items())) for each in sizes.values())
    return Layout(len(own.states), states, len(own.inputs), len(own.disturbances), inputs, ramp)


def row_of(given: Combination, own: Signals, layout: Layout, place: str) -> Array:
    row = np.zeros(layout.size)
    row[layout.x] = own.vector("states", given.state, f"{place}.state")
    row[layout.u] = own.vector("inputs", given.input, f"{place}.input")
    row[layout.d] = own.vector("disturbances", given.disturbance, f"{place}.disturbance")
    for key, noun in (("neighbours", "state"), ("neighbour_inputs", "input")):
        for name, value in getattr(given, key).items():
            columns = getattr(layout, key)[name]
            size = columns.stop - columns.start
            why = f"{name} has {numbers.counted(size, noun)}"
            row[columns] = numbers.vector(value, size, f"{place}.{key}.{name}", why)
    if not row[: layout.u.stop].any():
        raise InputError(place, "involves no state and no input")
    return row
