"""A policy for the user's own loop: states in, inputs out, one step at a time."""

from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, Self

import uvloop

from meshmpc.actors.fleet import LocalFleet
from meshmpc.driver.arguments import admm_for, disturbances_at
from meshmpc.driver.roles import agent_roles, specs
from meshmpc.mpc.arrays import Array
from meshmpc.protocols.messages import Observation
from meshmpc.scenario.loading import ScenarioLike, load
from meshmpc.scenario.signals import by_agent
from meshmpc.storage.policy import PolicyLike, parameters_for


class Controller:
    """The agents run in this process, and keep their warm starts between calls."""

    def __init__(
        self,
        scenario: ScenarioLike,
        policy: PolicyLike = None,
        *,
        mode: Literal["training", "deployment"] = "deployment",
    ) -> None:
        network = self._network = load(scenario)
        parameters, admm = parameters_for(network, policy), admm_for(network, mode)
        self._roles = agent_roles(specs(network.problems, network.places, parameters, admm=admm))
        self._fleet = LocalFleet(network.places)
        # A thread of its own, since the caller's may be running an event loop already.
        self._loop, self._thread = uvloop.new_event_loop(), ThreadPoolExecutor(1)
        self.reset()

    def reset(self) -> None:
        """Go back to step 0 of the schedules, and forget the last plan and input."""
        self._step = 0
        self._applied = [problem.inputs.initial for problem in self._network.problems]
        self._run(self._fleet.begin(self._roles))

    def act(
        self, state: Mapping[str, Any], disturbance: Mapping[str, Any] | None = None
    ) -> dict[str, Array]:
        """Each agent's input. A given disturbance is held, in place of the schedule."""
        network = self._network
        states = by_agent(network.signals, "states", state, "state")
        windows = disturbances_at(network, self._step, disturbance)
        seen = [
            Observation(0, 0, False, *own)
            for own in zip(self._applied, states, windows, strict=True)
        ]
        found = self._run(
            self._fleet.each("act", {i: (self._step, own) for i, own in enumerate(seen)})
        )
        self._step, self._applied = self._step + 1, [found[index] for index in range(len(seen))]
        return {n: u.copy() for n, u in zip(network.names, self._applied, strict=True) if u.size}

    def close(self) -> None:
        self._thread.shutdown()
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        return self._thread.submit(self._loop.run_until_complete, work).result()
