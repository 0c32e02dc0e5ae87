"""Who is told what: each agent gets its own brief, and only the plant gets the truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from meshmpc.actors.fleet import Roles
from meshmpc.actors.stepper import Stepper
from meshmpc.central.planner import Centre
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.agent import Agent, Brief
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.settings import AdmmSettings
from meshmpc.protocols.topology import Place
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import by_agent


def briefs(
    problems: Sequence[Problem],
    places: Sequence[Place],
    parameters: Sequence[Parameters],
    **settings: Any,
) -> list[Brief]:
    return [Brief(*own, **settings) for own in zip(problems, places, parameters, strict=True)]


def agent_roles(everyone: Sequence[Brief], *, centralised: bool = False) -> Roles:
    planner = Centre().planner if centralised else Planner
    return {brief.place.index: partial(Agent, brief=brief, planner=planner) for brief in everyone}


def plant_role(world: World, make_plant: Callable[[], Plant]) -> Roles:
    return {PLANT: partial(Stepper, world=world, make_plant=make_plant)}


def disturbances_at(network: Scenario, step: int, given: Mapping[str, Any] | None) -> list[Array]:
    """What each agent is told of its disturbances: those given, or else its schedule's."""
    if given is not None:
        return by_agent(network.signals, "disturbances", given, "disturbance")
    window = network.world.known_disturbances(step)
    return [window[:, place] for place in network.world.disturbances]


def at_least(least: int, **numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and not (isinstance(number, int) and least <= number < 2**63):
            raise InputError(name, f"must be a whole number from {least} up, not {number!r}")


def period_of(network: Scenario, given: float | None) -> float:
    """Seconds between steps in deployment: as given, else the scenario's, else its dt, else 1."""
    file = network.file
    period = (file.deployment.period or file.dt or 1.0) if given is None else given
    if not 0.001 <= period <= 86_400:
        raise InputError("period", f"must be from 0.001 to 86,400 seconds, not {period}")
    return period


def admm_for(network: Scenario, mode: str) -> AdmmSettings:
    if mode not in ("training", "deployment"):
        raise InputError("mode", f"must be training or deployment, not {mode!r}")
    file = network.file
    return (
        file.solver
        if mode == "training"
        else replace(file.solver, iterations=file.deployment.iterations)
    )
