"""What operators have changed in a running service. This is what its state folder keeps."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from meshmpc.driver.roles import specs
from meshmpc.errors import InputError
from meshmpc.plant.world import ValueName
from meshmpc.protocols.spec import AgentSpec
from meshmpc.scenario import schema
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.validation import suggestion, validated
from meshmpc.storage.policy import Policy, parameters_for

MOST_EARLIER = 10  # policies that can be rolled back to
Mode = Literal["deployment", "learning"]
PolicyData = dict[str, Any] | None  # None is the untrained controller


@dataclass(frozen=True)
class Settings:
    """What the agents run with, beside the scenario. Each change has a new `version`."""

    version: int = 1
    mode: Mode = "deployment"
    policy: PolicyData = None  # while learning: the best that has been validated
    earlier: list[PolicyData] = field(default_factory=list)
    setpoints: dict[str, dict[str, Any]] = field(default_factory=dict)  # by agent
    limits: dict[str, dict[str, Any]] = field(default_factory=dict)
    told: list[list[str]] = field(default_factory=list)  # the constants that have had a forecast
    stopped: str | None = None  # why learning gave up, until the mode is set again

    def with_policy(self, policy: PolicyData) -> "Settings":
        return replace(self, policy=policy, earlier=[*self.earlier, self.policy][-MOST_EARLIER:])

    def scenario(self, base: Scenario, further: Iterable[ValueName] = ()) -> Scenario:
        """The scenario with the changed set-points and limits, checked like a file.

        The values that have been `told`, and some `further` ones, can vary in it.
        """
        told = {*further, *((owner, name) for owner, name in self.told)}
        if not (self.setpoints or self.limits):
            return base.telling(told)
        agents = dict(base.agents)
        for name in dict.fromkeys([*self.setpoints, *self.limits]):
            if name not in agents:
                raise InputError(name, "is not an agent" + suggestion(name, base.names))
            data = agents[name].model_dump(exclude_defaults=True, warnings=False)
            cost = {"setpoint": self.setpoints.get(name, {})}
            changes = {"cost": cost, "limits": self.limits.get(name, {})}
            agents[name] = validated(schema.Agent, merged(data, changes))
        file = base.file.model_copy(update={"agents": agents, "network": None})
        return Scenario(file, base.source, told, base)

    def specs(self, scenario: Scenario, period: float, seed: int) -> list[AgentSpec]:
        file = scenario.file
        return specs(
            scenario.problems,
            scenario.places,
            parameters_for(scenario, Policy.from_dict(self.policy) if self.policy else None),
            admm=file.solver,
            deployment=replace(file.deployment, period=period),
            recipe=file.learning.robust,
            seed=seed,
            episode_steps=file.simulation.episode_steps,
        )


def merged(base: Any, changes: dict[str, Any]) -> dict[str, Any]:
    base = base if isinstance(base, dict) else {}
    inner = {k: merged(base.get(k), v) for k, v in changes.items() if isinstance(v, dict)}
    return {**base, **changes, **inner}
