"""What is wrong with the service at this moment: its processes, links, forecasts and disk."""

import time
from collections.abc import Hashable, Iterator

from meshmpc.actors.watcher import DOWN, UP
from meshmpc.plant.equipment.equipment import PointHealth
from meshmpc.plant.world import ValueName
from meshmpc.protocols.frames import BORDER
from meshmpc.service.alarms.alarm import Alarm
from meshmpc.service.commands import as_shown
from meshmpc.service.core import Service
from meshmpc.service.observer import Seen
from meshmpc.service.peers import peer_faults
from meshmpc.service.series import running_out

Fault = tuple[Hashable, Alarm]  # with a key that stays while its words change
FORECASTS = ("forecast", "price")
CLOCK_SECONDS = 5  # by which the clock may be set without a word, however short the period


def fault_alarms(service: Service) -> list[Alarm]:
    """The alarms that do not go by steps, brought up to date."""
    seen = service.observer.seen
    faults = [*_of_processes(service), *_of_equipment(service, seen), *_of_service(service, seen)]
    faults += peer_faults(service)
    return service.observer.fault_alarms.update(time.time(), dict(faults))


def forecasts(service: Service, points: list[PointHealth]) -> dict[tuple[str, str], bool]:
    """Whether each is stale, by agent and signal. One that is sound stands in for another."""
    found = {(p.agent, p.signal): not p.ok for p in points if p.role in FORECASTS}
    for owner, name, given in service.commands.entries("forecasts"):
        key = owner, as_shown(name)
        found[key] = found.get(key, True) and time.time() > given["until"]
    return found


def stale(service: Service, points: list[PointHealth]) -> dict[tuple[str, str], bool]:
    """As `forecasts`, with each dated series that is near its end or past it, by its place."""
    ending = running_out(service.setup.scenario, service.plant_status.step - 1)
    return forecasts(service, points) | {(place, "series"): is_over for place, is_over, _ in ending}


def about_time(service: Service) -> dict[tuple[str, str], str]:
    """What is wrong with the series and the clock, by the kind of its alarm and a key."""
    ending = running_out(service.setup.scenario, service.plant_status.step - 1)
    found = {("series" if is_over else "forecast", place): text for place, is_over, text in ending}
    if service.unread:
        found["series", "unread"] = service.unread
    plant, supervisor, period = service.plant_status, service.supervisor, service.options.period
    if plant.origin is not None and supervisor and supervisor.has_begun:
        moved = supervisor.time_of(0) - plant.origin
        if abs(moved) > max(CLOCK_SECONDS, period / 10):
            found["clock", ""] = (
                f"The machine's clock has moved by {moved:+.0f} s, and the schedules have not "
                "followed it. Restart the service."
            )
    return found


def refused_forecasts(seen: Seen) -> dict[ValueName, str]:
    return {
        name: f"The forecast of {'.'.join(name)} {cause}, so its schedule stands in."
        for side in list(seen.sides.values())
        for name, cause in side.refused.items()
    }


def about_learning(service: Service) -> Iterator[str]:
    if cause := service.settings.stopped:
        yield f"Learning has stopped, and the last good policy is in force: {cause}."
    if service.settings.mode == "learning" and (agents := service.unheeded):
        yield (
            f"Learning waits for good data from {', '.join(agents[:20])}: a reading is missing or "
            "frozen, or an input is in manual or not delivered."
        )


def cut_off(service: Service, seen: Seen) -> set[str]:
    """The agents that are down, and those whose site has no link."""
    members = service.setup.members
    found = {member for member, state in _states(service).items() if state in DOWN}
    for member, side in members.sides.items():
        if member in seen.sides and seen.sides[member].link_fault:
            found.update(side.agents)
    return {name for member, name in enumerate(members.agents) if member in found}


def _states(service: Service) -> dict[int, str]:
    return dict(service.supervisor.states) if service.supervisor else {}


def _of_processes(service: Service) -> Iterator[Fault]:
    members, states = service.setup.members, _states(service)
    if not states or all(state == "starting" for state in states.values()):
        yield "starting", Alarm(kind="starting", text="The service is starting.")
        return
    for member, state in states.items():
        if state in UP or member not in members.peers:
            continue
        if side := members.sides.get(member):
            agent, who = None, f"The side of {side.name}" if side.writes else "The plant's side"
        elif member == BORDER:
            agent, who = None, "The gateway to the other owners"
        else:
            agent = who = members.agents[member]
        kind = "down" if state in DOWN else "starting"
        yield (kind, who), Alarm(kind=kind, text=f"{who} is {state}.", agent=agent)


def _of_equipment(service: Service, seen: Seen) -> Iterator[Fault]:
    """A lost link stands for all of its points."""
    sides = service.setup.members.sides
    linked: list[PointHealth] = []
    for member, report in list(seen.sides.items()):
        if not report.link_fault:
            linked += report.points
        elif member in sides:
            text = f"There is no link to {sides[member].name}: {report.link_fault}."
            yield ("link", sides[member].name), Alarm(kind="link", text=text)
    for point in linked:
        if not point.ok and point.cause and point.role not in FORECASTS:
            agent = point.agent or None
            whose = f" of {agent}.{point.signal}" if agent else ""
            text = f"The point {point.point}{whose} fails: {point.cause}."
            alarm = Alarm(kind="point", text=text, agent=agent, signal=point.signal)
            yield (point.agent, point.role, point.point), alarm
    for (owner, signal), is_stale in forecasts(service, linked).items():
        if is_stale:
            agent = owner if owner in seen.scenario.signals else None
            text = f"The forecast of {owner}.{signal} is stale, so its schedule stands in."
            yield (owner, signal), Alarm(kind="forecast", text=text, agent=agent, signal=signal)


def _of_service(service: Service, seen: Seen) -> Iterator[Fault]:
    for name, text in refused_forecasts(seen).items():
        yield ("refused", name), Alarm(kind="forecast", text=text)
    causes = {
        "not_saved": ("Changes are not saved, and a restart would lose them", service.unsaved),
        "not_recorded": ("Steps are not recorded", service.observer.recorder.fault),
        "alarms": ("The alarms and charts are out of date", seen.failure),
    }
    for kind, (effect, cause) in causes.items():
        if cause:
            yield kind, Alarm(kind=kind, text=f"{effect}: {cause}.")
    if cause := service.observer.recorder.unsettled:
        text = f"What is traded with peers is not recorded: {cause}."
        yield "unsettled", Alarm(kind="not_recorded", text=text)
    for (kind, key), text in about_time(service).items():
        yield (kind, key), Alarm(kind=kind, text=text)
    if service.overdue:
        yield "overdue", Alarm(kind="overdue", text=service.overdue)
    for text in about_learning(service) if service.settings.stopped else ():
        yield "learning", Alarm(kind="learning", text=text)
