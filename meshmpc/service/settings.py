"""What operators have changed in a running service. This is what its state folder keeps."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from meshmpc.driver.roles import specs
from meshmpc.plant.world import ValueName
from meshmpc.protocols.spec import AgentSpec
from meshmpc.scenario.loading import Scenario
from meshmpc.service.overrides import Overrides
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
    overrides: Overrides = field(default_factory=Overrides)
    told: list[list[str]] = field(default_factory=list)  # the constants that have had a forecast
    stopped: str | None = None  # why learning gave up, until the mode is set again

    def with_policy(self, policy: PolicyData) -> "Settings":
        return replace(self, policy=policy, earlier=[*self.earlier, self.policy][-MOST_EARLIER:])

    def scenario(self, base: Scenario, further: Iterable[ValueName] = ()) -> Scenario:
        """The scenario with the overrides, checked like a file.

        The values that have been `told`, and some `further` ones, can vary in it.
        """
        told = {*further, *((owner, name) for owner, name in self.told)}
        return base.overriding(self.overrides.values).telling(told)

    def specs(self, scenario: Scenario, period: float, seed: int) -> list[AgentSpec]:
        file = scenario.file
        return specs(
            scenario.problems,
            scenario.borders.places if scenario.borders else scenario.places,
            parameters_for(scenario, Policy.from_dict(self.policy) if self.policy else None),
            admm=file.solver,
            deployment=replace(file.deployment, period=period),
            seed=seed,
            episode_steps=file.simulation.episode_steps,
        )
