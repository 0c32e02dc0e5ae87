"""What the operator's page draws: the network, its shared quantities, and one agent's."""

from functools import lru_cache
from typing import Any

import numpy as np

from meshmpc.mpc.schedules import at_step
from meshmpc.scenario.graph import drawing
from meshmpc.scenario.loading import Scenario
from meshmpc.service.observer import Seen
from meshmpc.service.trends.tags import READINGS, SIDES
from meshmpc.service.trends.targets import LOWER
from meshmpc.service.trends.trend import Trends, listed

MOST_SHARED = 12  # charts in the overview; the others are with the agents that they sum
MOST_BINDING = 200


@lru_cache(1)
def network(scenario: Scenario) -> dict[str, Any]:
    positions, edges = drawing(scenario.problems)
    return {"agents": scenario.names, "positions": positions.tolist(), "edges": edges}


def setpoints(scenario: Scenario, step: int) -> dict[str, Any]:
    found = {}
    for name, own in scenario.signals.items():
        on_outputs = bool(own.outputs) or scenario.agents[name].cost.output is not None
        kinds = ["state"] * (not own.hidden) + ["input"] + ["output"] * on_outputs
        found[name] = {
            k: at_step(scenario.values[name][f"cost.setpoint.{k}"], step).tolist() for k in kinds
        }
    return found


def recent(seen: Seen, scenario: Scenario, period: float, agent: str) -> dict[str, Any]:
    """`scenario` has the operators' changes.

    `signals` are the agent's readings and inputs. `others` are its estimates, limits, meters,
    forecasts and prices, and the network's meters and shared limits that its inputs move.
    """
    number, history, trends = scenario.names.index(agent), seen.history, Trends(seen, scenario)
    own, report = history.gauges.of_agent[number], seen.reports.get(number)
    moved = history.gauges.on_inputs[:, scenario.world.inputs[number]].indices.tolist()
    shared = {history.tags[index].owner for index in moved if history.tags[index].of_network}
    indices = [index for index in own if not history.tags[index].of_network]
    indices += [
        index
        for index, tag in enumerate(history.tags)
        if tag.of_network and (tag.owner in shared or tag.agent == number)
    ]
    found = [trends.of(index) for index in indices]
    is_signal = (*READINGS, "input")
    inputs = scenario.world.inputs[number]
    return _axis(trends, period) | {
        "agent": agent,
        "planned_at": report and trends.step,
        "signals": [each for each in found if each["kind"] in is_signal],
        "others": [each for each in found if each["kind"] not in is_signal and _matters(each)],
        "spent": history.spent[inputs].tolist(),
        "spent_since": history.began,
    }


def overview(seen: Seen, scenario: Scenario, period: float) -> dict[str, Any]:
    """Of many shared quantities, those that are past a limit or at one are given."""
    history, trends = seen.history, Trends(seen, scenario)
    tags, standing = history.tags, trends.standing
    shared = [index for index, tag in enumerate(tags) if tag.of_network]
    binding, chosen = [], shared
    if standing:
        violated = np.logical_or(*standing.limits.raised)
        binds = np.logical_or(*standing.binding)
        chosen = sorted(shared, key=lambda index: (not violated[index], not binds[index]))
        for index in sorted(np.flatnonzero(binds).tolist(), key=lambda i: not tags[i].of_network):
            tag, side = tags[index], int(standing.binding[1, index])
            limit = float(standing.sample.targets[LOWER + side, index])
            about = {"title": tag.title, "agent": scenario.names[tag.agent], "unit": tag.unit}
            binding.append(about | {"side": SIDES[side], "limit": limit})
    return _axis(trends, period) | {
        "shared": [trends.of(index) for index in sorted(chosen[:MOST_SHARED])],
        "shared_count": len(shared),
        "binding": binding[:MOST_BINDING],
        "binding_count": len(binding),
        "spent": float(history.spent.sum()),
        "spent_since": history.began,
    }


def _axis(trends: Trends, period: float) -> dict[str, Any]:
    return {
        "steps": [each.step for each in trends.samples],
        "times": [each.time for each in trends.samples],
        "period": period,
        "cost": listed(np.array([each.cost for each in trends.samples])),
    }


def _matters(trend: dict[str, Any]) -> bool:
    """An input that costs nothing has no price to show, nor has a free state an estimate."""
    if trend["kind"] == "estimate":
        lists = (*trend["past"].values(), *trend["ahead"].values())
        return any(value is not None for values in lists for value in values)
    if trend["kind"] == "price" and trend["signal"].endswith(".price"):
        return any(trend["values"]) or any(trend["plan"])
    return True
