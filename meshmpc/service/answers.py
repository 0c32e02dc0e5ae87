"""What a request that changed something is told: what holds, from when, and if it is saved."""

from collections.abc import Iterable, Iterator
from itertools import islice

from pydantic import BaseModel

from meshmpc.service.core import Service, Taken
from meshmpc.service.input_status import inputs_of
from meshmpc.service.journal import PAUSE, Subject

MOST_WARNINGS = 20
NOT_WRITTEN = {
    "manual": "is in manual, so it is not written",
    "shadow": "is not written in shadow mode",
    "unknown": "cannot be written until its link is up and its read-back has come",
}


class Switched(BaseModel):
    """The answer to a change."""

    version: int
    step: int
    time: float  # from when it holds, in seconds since 1970
    saved: bool | None  # None without a state folder
    in_force: dict[str, str]  # in the journal's words, by subject
    warnings: list[str]


class Paused(Switched):
    """The answer to a pause, or to its end."""

    paused: bool


def answer(service: Service, taken: Taken, subjects: Iterable[Subject]) -> Switched:
    now, subjects = service.state.in_force, list(subjects)
    found = [*taken.warnings, *islice(_of_inputs(service, subjects), MOST_WARNINGS)]
    if taken.saved is False:
        found.insert(0, f"It is not saved, so a restart would lose it: {service.unsaved}")
    return Switched(
        version=taken.version,
        step=taken.step,
        time=taken.time,
        saved=taken.saved,
        in_force={str(subject): now.words(subject) for subject in subjects},
        warnings=found,
    )


def _of_inputs(service: Service, subjects: list[Subject]) -> Iterator[str]:
    """Where an input is not what the request would have one think."""
    scenario, commands = service.setup.scenario, service.commands
    asked = {(each.owner, each.name) for each in subjects if each.kind == "input"}
    pausing, agents = PAUSE in subjects and commands.paused, {agent for agent, _ in asked}
    for index, agent in enumerate(scenario.names):
        limits = scenario.world.parts[index].inputs
        own = (
            inputs_of(service.observer.seen, index, commands) if pausing or agent in agents else ()
        )
        for number, (name, status) in enumerate(own):
            title, is_fixed = f"{agent}.{name}", (agent, name) in asked and status.mode == "fixed"
            if (pausing or is_fixed) and status.state in NOT_WRITTEN:
                yield f"{title} {NOT_WRITTEN[status.state]}"
            elif pausing and not status.at_safe_value:
                yield f"{title} has not reached its safe value of {limits.safe[number]:g} yet"
            elif is_fixed and commands.paused:
                yield f"{title} stays at its safe value until the pause ends"
            given = status.target if is_fixed else commands.manual.get(agent, {}).get(name)
            low, high = limits.lower[number], limits.upper[number]
            if (agent, name) in asked and given is not None and not low <= given <= high:
                result = f", so {min(max(given, low), high):g} is written" if is_fixed else ""
                yield f"{title}: {given:g} is outside its limits {low:g} to {high:g}{result}"
