"""Values that are allowed, but probably not meant."""

from collections.abc import Iterator

import numpy as np

from meshmpc.mpc.schedules import at_step
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import substituted, weight
from meshmpc.scenario.signals import label

MOST_NAMED = 6  # islands, and agents in each


def islands(network: Scenario) -> Iterator[str]:
    if len(network.islands) > 1:
        yield (
            f"agents: {islands_in_words(network)}. Each is controlled on its own, and learning is "
            "refused; if they are meant to be one, add the missing coupling"
        )


def islands_in_words(network: Scenario) -> str:
    def listed(names: list[str]) -> str:
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        return ", ".join(names[:MOST_NAMED]) + more

    parts = listed([f"[{listed(island)}]" for island in network.islands])
    return f"the network is not connected, but in {len(network.islands)} islands: {parts}"


def setpoints_outside_limits(network: Scenario) -> Iterator[str]:
    for problem in network.problems:
        agent, own = network.agents[problem.name], network.signals[problem.name]
        values = network.values[problem.name]
        moving = np.asarray(problem.cost.errors[:, problem.layout.d].any(axis=1))
        weighed = {
            "state": np.diag(problem.cost.Q) * ~moving[: problem.layout.states],
            "output": np.diag(
                weight(
                    substituted(agent.cost.output, agent.parameters, ""),
                    len(own.of("outputs")),
                    "",
                    "",
                )
            ),
        }
        for kind, weights in weighed.items():
            keys = f"cost.setpoint.{kind}", f"limits.{kind}.lower", f"limits.{kind}.upper"
            first = (at_step(values[key], 0) for key in keys)
            for signal, size, wanted, low, high in zip(
                own.of(f"{kind}s"), weights, *first, strict=True
            ):
                if size and not low <= wanted <= high:
                    yield (
                        f"agents.{problem.name}: the set-point of {label(signal)}, {wanted:g}, "
                        f"is outside its limits {low:g} to {high:g}"
                    )


def starts_outside_limits(network: Scenario) -> Iterator[str]:
    for part, truth in zip(network.problems, network.world.truths, strict=True):
        own, first = slice(part.layout.states), truth.initial[: part.layout.states]
        outside = (part.soft.lower[own] > first) | (part.soft.upper[own] < first)
        if outside.any() and network.agents[part.name].plant.initial is None:
            start = "the operating point" if first.any() else "zero"
            cause = f"is left out, so the simulator starts at {start}, outside the limits"
            yield f"agents.{part.name}.plant.initial: {cause}"


def short_horizons(network: Scenario) -> Iterator[str]:
    for problem in network.problems:
        layout, acting = problem.layout, np.asarray(problem.model.discrete().any(axis=0))
        lags = zip(layout.lags, acting[layout.lagged], strict=True)
        longest = max(
            (steps for (source, steps), acts in lags if acts and source < layout.u.stop), default=0
        )
        if longest and problem.horizon <= longest + 1:
            yield (
                f"agents.{problem.name}: a dead time of {longest} steps leaves the horizon of "
                f"{problem.horizon} no time to see that input's effect; lengthen the horizon"
            )
