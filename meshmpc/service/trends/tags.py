"""The list of a network's tags: its signals, limited formulas, meters, shared limits and prices."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from meshmpc.mpc.schedules import all_values
from meshmpc.plant.world import ValueName
from meshmpc.scenario.entries import Entry
from meshmpc.scenario.loading import Scenario

Kind = Literal[
    "state", "output", "input", "estimate", "limit", "meter", "shared", "disturbance", "price"
]
READINGS = ("state", "output")
SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Tag:
    """One quantity that has a card on the page, and may have alarms.

    An `estimate` is a state that no sensor gives, and a `limit` is a formula or a coupled limit.
    """

    agent: int  # which plans for it
    owner: str  # its agent; or itself, for a meter or a shared limit of the network
    name: str
    kind: Kind
    number: int  # among its agent's of that kind; for a shared limit, among the network's
    unit: str = ""
    # Both are by "setpoint", "lower", "upper" or "price". `keys` are those of `Scenario.values`,
    # whose `entry` is this tag's. `names` are what forecasts and overrides call the values.
    keys: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    entry: int = 0
    of_network: bool = False
    names: Mapping[str, str] = field(default_factory=dict)

    @property
    def title(self) -> str:
        if self.of_network and self.kind != "price":
            return self.name
        return f"{self.owner}.{self.name}"


def tags_of(scenario: Scenario) -> list[Tag]:
    """Agent by agent. Each agent's readings come first, and then its inputs."""
    holders = [limit.holder for limit in scenario.shared_limits]
    tags = []
    for agent, name in enumerate(scenario.names):
        tags += [*_signals(scenario, agent), *_limits(scenario, agent), *_meters(scenario, agent)]
        tags += [_shared(scenario, agent, i) for i, each in enumerate(holders) if each == name]
    names = {entry: name for name, entry in scenario.entries.items()}
    return [_named(scenario, tag, names) for tag in tags]


def soft_row(scenario: Scenario, tag: Tag, states: int) -> int:
    """Of an estimate or a limit, among the soft rows of a system with so many states.

    Those rows are the states, the coupled limits, any outputs and the formulas.
    """
    if tag.kind == "estimate":
        return tag.number
    own, values = scenario.signals[tag.owner], scenario.values[tag.owner]
    if tag.number < len(scenario.agents[tag.owner].limits.coupled):
        return states + tag.number
    sides = (values[f"limits.output.{side}"] for side in SIDES)
    has_outputs = own.outputs or any(np.isfinite(all_values(each)).any() for each in sides)
    return states + tag.number + (len(own.of("outputs")) if has_outputs else 0)


def _signals(scenario: Scenario, agent: int) -> Iterator[Tag]:
    name = scenario.names[agent]
    own, cost = scenario.signals[name], scenario.agents[name].cost

    def tags(kind: Kind, signals: str, tracked: str, *limited: str) -> Iterator[Tag]:
        for number, signal in enumerate(own.of(signals)):
            keys = {side: tuple(f"limits.{each}.{side}" for each in limited) for side in SIDES}
            keys["setpoint"] = (f"cost.setpoint.{tracked}",)
            yield Tag(agent, name, signal.name, kind, number, signal.unit, keys, number)

    if own.outputs:
        yield from tags("output", "outputs", "output", "output")
    else:
        kind: Kind = "state" if cost.output is None else "output"
        yield from tags(kind, "states", kind, "state", "output")
    yield from tags("input", "inputs", "input", "input")
    if own.outputs and not own.hidden:
        yield from tags("estimate", "states", "state", "state")
    for number, signal in enumerate(own.disturbances):
        yield Tag(agent, name, signal.name, "disturbance", number, signal.unit)
    for number, signal in enumerate(own.inputs):
        price, unit = f"{signal.name}.price", f"per {signal.unit or 'unit'} and step"
        keys = {"price": ("cost.price",)}
        yield Tag(agent, name, price, "price", number, unit, keys, number)


def _limits(scenario: Scenario, agent: int) -> Iterator[Tag]:
    name = scenario.names[agent]
    limits = scenario.agents[name].limits
    found = [
        (f"limits.coupled[{i}]", each.name or f"coupled limit {i + 1}")
        for i, each in enumerate(limits.coupled)
    ] + [
        (f"limits.formulas[{i}]", each.name or each.of.strip().replace("`", ""))
        for i, each in enumerate(limits.formulas)
    ]
    for number, (key, title) in enumerate(found):
        yield Tag(agent, name, title, "limit", number, "", _sides(scenario, agent, key))


def _meters(scenario: Scenario, agent: int) -> Iterator[Tag]:
    name = scenario.names[agent]
    own = list(scenario.agents[name].meters.items())
    for number, title in enumerate(scenario.problems[agent].meters.titles):
        if title is None:
            continue
        if of_network := number >= len(own):
            meter, section = title, scenario.file.meters[title]
            owner, key, prefix = title, f"/meters.{title}", ""
        else:
            meter, section = own[number]
            owner, key, prefix = name, f"meters.{meter}", f"{meter}."
        keys = _sides(scenario, agent, key)
        yield Tag(agent, owner, meter, "meter", number, section.unit, keys, 0, of_network)
        unit = f"per {section.unit or 'unit'} and {section.per}"
        for word in ("buy", "sell"):
            if f"{key}.{word}" in scenario.values[name]:
                price, keys = prefix + word, {"price": (f"{key}.{word}",)}
                yield Tag(agent, owner, price, "price", number, unit, keys, 0, of_network)


def _shared(scenario: Scenario, agent: int, number: int) -> Tag:
    limit = scenario.shared_limits[number]
    name = limit.name or f"shared limit {number + 1}"
    keys = _sides(scenario, agent, f"/shared_limits[{number}]")
    members = [(scenario.signals[member], weights) for member, weights in limit.inputs.items()]
    terms = {
        (signal.unit, abs(weight))
        for own, weights in members
        for signal, weight in zip(own.inputs, own.vector("inputs", weights, name), strict=True)
        if weight
    }
    unit, weight = terms.pop()
    is_plain_sum = not terms and weight == 1
    return Tag(agent, name, name, "shared", number, unit * bool(is_plain_sum), keys, 0, True)


def _sides(scenario: Scenario, agent: int, key: str) -> dict[str, tuple[str, ...]]:
    """The `keys` of a tag that has only limits."""
    values = scenario.values[scenario.names[agent]]
    return {side: (f"{key}.{side}",) for side in SIDES if f"{key}.{side}" in values}


def _named(scenario: Scenario, tag: Tag, names: Mapping[Entry, ValueName]) -> Tag:
    """A limit under two keys goes by its plainer name. A set-point needs a weight to count."""
    agent, found = scenario.names[tag.agent], {}
    for word, keys in tag.keys.items():
        entries = (Entry(agent, key, tag.entry) for key in keys)
        if choices := [names[entry][1] for entry in entries if entry in names]:
            found[word] = min(choices, key=len)
    if (tag.owner, found.get("setpoint")) in scenario.value_names:
        return replace(tag, names=found)
    found.pop("setpoint", None)
    return replace(tag, keys={w: k for w, k in tag.keys.items() if w != "setpoint"}, names=found)
