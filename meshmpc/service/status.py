"""The service's state at a glance, as `/v1/status` gives it."""

import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from meshmpc.actors.rationing import Used
from meshmpc.actors.watcher import UP
from meshmpc.driver.meters import Account
from meshmpc.plant.equipment.equipment import PointHealth
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.deployment import Report
from meshmpc.protocols.frames import BORDER
from meshmpc.protocols.step import PLANNED
from meshmpc.service.alarms.alarm import Alarm
from meshmpc.service.alarms.faults import about_learning, about_time, refused_forecasts, stale
from meshmpc.service.alarms.summary import all_alarms
from meshmpc.service.core import Service
from meshmpc.service.input_status import InputStatus, inputs_of
from meshmpc.service.observer import Seen
from meshmpc.service.peers import PeerStatus, peers_of, shares_of


class Process(BaseModel):
    pid: int | None = None
    node: str | None = None
    state: Literal["starting", "running", "late", "restarting", "unreachable"] = "starting"


class Convergence(BaseModel):
    """Of the last step's plan. Each is None while there is no plan."""

    primal_residual: float | None
    dual_residual: float | None
    loss: float | None
    relaxation_gap: float | None  # zero unless inputs switch, and None where it is not known


class AgentStatus(Process, Convergence):
    version: int
    converged: bool  # at its last step
    linearisation_error: float | None  # of its last plan; None if a formula has no value there
    unconverged_steps: int
    fallback: list[str]  # at its last step, by cause
    violated: bool  # a limit, at the last step
    breaches: list[str]  # the hard limits that its last plan could not keep
    inputs: dict[str, InputStatus]


class SiteStatus(Process):
    connected: bool
    cause: str | None


class Status(Convergence):
    scenario: str
    service: str  # the name that its actors bear
    step: int
    mode: Literal["deployment", "learning", "shadow"]
    learning_stopped: str | None  # why learning gave up, until the mode is set again
    paused: bool
    shadow: bool
    period: float
    version: int
    late_steps: int
    converged: bool  # every agent, at its last step; and every peer has agreed
    fallback: list[str]  # the agents whose last input was one
    missing: list[str]
    stale: list[str]  # forecasts and prices that have run out
    warnings: list[str]
    alarms: list[Alarm]  # by priority, and then by age
    settling: list[str]  # the signals that are on their way to their set-points
    saved: bool | None  # whether a restart would find all changes; None without a state folder
    time: float  # by the service's clock, in seconds since 1970
    agents: dict[str, AgentStatus]
    meters: dict[str, Account]
    plant: Process  # the first site's side, or the simulator's
    sites: dict[str, SiteStatus]
    points: list[PointHealth]
    owner: str | None  # whose part of the network this is
    peers: dict[str, PeerStatus]
    shares: list[Used]
    border: Process | None  # the gateway to the peers


def status(service: Service) -> Status:
    seen, found, commands = service.observer.seen, processes(service), service.commands
    tick, sides = seen.recent[-1] if seen.recent else None, dict(seen.sides)
    agents = {}
    for index, name in enumerate(seen.scenario.names):
        report = seen.reports.get(index, Report())
        at_plant = (
            [fault for fault, flags in tick.fallbacks.items() if flags[index]] if tick else []
        )
        agents[name] = AgentStatus(
            **found.get(index, {}),
            **_finite(report.evidence),
            version=report.version,
            converged=not {"unconverged", "solver"} & {*report.latest},
            linearisation_error=_number(report.linearisation_error),
            unconverged_steps=service.observer.unconverged_steps[name],
            fallback=[fault for fault in report.latest if fault not in PLANNED] + at_plant,
            breaches=list(report.breaches),
            violated=bool(tick and tick.violated[index]),
            inputs=dict(inputs_of(seen, index, commands)),
        )
    members, sites = service.setup.members, {}
    for member, side in members.sides.items() if service.setup.sites else ():
        process = Process(**found.get(member, {}))
        cause = (
            sides[member].link_fault
            if member in sides and process.state in UP
            else f"its side is {process.state}"
        )
        sites[side.name] = SiteStatus(**vars(process), connected=not cause, cause=cause)
    shadow = service.options.shadow or commands.shadow
    points = [point for report in sides.values() for point in report.points]
    evidence = [seen.reports.get(index, Report()).evidence for index in range(len(agents))]
    wild = [
        name
        for index, report in list(seen.reports.items())
        for name in seen.scenario.sensors(index, report.latest_wild)
    ]
    accounts, peers = service.plant_status.accounts, peers_of(service)
    return Status(
        **_finite(Evidence.of_all(evidence)),
        scenario=seen.scenario.file.name,
        service=service.state.name,
        step=service.plant_status.step,
        mode="shadow" if shadow else service.settings.mode,
        learning_stopped=service.settings.stopped,
        paused=commands.paused,
        shadow=shadow,
        period=service.options.period,
        version=service.settings.version,
        late_steps=service.observer.late_steps,
        converged=all(agent.converged for agent in agents.values())
        and all(peer.agreed for peer in peers.values()),
        fallback=[name for name, agent in agents.items() if agent.fallback],
        missing=seen.missing + wild,
        stale=[
            f"{agent}.{signal}"
            for (agent, signal), is_stale in stale(service, points).items()
            if is_stale
        ],
        warnings=[
            *service.setup.warnings,
            *_about_limits(seen),
            *about_learning(service),
            *about_time(service).values(),
        ],
        alarms=all_alarms(service, seen, {name: each.inputs for name, each in agents.items()}),
        settling=seen.process_alarms.settling(),
        saved=service.unsaved is None if service.options.folder else None,
        time=time.time(),
        agents=agents,
        meters={
            name: Account.of(accounts[name]["now"])
            for name, entry in seen.scenario.world.accounts
            if entry == "bill" and name in accounts
        },
        plant=Process(**found.get(next(iter(members.sides)), {})),
        sites=sites,
        points=points,
        owner=seen.scenario.file.owner,
        peers=peers,
        shares=shares_of(service),
        border=Process(**found.get(BORDER, {})) if seen.scenario.borders else None,
    )


def is_ready(service: Service) -> bool:
    found = processes(service)
    return bool(found) and all(process["state"] in UP for process in found.values())


def processes(service: Service) -> dict[int, dict[str, Any]]:
    found = {}
    if supervisor := service.supervisor:
        fleet = supervisor.fleet
        for member, state in list(supervisor.states.items()):
            pid, node = fleet.processes.get(
                fleet.epoch.placement.home.get(member, -1), (None, None)
            )
            found[member] = {"pid": pid, "node": node, "state": state}
    return found


def _about_limits(seen: Seen) -> Iterator[str]:
    for index, report in list(seen.reports.items()):
        for limit in report.breaches:
            yield f"{seen.scenario.names[index]}: no plan can keep the limit of {limit}."
    yield from refused_forecasts(seen).values()


def _finite(evidence: Evidence) -> dict[str, Any]:
    return {key: _number(each) for key, each in evidence._asdict().items()}


def _number(value: float) -> float | None:
    return value if np.isfinite(value) else None
