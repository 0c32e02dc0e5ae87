"""Who is told what: each agent gets its own spec, and only the plant gets the truth."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from meshmpc.actors.fleet import Roles
from meshmpc.actors.stepper import Stepper
from meshmpc.central.planner import Centre
from meshmpc.mpc.parameters import Parameters
from meshmpc.mpc.problem import Problem
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.agent import Agent
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.spec import AgentSpec
from meshmpc.protocols.topology import Place


def specs(
    problems: Sequence[Problem],
    places: Sequence[Place],
    parameters: Sequence[Parameters],
    **settings: Any,
) -> list[AgentSpec]:
    return [AgentSpec(*own, **settings) for own in zip(problems, places, parameters, strict=True)]


def agent_roles(everyone: Sequence[AgentSpec], *, centralised: bool = False) -> Roles:
    planner = Centre().planner if centralised else Planner
    return {spec.place.index: partial(Agent, spec=spec, planner=planner) for spec in everyone}


def plant_role(world: World, make_plant: Callable[[], Plant]) -> Roles:
    return {PLANT: partial(Stepper, world=world, make_plant=make_plant)}
