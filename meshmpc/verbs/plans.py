"""A plan in the scenario's own names."""

from collections.abc import Sequence
from typing import Any

from meshmpc.mpc.arrays import Array
from meshmpc.scenario.loading import Scenario


def by_name(network: Scenario, trajectories: Sequence[Array | None]) -> dict[str, Any]:
    """By agent and signal; a meter of the network stands by its own name. None is no plan.

    States and outputs have the stages 0..N, and inputs, disturbances and meters 0..N-1.
    """
    found: dict[str, Any] = {}
    for problem, z in zip(network.problems, trajectories, strict=True):
        if z is None:
            continue
        own, layout = network.signals[problem.name], problem.layout
        blocks = [
            ([] if own.hidden else own.states, z[:, layout.x]),
            (own.outputs, z @ problem.outputs.T),
            (own.inputs, z[:-1, layout.u]),
            (own.disturbances, z[:-1, layout.d]),
        ]
        signals = {s.name: values[:, i] for names, values in blocks for i, s in enumerate(names)}
        meters = list(network.agents[problem.name].meters)
        for number, title in enumerate(problem.meters.titles):
            readings = z[:-1, layout.m.start + number]
            if number < len(meters):
                signals[meters[number]] = readings
            elif title:
                found[title] = readings
        found[problem.name] = signals
    return found
