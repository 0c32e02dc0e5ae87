"""Validating a scenario, and warning of what is allowed but looks wrong."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from meshmpc.driver.arguments import period_of
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.protocols.spec import DEADLINE
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.topology import Place
from meshmpc.scenario.equipment import site_of
from meshmpc.scenario.loading import Scenario, ScenarioLike, load
from meshmpc.scenario.signals import label
from meshmpc.scenario.warnings import setpoints_outside_limits, starts_outside_limits
from meshmpc.verbs.control import Controller

MOST_STATES = 300  # for the tests that need the whole network's matrices
MESSAGE_SECONDS = 25e-6  # between two processes; docs/performance.md has the measurement
HEADROOM = 2.0


@dataclass(frozen=True)
class AgentSummary:
    name: str
    states: list[str]
    inputs: list[str]
    neighbours: list[str]
    learned: list[str]
    parameters: int
    solver: str


@dataclass(frozen=True)
class Summary:
    name: str
    horizon: int
    links: int
    agents: list[AgentSummary]
    warnings: list[str]


def check(scenario: ScenarioLike, *, period: float | None = None) -> Summary:
    """Raises `InputError` for what is wrong. The period is timed if there is one."""
    network = load(scenario)
    file, seconds = network.file, period_of(network, period)
    site_of(network, None, seconds)
    agents = [_agent(network, *own) for own in zip(network.problems, network.places, strict=True)]
    warnings = [*setpoints_outside_limits(network), *starts_outside_limits(network)]
    if network.world.states[-1].stop <= MOST_STATES:
        model = _Model(network)
        warnings += [*model.unstabilisable(), *model.out_of_reach()]
    if period or file.deployment.period or file.dt:
        warnings += _too_short(network, seconds)
    links = sum(len(place.neighbours) for place in network.places) // 2
    return Summary(file.name, file.horizon, links, agents, warnings)


def _agent(network: Scenario, problem: Problem, place: Place) -> AgentSummary:
    signals, parameters = network.signals[problem.name], initial_parameters(problem)
    structure = Structure(problem, Sharing(problem, place).entries)
    with np.errstate(all="ignore"):
        qp = LocalQp(structure, Stages(problem, parameters), network.file.solver.backend)
    return AgentSummary(
        problem.name,
        [label(signal) for signal in signals.states],
        [label(signal) for signal in signals.inputs],
        [neighbour.name for neighbour in place.neighbours],
        list(problem.learned),
        sum(parameters[name].size for name in problem.learned),
        qp.solver_name,
    )


class _Model:
    """The whole network as its agents believe it to be, scaled free of units."""

    def __init__(self, network: Scenario) -> None:
        world, problems = network.world, network.problems
        self._network, count = network, world.states[-1].stop
        rows = dict(zip(network.names, world.states, strict=True))
        A, B = np.zeros((count, count)), np.zeros((count, world.inputs[-1].stop))
        drift, wanted, loads = np.zeros(count), np.zeros(count), world.known_disturbances(0)[0]
        for problem, x, u, d in zip(
            problems, world.states, world.inputs, world.disturbances, strict=True
        ):
            F, layout, given = problem.model.discrete(), problem.layout, np.append(loads[d], 1)
            for name, columns in {problem.name: layout.x, **layout.neighbours}.items():
                A[x, rows[name]] = F[:, columns]
            B[x, u], drift[x] = F[:, layout.u], F[:, layout.d.start :] @ given
            wanted[x] = -problem.cost.errors[layout.x, layout.d.start :] @ given
        scales = [typical_scales(problem) for problem in problems]
        size = np.concatenate([each.state for each in scales])
        self._input_size = np.concatenate([each.input for each in scales])
        self._A, self._B = A * size / size[:, None], B * self._input_size / size[:, None]
        self._drift, self._wanted = drift / size, wanted / size
        self._weighed = np.concatenate([np.diag(problem.cost.Q) > 0 for problem in problems])

    def unstabilisable(self) -> Iterator[str]:
        """The Popov-Belevitch-Hautus test, on the modes that do not die out."""
        modes = np.linalg.eigvals(self._A)
        for mode in np.unique(modes[np.abs(modes) > 1 - 1e-9].round(9))[::-1][:20]:
            left, sizes, _ = np.linalg.svd(
                np.hstack([self._A - mode * np.eye(len(modes)), self._B])
            )
            if sizes[-1] < 1e-7 * max(sizes[0], 1):
                where = self._worst(np.abs(left[:, -1]))
                cause = f"no input moves a mode of size {abs(mode):.4g}"
                yield f"{where}: the model is not stabilisable; {cause}"
                return

    def out_of_reach(self) -> Iterator[str]:
        """Is there a steady state at the set-points, with inputs within their limits?"""
        if not self._wanted.any():
            return
        limits, free = self._network.world.input_limits, ~self._weighed
        change = self._A - np.eye(len(self._A))
        matrix = np.hstack([self._B, change[:, free]])
        miss = change[:, ~free] @ self._wanted[~free] + self._drift
        if matrix.size:
            lower = np.append(limits.lower / self._input_size - 1e-9, np.full(free.sum(), -np.inf))
            upper = np.append(limits.upper / self._input_size + 1e-9, np.full(free.sum(), np.inf))
            miss = miss + matrix @ lsq_linear(matrix, -miss, (lower, upper), method="bvls").x
        if np.abs(miss).max() > 1e-3:
            cause = "no allowed input holds the model there. Are its `b` and `time` right?"
            yield f"{self._worst(np.abs(miss))}: the set-points are out of reach; {cause}"

    def _worst(self, by_state: Array) -> str:
        names = [
            f"agents.{n}, {label(s)}"
            for n, own in self._network.signals.items()
            for s in own.states
        ]
        return names[int(by_state.argmax())]


def _too_short(network: Scenario, period: float) -> Iterator[str]:
    state = {part.name: part.initial for part in network.world.parts}
    times: list[float] = []
    with Controller(network) as controller:
        while len(times) < 2 or (len(times) < 8 and sum(times) < 1):
            began = time.perf_counter()
            controller.act(state)
            times.append(time.perf_counter() - began)
    iterations = network.file.deployment.iterations
    messages = sum(
        len(place.neighbours) * (1 + len(own_iterations(place.turn, iterations)))
        for place in network.places
    )
    needed = HEADROOM * (min(times[1:]) + messages * MESSAGE_SECONDS) / DEADLINE
    if period < needed:
        yield f"a period of {period:g} s is too short for this machine; it needs {needed:.2g} s"
