"""Controllers that do not learn, run by the same distributed agents."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from meshmpc.driver.arguments import at_least, check_is_linear
from meshmpc.errors import InputError
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sampling import over_samples
from meshmpc.plant.noise import SAMPLING, DrawnNoise
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.schema import Agent
from meshmpc.scenario.signals import MAX_WEIGHTS
from meshmpc.scenario.truth import overlaid


@dataclass(frozen=True)
class Baseline:
    """Nominal MPC, or scenario MPC over samples of the noise and of the model's `spread`."""

    kind: Literal["nominal", "scenario"]
    model: Literal["believed", "true"] = "believed"
    samples: int = 25

    def __post_init__(self) -> None:
        if self.kind not in ("nominal", "scenario"):
            raise InputError("baseline", f"must be nominal or scenario, not {self.kind!r}")
        if self.model not in ("believed", "true"):
            raise InputError("model", f"must be believed or true, not {self.model!r}")
        at_least(1, samples=self.samples)

    def network(self, scenario: Scenario) -> Scenario:
        """The scenario with the model that this baseline is given, and nothing to learn."""
        agents = {name: self._agent(agent) for name, agent in scenario.agents.items()}
        solver = scenario.file.solver
        if self.kind == "scenario":  # its QPs are large, and only its first input is used
            solver = replace(solver, tolerance=max(solver.tolerance, 1e-3))
        file = scenario.file.model_copy(
            update={"agents": agents, "network": None, "solver": solver}
        )
        if self.kind == "scenario":
            check_is_linear(scenario, "baseline")
        for problem in scenario.problems if self.kind == "scenario" else ():
            layout = problem.layout
            linear = len(problem.products) or len(problem.kinks) or layout.meters
            if problem.filter or layout.lags or layout.profiles or linear or layout.meter_sources:
                cause = (
                    "scenario MPC takes no estimator, dead time, moves, prices, meters or "
                    "varying values"
                )
                raise InputError("baseline", f"{cause}, and {problem.name} has some; use nominal")
        widest = max(problem.layout.size for problem in scenario.problems) * self.samples
        if self.kind == "scenario" and widest**2 * (file.horizon + 1) > MAX_WEIGHTS:
            raise InputError("samples", f"{self.samples} make an agent's problem too large")
        return Scenario(file, scenario.source)

    def problems(self, network: Scenario, seed: int, episode: int) -> list[Problem]:
        """Scenario MPC draws anew for each episode, and holds each sample over the horizon."""
        if self.kind == "nominal":
            return network.problems
        world, noise = network.world, DrawnNoise(network.world, seed, SAMPLING)
        draws = [noise.at(episode, sample) for sample in range(self.samples)]
        random, states = np.random.default_rng([seed, SAMPLING + 1, episode]), world.states[-1].stop
        problems = []
        for problem, spread, x, d in zip(
            network.problems, network.spreads, world.states, world.disturbances, strict=True
        ):
            transitions = [spread.draw(problem.model, random) for _ in draws]
            for F, draw in zip(transitions, draws, strict=True):
                F[:, -1] += draw[x] + F[:, problem.layout.d] @ draw[states:][d]
            problems.append(over_samples(problem, transitions))
        return problems

    def _agent(self, agent: Agent) -> Agent:
        changes: dict[str, object] = {"learn": [], "bounds": {}}
        if self.model == "true":
            if agent.plant.equations:
                raise InputError("model", "cannot be the true one where the plant has `equations`")
            changes["model"] = overlaid(agent.model, agent.plant).model_copy(
                update={"spread": None}
            )
            changes["parameters"] = agent.parameters | agent.plant.parameters
        return agent.model_copy(update=changes)
