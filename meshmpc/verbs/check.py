"""Validating a scenario, and warning of what is allowed but looks wrong."""

from dataclasses import dataclass, field

import numpy as np

from meshmpc.driver.arguments import period_of
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.topology import Place
from meshmpc.scenario.equipment import site_of
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.signals import label
from meshmpc.scenario.warnings import (
    islands,
    setpoints_outside_limits,
    short_horizons,
    starts_outside_limits,
)
from meshmpc.scenario.whole import model_warnings
from meshmpc.verbs.rounds import Rounds, round_warnings, rounds_needed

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


def check(scenario: ScenarioLike, *, period: float | None = None) -> Summary:
    """Raises `InputError` for what is wrong. A short run counts the rounds, and times them."""
    network = load(scenario)
    file, seconds = network.file, period_of(network, period)
    site_of(network, None, seconds)
    agents = [_agent(network, *own) for own in zip(network.problems, network.places, strict=True)]
    warnings = [
        *network.file_warnings,
        *islands(network),
        *setpoints_outside_limits(network),
        *starts_outside_limits(network),
        *short_horizons(network),
    ]
    with np.errstate(all="ignore"):
        warnings += model_warnings(network)
    stated, rounds = period or file.deployment.period or file.dt, None
    if stated or len(agents) <= MOST_AGENTS_UNASKED:
        rounds = rounds_needed(network)
        warnings += round_warnings(network, rounds, seconds if stated else None)
    links = sum(len(place.neighbours) for place in network.places) // 2
    return Summary(file.name, file.horizon, links, agents, warnings, rounds, network.files)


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
