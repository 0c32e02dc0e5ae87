"""Values that are allowed, but probably not meant."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from meshmpc.mpc.schedules import at_step
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import substituted, weight
from meshmpc.scenario.reach import reach
from meshmpc.scenario.signals import label

MOST_NAMED = 6  # islands, and agents in each
MOST_REACHED = 50  # set-points whose reach is worked out
SIDES = ("lower", "upper")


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


def setpoints_outside_limits(network: Scenario, step: int = 0) -> Iterator[str]:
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
            first = (at_step(values[key], step) for key in keys)
            for signal, size, wanted, low, high in zip(
                own.of(f"{kind}s"), weights, *first, strict=True
            ):
                if size and not low <= wanted <= high:
                    yield (
                        f"agents.{problem.name}: the set-point of {label(signal)}, {wanted:g}, "
                        f"is outside its limits {low:g} to {high:g}"
                    )


def setpoints_out_of_reach(network: Scenario, step: int) -> Iterator[str]:
    """Of those that are overridden, and that `setpoints_outside_limits` does not speak of."""
    setpoints = (each for each in network.overrides.items() if ".setpoint." in each[0].key)
    for (agent, key, number), wanted in islice(setpoints, MOST_REACHED):
        kind, own, values = key.rpartition(".")[2], network.signals[agent], network.values[agent]
        low, high = (at_step(values[f"limits.{kind}.{side}"], step)[number] for side in SIDES)
        why = "its limits"
        if kind != "input" and not low <= wanted <= high:
            continue
        if kind != "input":
            (low, high), why = own.valid(f"{kind}s")[:, number], "its sensor's range,"
        if kind != "input" and low <= wanted <= high:
            low, high = reach(network, agent, kind, number)
            why = "what the agent can hold by itself, which by its model is"
        if not low <= wanted <= high:
            signal = label(own.of(f"{kind}s")[number])
            yield (
                f"agents.{agent}: the set-point of {signal}, {wanted:g}, is outside {why} "
                f"{low:.4g} to {high:.4g}"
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


def short_series(network: Scenario) -> Iterator[str]:
    clock, steps = network.clock, network.file.simulation.episode_steps
    for place, span in network.spans.items() if clock.step_seconds else ():
        covered = (span.end - clock.origin) / (clock.step_seconds or 1)
        if clock.covers(span) and covered < steps:
            yield (
                f"{place}: its series runs out at {clock.in_words(span.end)}, after {covered:.0f} "
                f"of an episode's {steps} steps. Its last value then holds"
            )
