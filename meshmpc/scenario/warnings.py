"""Values that are allowed, but probably not meant."""

from collections.abc import Iterator

import numpy as np

from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label


def setpoints_outside_limits(network: Scenario) -> Iterator[str]:
    for problem in network.problems:
        errors, weights, soft = problem.cost.errors, np.diag(problem.cost.Q), problem.soft
        for row, signal in enumerate(network.signals[problem.name].states):
            wanted, low, high = 0.0 - errors[row, -1], soft.lower[row], soft.upper[row]
            if (
                weights[row]
                and not errors[row, problem.layout.d].any()
                and not low <= wanted <= high
            ):
                yield (
                    f"agents.{problem.name}: the set-point of {label(signal)}, {wanted:g}, "
                    f"is outside its limits {low:g} to {high:g}"
                )


def starts_outside_limits(network: Scenario) -> Iterator[str]:
    for part in network.world.parts:
        own = slice(part.layout.states)
        outside = (part.soft.lower[own] > 0) | (part.soft.upper[own] < 0)
        if outside.any() and network.agents[part.name].plant.initial is None:
            cause = "is left out, so the simulator starts at zero, outside the limits"
            yield f"agents.{part.name}.plant.initial: {cause}"
