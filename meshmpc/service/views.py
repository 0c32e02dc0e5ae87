"""What the live page draws: the network, and one agent's past and plan."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.schedules import Schedule, Timed, at_step
from meshmpc.scenario.graph import drawing
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label
from meshmpc.service.observer import Seen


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


def recent(scenario: Scenario, seen: Seen, agent: str) -> dict[str, Any]:
    """`scenario` has the operators' changes. Set-points and limits are given ahead too."""
    index, ticks = scenario.names.index(agent), seen.recent.copy()
    report, steps = seen.reports.get(index), [tick.step for tick in ticks]
    now = steps[-1] if steps else 0
    ahead = now + np.arange(scenario.file.horizon + 1)
    signals = []
    for kind, section, place, plan in _kinds(scenario, agent, report.plan if report else None):
        values = scenario.values[agent]
        lower, upper = (
            _at(values[f"limits.{section}.{side}"], ahead) for side in ("lower", "upper")
        )
        if kind == "readings":
            lower, upper = np.array(
                [scenario.reading_limits(agent, step) for step in ahead.tolist()]
            ).swapaxes(0, 1)
        wanted = _at(values[f"cost.setpoint.{section}"], ahead)
        for number, signal in enumerate(
            scenario.signals[agent].of("inputs" if kind == "inputs" else "outputs")
        ):
            past = np.array([getattr(tick, kind)[place.start + number] for tick in ticks])
            limits = lower[0, number], upper[0, number]
            margin = 1e-6 * max((abs(limit) for limit in limits if np.isfinite(limit)), default=0)
            signals.append(
                {
                    "name": label(signal),
                    "signal": signal.name,
                    "kind": section,
                    "values": _listed(past),
                    "limits": _listed(np.array(limits)),
                    "violated": bool(
                        len(past)
                        and (past[-1] < limits[0] - margin or past[-1] > limits[1] + margin)
                    ),
                    "tracked": _is_tracked(scenario, agent, section),
                    "ahead": {
                        key: _listed(each[:, number])
                        for key, each in (("setpoint", wanted), ("lower", lower), ("upper", upper))
                    },
                    "plan": [] if plan is None else _listed(plan[:, number]),
                }
            )
    costs = _listed(np.array([tick.costs.sum() for tick in ticks]))
    return {"steps": steps, "planned_at": report and report.step, "signals": signals, "cost": costs}


def _kinds(
    scenario: Scenario, agent: str, plan: tuple[Array, Array] | None
) -> Iterator[tuple[str, str, slice, Array | None]]:
    index, world = scenario.names.index(agent), scenario.world
    on_outputs = scenario.signals[agent].outputs or scenario.agents[agent].cost.output is not None
    yield "readings", "output" if on_outputs else "state", world.readings[index], plan and plan[0]
    yield "inputs", "input", world.inputs[index], plan and plan[1]


def _is_tracked(scenario: Scenario, agent: str, section: str) -> bool:
    weight = {"output": "output", "state": "Q", "input": "R"}[section]
    return getattr(scenario.agents[agent].cost, weight) is not None


def _at(value: Timed, steps: Any) -> Array:
    return value.at(steps) if isinstance(value, Schedule) else np.tile(value, (len(steps), 1))


def _listed(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
