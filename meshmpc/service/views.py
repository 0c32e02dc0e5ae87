"""The service's state, as its read-only routes give it."""

from typing import Any, Literal

import numpy as np
from prometheus_client import generate_latest
from pydantic import BaseModel

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.frames import PLANT
from meshmpc.scenario.graph import drawing
from meshmpc.scenario.signals import label
from meshmpc.service.core import Service
from meshmpc.service.settings import Mode


class Process(BaseModel):
    pid: int | None
    node: str | None
    state: Literal["starting", "running", "late", "restarting"]


class AgentStatus(Process):
    version: int
    converged: bool  # at its last step
    unconverged_steps: int
    fallback: list[str]  # at its last step, by cause


class Status(BaseModel):
    scenario: str
    step: int
    mode: Mode
    paused: bool
    shadow: bool
    period: float
    version: int
    late_steps: int
    converged: bool  # every agent, at its last step
    fallback: list[str]  # the agents whose last input was one
    missing: list[str]
    agents: dict[str, AgentStatus]
    plant: Process


def status(service: Service) -> Status:
    processes, seen = _processes(service), service.observer
    agents = {
        name: AgentStatus(
            **processes[index],
            version=seen.versions[index],
            converged=not {"unconverged", "solver"} & {*seen.faults[index]},
            unconverged_steps=seen.unconverged_steps[index],
            fallback=seen.fallbacks(index),
        )
        for index, name in enumerate(service.base.names)
    }
    return Status(
        scenario=service.base.file.name,
        step=service.plant_status.step,
        mode=service.settings.mode,
        paused=service.plant_status.paused,
        shadow=service.options.shadow,
        period=service.options.period,
        version=service.settings.version,
        late_steps=seen.late_steps,
        converged=all(agent.converged for agent in agents.values()),
        fallback=[name for name, agent in agents.items() if agent.fallback],
        missing=seen.missing,
        agents=agents,
        plant=Process(**processes[PLANT]),
    )


def is_ready(service: Service) -> bool:
    return all(process["state"] in ("running", "late") for process in _processes(service).values())


def exposition(service: Service) -> bytes:
    metrics, processes = service.observer.metrics, _processes(service)
    for index, name in enumerate(service.base.names):
        metrics.up.labels(name).set(processes[index]["state"] in ("running", "late"))
    metrics.version.set(service.settings.version)
    metrics.period.set(service.options.period)
    metrics.paused.set(service.plant_status.paused)
    metrics.learning.set(service.settings.mode == "learning")
    return generate_latest(metrics.registry)


def network(service: Service) -> dict[str, Any]:
    positions, edges = drawing(service.base.problems)
    return {"agents": service.base.names, "positions": positions.tolist(), "edges": edges}


def recent(service: Service, agent: str) -> dict[str, Any]:
    scenario, ticks = service.scenario, service.observer.recent.copy()
    series = []
    for signal, kind, position, lower, upper in scenario.traces(agent):
        values = np.array([getattr(tick, kind)[position] for tick in ticks])
        limits = _listed(np.array([lower, upper]))
        series.append({"name": label(signal), "values": _listed(values), "limits": limits})
    costs = _listed(np.array([tick.costs.sum() for tick in ticks]))
    return {"steps": [tick.step for tick in ticks], "signals": series, "cost": costs}


def _listed(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _processes(service: Service) -> dict[int, dict[str, Any]]:
    members = [*range(len(service.base.names)), PLANT]
    found: dict[int, dict[str, Any]] = {
        m: {"pid": None, "node": None, "state": "starting"} for m in members
    }
    if supervisor := service.supervisor:
        for host, group in enumerate(supervisor.fleet.groups):
            pid, node = supervisor.fleet.processes[host]
            found |= {m: {"pid": pid, "node": node, "state": supervisor.states[m]} for m in group}
    return found
