"""Closed-loop runs of mixed networks in deployment mode, each step judged by the textbook MPC."""

from typing import NamedTuple

import mixed
import numpy as np
import textbook

import meshmpc

FAR_OFF, COSTLY = 0.05, 1e-3  # of an input's range, and of the optimal value's magnitude


class Step(NamedTuple):
    converged: bool
    rounds: int
    off: float  # the input that is furthest from the best, as a share of its range
    loss: float  # by how much the inputs raise the optimal value, as a share of its magnitude
    estimate: float  # the controller's own estimate of its loss, as the same share

    @property
    def is_wrong(self):
        return self.converged and self.off > FAR_OFF and self.loss > COSTLY


def closed_loop(network, units, controller):
    """At each step: its number, the states, the earlier inputs and the new ones, in plain units."""
    states = {name: own.initial for name, own in network.agents.items()}
    past = textbook.at_rest(network)
    for step in range(mixed.STEPS):
        if step == mixed.SURPRISE:
            states = {name: x + network.agents[name].push for name, x in states.items()}
        inputs = units.plain(controller.act(units.read(states)))
        yield step, states, past, inputs
        past = [*past, inputs]
        states = textbook.advance(network, step, states, past)


def judged(network, step, states, past, inputs, controller, units):
    problem = textbook.Mpc(network, step, states, past)
    value, best = problem.solve()
    off = max(
        (np.abs(inputs[name] - best[name]) / (1 - own.lower)).max(initial=0)
        for name, own in network.agents.items()
    )
    losses = problem.solve(inputs)[0] - value, controller.loss / units.cost
    loss, estimate = (float(each / (abs(value) + 1e-300)) for each in losses)
    return Step(controller.converged, controller.rounds, float(off), loss, estimate)


def run(seed, settings=None, draw=mixed.draw):
    """The period is so long that no deadline depends on how busy the machine is."""
    network = draw(seed)
    units = mixed.Units(network, seed)
    data = mixed.scenario(network, units) | (settings or {})
    with meshmpc.Controller(data, period=1000) as controller:
        steps = closed_loop(network, units, controller)
        return [judged(network, *step, controller, units) for step in steps]
