"""Validating a scenario, and warning of what is allowed but looks wrong."""

from dataclasses import dataclass, field

import numpy as np

from meshmpc.driver.arguments import period_of
from meshmpc.errors import InputError
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.plant.equipment.equipment import PointHealth
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.topology import Place
from meshmpc.scenario.equipment import sites_of, warnings_on_equipment
from meshmpc.scenario.exact_penalties import cheap_limits
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.signals import label
from meshmpc.scenario.warnings import (
    islands,
    setpoints_outside_limits,
    short_horizons,
    short_series,
    starts_outside_limits,
)
from meshmpc.scenario.whole import model_warnings
from meshmpc.verbs.rounds import Rounds, round_warnings, rounds_needed
from meshmpc.verbs.try_points import try_points

MOST_AGENTS_UNASKED = 1000  # for which the rounds are counted where no period is stated


@dataclass(frozen=True)
class AgentSummary:
    name: str
    states: list[str]
    inputs: list[str]
    neighbours: list[str]
    learned: list[str]
    parameters: int
    solver: str
    outputs: list[str] = field(default_factory=list)
    estimator: bool = False


@dataclass(frozen=True)
class Summary:
    name: str
    horizon: int
    links: int
    agents: list[AgentSummary]
    warnings: list[str]
    rounds: Rounds | None = None
    files: list[str] = field(default_factory=list)  # the shape and columns of each, as it was read
    points: list[PointHealth] = field(default_factory=list)  # if they were tried


def check(
    scenario: ScenarioLike, *, period: float | None = None, equipment: bool | str = False
) -> Summary:
    """Raises `InputError` for what is wrong. A short run counts the rounds, and times them.

    With `equipment`, which may be a URL in place of the scenario's, every point is tried too.
    """
    network = load(scenario)
    file, seconds = network.file, period_of(network, period)
    sites = sites_of(network, equipment if isinstance(equipment, str) else None, seconds)
    if equipment and not sites:
        raise InputError(network.source, "has no `equipment`; give a URL after --equipment")
    points, remarks = try_points(network, sites) if equipment else ([], [])
    places = network.borders.places if network.borders else network.places
    agents = [_agent(network, *own) for own in zip(network.problems, places, strict=True)]
    warnings = [
        *network.file_warnings,
        *(warnings_on_equipment(network, seconds) if sites else network.clock_warnings),
        *(() if sites else short_series(network)),
        *remarks,
        *islands(network),
        *setpoints_outside_limits(network),
        *starts_outside_limits(network),
        *short_horizons(network),
    ]
    with np.errstate(all="ignore"):
        warnings += [*cheap_limits(network), *model_warnings(network)]
    stated, rounds = period or file.deployment.period or file.dt, None
    if not network.borders and (stated or len(agents) <= MOST_AGENTS_UNASKED):
        rounds = rounds_needed(network)
        warnings += round_warnings(network, rounds, seconds if stated else None)
    links = sum(1 + bool(each.edge) for place in places for each in place.neighbours) // 2
    return Summary(file.name, file.horizon, links, agents, warnings, rounds, network.files, points)


def _agent(network: Scenario, problem: Problem, place: Place) -> AgentSummary:
    signals, parameters = network.signals[problem.name], initial_parameters(problem)
    structure = Structure(problem, Sharing(problem, place).entries)
    with np.errstate(all="ignore"):
        qp = LocalQp(structure, Stages(problem, parameters), network.file.solver.backend)
    return AgentSummary(
        problem.name,
        [] if signals.hidden else [label(signal) for signal in signals.states],
        [label(signal) for signal in signals.inputs],
        [neighbour.name for neighbour in place.neighbours],
        list(problem.learned),
        sum(parameters[name].size for name in problem.learned),
        qp.solver_name,
        [label(signal) for signal in signals.outputs],
        problem.filter is not None,
    )
