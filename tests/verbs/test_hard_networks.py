"""Networks of awkward kinds, on default settings, against the centralised solve."""

import numpy as np
import pytest
from networks import random_network, random_state, star

import meshmpc


def each(**edits):
    """Apply `edit(value, number of the agent)` to a key, such as cost_Q, of every agent."""

    def change(data):
        for number, agent in enumerate(data["agents"].values()):
            for path, edit in edits.items():
                section, key = path.split("_")
                if key in agent[section]:
                    agent[section][key] = edit(agent[section][key], number)

    return change


def top(**settings):
    return lambda data: data.update(settings)


def times(factor):
    return lambda value, number: np.multiply(value, factor(number))


APART = times(lambda number: 1e3 ** (number - 1))
KINDS = {
    "one stage": [top(horizon=1)],
    "a long, discounted horizon": [top(horizon=110, discount=0.6)],
    "unstable and long": [
        top(horizon=25),
        each(model_A=times(lambda _: 1.35), limits_input=lambda *_: {}),
    ],
    "unstable and saturated": [top(horizon=12), each(model_A=times(lambda _: 1.4))],
    "strong coupling": [
        each(model_coupling=lambda c, _: {j: np.multiply(m, 10) for j, m in c.items()})
    ],
    "costs a million apart": [each(cost_Q=APART, cost_R=APART, cost_violation=APART)],
    "states without cost": [each(cost_Q=lambda q, number: np.multiply(q, number == 0))],
    "nearly hard limits": [each(cost_violation=times(lambda _: 1e4))],
    "nearly free inputs": [each(cost_R=times(lambda _: 1e-6))],
    "limits that stand for none": [
        each(
            limits_state=lambda *_: {"lower": -1e9, "upper": 1e9},
            limits_input=lambda *_: {"upper": 1e12},
        )
    ],
    "inputs that cannot move": [each(limits_input=lambda *_: {"lower": 0.1, "upper": 0.1})],
    "a star": [lambda data: data.update(agents=star())],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_it_converges_to_the_centralised_solution(kind, seed):
    data = random_network(seed, 3)
    for agent in data["agents"].values():
        del agent["plant"]
    for change in KINDS[kind]:
        change(data)
    state = random_state(meshmpc.load(data), seed)
    found, exact = (
        meshmpc.solve(data, state, runtime="local", centralised=c) for c in (False, True)
    )
    assert found.converged
    assert found.value == pytest.approx(exact.value, rel=1e-6)
    for name, action in exact.action.items():
        assert found.action[name] == pytest.approx(action, rel=1e-4, abs=1e-4)


def test_a_loop_that_starts_unstable_is_caught_and_learned(tmp_path):
    """The model has the sign of B wrong."""
    plant = {"B": -0.3, "initial": 0.1, "noise": {"lower": -0.01, "upper": 0.01}}
    agent = {"model": {"A": 0.95, "B": 0.5}, "cost": {"Q": 1, "R": 10}, "plant": plant}
    run = meshmpc.train(
        {"horizon": 10, "agents": {"a": agent}}, tmp_path, steps=400, runtime="local"
    )
    assert meshmpc.Policy.read(tmp_path).blocks("a")["B"].item() == pytest.approx(-0.3, abs=0.03)
    assert run.after.cost < run.before.cost / 20
