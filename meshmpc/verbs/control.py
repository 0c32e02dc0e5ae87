"""A policy for the user's own loop: states in, inputs out, one step at a time."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, Literal, Self

import uvloop

from meshmpc.actors.fleet import LocalFleet
from meshmpc.driver.arguments import deployment_for, disturbances_at
from meshmpc.driver.faults import FaultLog
from meshmpc.driver.roles import agent_roles, specs
from meshmpc.driver.runtime import run_on
from meshmpc.mpc.arrays import Array
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.step import FAULTS, Decision
from meshmpc.scenario.loading import ScenarioLike, load
from meshmpc.scenario.signals import by_agent
from meshmpc.storage.policy import PolicyLike, parameters_for


class Controller:
    """The agents run in this process, and keep their warm starts between calls.

    After each `act`, `converged` says whether ADMM met its tolerance, `rounds` how many it took,
    and `fallback` names the agents that could not solve, and so gave their last plan or their safe
    input. Either fault is also logged when it begins.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        policy: PolicyLike = None,
        *,
        mode: Literal["training", "deployment"] = "deployment",
        period: float | None = None,
    ) -> None:
        network = self._network = load(scenario)
        solving = {"admm": network.file.solver, "deployment": deployment_for(network, mode, period)}
        parameters = parameters_for(network, policy)
        self._roles = agent_roles(specs(network.problems, network.places, parameters, **solving))
        self._fleet, self._loop = LocalFleet(network.places), uvloop.new_event_loop()
        self.reset()

    def reset(self) -> None:
        """Go back to step 0 of the schedules, and forget the last plan and input."""
        self.converged, self.rounds = True, 0
        self.fallback: list[str] = []
        self._step, self._log, self._interrupted = 0, FaultLog(), False
        self._applied = [problem.inputs.initial for problem in self._network.problems]
        run_on(self._loop, self._fleet.begin(self._roles))

    def act(
        self, state: Mapping[str, Any], disturbance: Mapping[str, Any] | None = None
    ) -> dict[str, Array]:
        """Each agent's input. A given disturbance is held, in place of the schedule."""
        network = self._network
        states = by_agent(network.signals, "states", state, "state")
        windows = disturbances_at(network, self._step, disturbance)
        calls = {
            index: (self._step, Observation(0, 0, False, *own))
            for index, own in enumerate(zip(self._applied, states, windows, strict=True))
        }
        if self._interrupted:  # the agents were left in different rounds
            run_on(self._loop, self._fleet.begin(self._roles))
        self._interrupted = True
        found = run_on(self._loop, self._fleet.each("act", calls))
        self._take({name: found[index] for index, name in enumerate(network.names)})
        return {n: u.copy() for n, u in zip(network.names, self._applied, strict=True) if u.size}

    def close(self) -> None:
        if not self._loop.is_running():  # else an interrupted solve is still busy on it
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take(self, decisions: dict[str, Decision]) -> None:
        for name, decision in decisions.items():
            self._log.note(self._step, name, compress(FAULTS, decision.faults))
        outcomes = [decision.answer.outcome for decision in decisions.values()]
        self.converged = all(outcome.converged for outcome in outcomes)
        self.rounds = 1 + max(outcome.iterations for outcome in outcomes)
        self.fallback = [name for name, each in decisions.items() if each.answer.solution is None]
        self._applied = [decision.input for decision in decisions.values()]
        self._step, self._interrupted = self._step + 1, False
