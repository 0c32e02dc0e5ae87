"""What a `Controller` answers when it is asked for a value or a gradient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.mpc.parameters import flatten
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.valuation import Share
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import by_agent, of_agents


class Present(TypedDict, total=False):
    """What `Controller.act` may be told of a step, beside the state."""

    disturbance: Mapping[str, Any] | None
    applied: Mapping[str, Any] | None
    forecast: Mapping[str, Any] | None


@dataclass(frozen=True)
class Value:
    """V(s) or Q(s, a) of the whole network. The numbers are NaN if a solve failed."""

    value: float
    action: dict[str, Array]  # the plan's first inputs; agents without inputs are left out
    converged: bool
    breaches: list[str]  # the hard limits that no plan could keep


@dataclass(frozen=True)
class Gradient(Value):
    """With a derivative in the blocks that the controller's policy holds."""

    blocks: dict[str, dict[str, Array]]  # by agent and block

    def to_vector(self) -> Array:
        """In the order of the policy's `to_vector`."""
        return np.concatenate([flatten(own, own) for own in self.blocks.values()])


def value_of(network: Scenario, shares: Sequence[Share], tolerance: float) -> Value:
    named = dict(zip(network.names, shares, strict=True))
    evidence = Evidence.of_all([share.answer.outcome.evidence for share in shares])
    return Value(
        value=sum(share.value for share in shares),
        action={name: share.action for name, share in named.items() if share.action.size},
        converged=evidence.residual <= tolerance,
        breaches=[
            f"{name}: {limit}" for name, share in named.items() for limit in share.answer.breaches
        ],
    )


def gradient_of(
    network: Scenario, shares: Sequence[Share], tolerance: float, held: Mapping[str, list[str]]
) -> Gradient:
    """`held` names the policy's blocks, by agent."""
    value = value_of(network, shares, tolerance)
    named = dict(zip(network.names, shares, strict=True))
    blocks = {name: {n: named[name].gradient[n] for n in own} for name, own in held.items()}
    is_known = all(finite(flatten(share.gradient, share.gradient)) for share in shares)
    return Gradient(value.value, value.action, value.converged and is_known, value.breaches, blocks)


def directions(network: Scenario, given: Mapping[str, Any]) -> list[Array]:
    """One for each agent. That of an agent which is left out is zero."""
    zeros = {problem.name: np.zeros(problem.layout.inputs) for problem in network.problems}
    named = {name: each for name, each in zeros.items() if each.size}
    named |= of_agents(network.signals, given, "direction")
    return by_agent(network.signals, "inputs", named, "direction")
