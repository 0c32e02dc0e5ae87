"""What operators have told the plant's side, by the names of agents and signals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from meshmpc.errors import InputError
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.world import ValueName
from meshmpc.scenario.equipment import sites_of
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.validation import suggestion

ByName = dict[str, dict[str, Any]]  # by agent, and then by signal
AUTO = object()


@dataclass(frozen=True)
class Commands:
    """They are kept with the service's state."""

    paused: bool = False
    shadow: bool = False
    manual: ByName = field(default_factory=dict)  # where each stands, or None
    forecasts: ByName = field(default_factory=dict)  # as `Forecast.to_dict`
    fixed: ByName = field(default_factory=dict)  # the value that is to be written

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Commands":
        """Format 2 has the forecasts of disturbances and of prices apart."""
        forecasts = {agent: dict(own) for agent, own in saved.get("forecasts", {}).items()}
        for key, suffix in (("disturbances", ""), ("prices", ".price")):
            for agent, own in saved.get(key, {}).items():
                forecasts.setdefault(agent, {}).update({s + suffix: own[s] for s in own})
        manual, fixed = saved.get("manual", {}), saved.get("fixed", {})
        return cls(saved["paused"], saved.get("shadow", False), manual, forecasts, fixed)

    @property
    def told(self) -> list[ValueName]:
        return [(owner, name) for owner, name, _ in self.entries("forecasts")]

    def edited(
        self, key: str, given: Mapping[str, Mapping[str, Any]], scenario: Scenario
    ) -> "Commands":
        """`AUTO` takes an entry away."""
        table = {agent: dict(own) for agent, own in getattr(self, key).items()}
        for agent, own in given.items():
            for signal, value in own.items():
                if key != "forecasts":
                    position(scenario, agent, "inputs", signal)
                else:
                    scenario.value_name(agent, signal, f"{agent}.{signal}")
                table.setdefault(agent, {})[signal] = value
        kept = {a: {s: v for s, v in own.items() if v is not AUTO} for a, own in table.items()}
        changed: dict[str, Any] = {key: {agent: own for agent, own in kept.items() if own}}
        return replace(self, **changed)

    def carried_over(self, old: Scenario, scenario: Scenario, url: str | None) -> "Commands":
        """Without the signals that are gone. A point keeps its mode under any new name."""
        tables: dict[str, Any] = {"manual": {}, "fixed": {}, "forecasts": {}}
        has_modes = self.manual or self.fixed
        before, now = (_input_points(each, url) if has_modes else {} for each in (old, scenario))
        for key, point in product(("manual", "fixed"), before.keys() & now.keys()):
            (agent, signal), (new_agent, new_signal) = before[point], now[point]
            if signal in (own := getattr(self, key).get(agent, {})):
                tables[key].setdefault(new_agent, {})[new_signal] = own[signal]
        for owner, name, value in self.entries("forecasts"):
            if (owner, name) in scenario.value_names:
                tables["forecasts"].setdefault(owner, {})[name] = value
        return replace(self, **tables)

    def entries(self, key: str) -> Iterator[tuple[str, str, Any]]:
        for agent, own in getattr(self, key).items():
            yield from ((agent, signal, value) for signal, value in own.items())

    def orders(self, scenario: Scenario, shadow: bool) -> OperatorCommands:
        manual, fixed = (
            {position(scenario, a, "inputs", s): value for a, s, value in self.entries(key)}
            for key in ("manual", "fixed")
        )
        forecasts = {(o, name): Forecast.of(each) for o, name, each in self.entries("forecasts")}
        return OperatorCommands(self.paused, self.shadow or shadow, manual, forecasts, fixed)


def as_shown(name: str) -> str:
    """In the status and the metrics, an input's price goes by the input's name."""
    return name.removesuffix(".price")


def position(scenario: Scenario, agent: str, kind: str, signal: str) -> int:
    """Among the network's inputs, or its disturbances."""
    if agent not in scenario.signals:
        raise InputError(agent, "is not an agent" + suggestion(agent, scenario.names))
    if signal not in (names := _names(scenario, agent, kind)):
        raise InputError(f"{agent}.{signal}", f"is none of its {kind}" + suggestion(signal, names))
    place: slice = getattr(scenario.world, kind)[scenario.names.index(agent)]
    return int(place.start + names.index(signal))


def _input_points(scenario: Scenario, url: str | None) -> dict[Any, tuple[str, str]]:
    """By their points, or on the simulator by their names."""
    if not (sites := sites_of(scenario, url, 1)):
        names = ((agent, each.name) for kind, agent, each in scenario.recorded if kind == "input")
        return {name: name for name in names}
    inputs = ((site, each) for site in sites for each in site.of("input"))
    return {site.identity(each.point): (each.agent, each.signal) for site, each in inputs}


def _names(scenario: Scenario, agent: str, kind: str) -> list[str]:
    return [signal.name for signal in scenario.signals[agent].of(kind)]
