"""What operators have told the plant's side, by the names of agents and signals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from meshmpc.errors import InputError
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.io import OperatorCommands
from meshmpc.scenario.equipment import sites_of
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.validation import suggestion

ByName = dict[str, dict[str, Any]]  # by agent, and then by signal
KINDS = {"manual": "inputs", "prices": "inputs", "disturbances": "disturbances"}
ROLES = {"prices": "price", "disturbances": "forecast"}
AUTO = object()


@dataclass(frozen=True)
class Commands:
    paused: bool = False
    shadow: bool = False
    manual: ByName = field(default_factory=dict)  # where each stands, or None
    disturbances: ByName = field(default_factory=dict)  # forecasts, as `Forecast.to_dict`
    prices: ByName = field(default_factory=dict)

    def edited(
        self, key: str, given: Mapping[str, Mapping[str, Any]], scenario: Scenario
    ) -> "Commands":
        """`AUTO` takes an entry away."""
        table = {agent: dict(own) for agent, own in getattr(self, key).items()}
        for agent, own in given.items():
            for signal, value in own.items():
                position(scenario, agent, KINDS[key], signal)
                table.setdefault(agent, {})[signal] = value
        kept = {a: {s: v for s, v in own.items() if v is not AUTO} for a, own in table.items()}
        changed: dict[str, Any] = {key: {agent: own for agent, own in kept.items() if own}}
        return replace(self, **changed)

    def carried_over(self, old: Scenario, scenario: Scenario, url: str | None) -> "Commands":
        """Without the signals that are gone. A point in manual stays so under any new name."""
        tables: dict[str, Any] = {key: {} for key in KINDS}
        before, now = (_input_points(each, url) if self.manual else {} for each in (old, scenario))
        for point in before.keys() & now.keys():
            (agent, signal), (new_agent, new_signal) = before[point], now[point]
            if signal in self.manual.get(agent, {}):
                tables["manual"].setdefault(new_agent, {})[new_signal] = self.manual[agent][signal]
        for key, kind in KINDS.items():
            for agent, signal, value in self.entries(key):
                if agent in scenario.signals and signal in _names(scenario, agent, kind):
                    tables[key].setdefault(agent, {})[signal] = value
        return replace(self, **tables)

    def entries(self, key: str) -> Iterator[tuple[str, str, Any]]:
        for agent, own in getattr(self, key).items():
            yield from ((agent, signal, value) for signal, value in own.items())

    def orders(self, scenario: Scenario, shadow: bool) -> OperatorCommands:
        manual = {
            position(scenario, a, "inputs", s): value for a, s, value in self.entries("manual")
        }
        forecasts = {
            (role, position(scenario, agent, KINDS[key], signal)): Forecast.of(value)
            for key, role in ROLES.items()
            for agent, signal, value in self.entries(key)
        }
        return OperatorCommands(self.paused, self.shadow or shadow, manual, forecasts)


def position(scenario: Scenario, agent: str, kind: str, signal: str) -> int:
    """Among the network's inputs, or its disturbances."""
    if agent not in scenario.signals:
        raise InputError(agent, "is not an agent" + suggestion(agent, scenario.names))
    if signal not in (names := _names(scenario, agent, kind)):
        raise InputError(f"{agent}.{signal}", f"is none of its {kind}" + suggestion(signal, names))
    place: slice = getattr(scenario.world, kind)[scenario.names.index(agent)]
    return int(place.start + names.index(signal))


def _input_points(scenario: Scenario, url: str | None) -> dict[str, tuple[str, str]]:
    inputs = ((site, each) for site in sites_of(scenario, url, 1) for each in site.of("input"))
    return {site.identity(each.point): (each.agent, each.signal) for site, each in inputs}


def _names(scenario: Scenario, agent: str, kind: str) -> list[str]:
    return [signal.name for signal in scenario.signals[agent].of(kind)]
