"""Where an agent's model can hold a signal for good, within the limits of its inputs."""

import numpy as np
from scipy.optimize import linprog

from meshmpc.mpc.schedules import all_values
from meshmpc.scenario.loading import Scenario


def reach(network: Scenario, agent: str, kind: str, number: int) -> tuple[float, float]:
    """The lowest and the highest value at rest, of one state or output.

    The neighbours' inputs stay at their initial values, unless only they act on the agent. Their
    states may be anything, and each disturbance anything that its schedule has.
    """
    index = network.names.index(agent)
    problem, parts = network.problems[index], {part.name: part for part in network.world.parts}
    if problem.remainders:
        return -np.inf, np.inf
    layout, loads = problem.layout, all_values(parts[agent].schedule)
    bounds = np.zeros((layout.size, 2))
    bounds[: layout.copied_states.stop], bounds[-1] = (-np.inf, np.inf), 1
    for name, place in (layout.neighbour_inputs | {agent: layout.u}).items():
        own, moves = parts[name].inputs, name == agent or not layout.inputs
        bounds[place] = np.column_stack([own.lower, own.upper] if moves else [own.initial] * 2)
    bounds[layout.d] = np.column_stack([loads.min(axis=0), loads.max(axis=0)])
    states = np.eye(layout.size)[layout.x]
    drift = layout.folded(problem.model.discrete()) - states
    drift /= np.abs(drift).max(axis=1, keepdims=True).clip(1e-300)
    signal = layout.folded(states if kind == "state" else problem.outputs)[number]

    def furthest(sign: int) -> float:
        found = linprog(-sign * signal, A_eq=drift, b_eq=np.zeros(len(drift)), bounds=bounds)
        return float(signal @ found.x) if found.success else sign * np.inf

    return furthest(-1), furthest(1)
