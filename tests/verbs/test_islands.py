"""Networks in several parts, against the centralised solution and against each part on its own."""

import re

import numpy as np
import pytest
from networks import islands, like_agents, random_state
from scipy.spatial.distance import pdist

import meshmpc
from meshmpc.scenario.graph import drawing, partition

ISLANDS = [["a0", "a1", "a2"], ["alone"], ["b0", "b1", "b2", "b3"]]


@pytest.fixture(scope="module")
def data():
    return islands()


def test_v_and_q_are_those_of_the_whole_network(data):
    scenario = meshmpc.load(data)
    state, action = random_state(scenario, 0), None
    for _ in "VQ":
        exact = meshmpc.solve(scenario, state, action, centralised=True)
        found = meshmpc.solve(scenario, state, action, runtime="local")
        parts = [
            meshmpc.solve(
                data | {"agents": {name: data["agents"][name] for name in island}},
                {name: state[name] for name in island},
                action and {name: action[name] for name in island if name in action},
                centralised=True,
            ).value
            for island in ISLANDS
        ]
        assert found.converged
        assert [found.value, exact.value] == pytest.approx([sum(parts)] * 2, abs=1e-6)
        for name, inputs in exact.inputs.items():
            np.testing.assert_allclose(found.inputs[name], inputs, atol=1e-6)
        action = {name: 0.5 * u for name, u in exact.action.items()}


def test_a_controller_gives_the_centralised_inputs(data):
    state = random_state(meshmpc.load(data), 1)
    exact = meshmpc.solve(data, state, centralised=True).action
    with meshmpc.Controller(data, period=60) as controller:
        found = controller.act(state)
        assert controller.converged
    for name, inputs in exact.items():
        np.testing.assert_allclose(found[name], inputs, atol=1e-2)


def test_evaluate_charges_the_cost_of_all_islands(data):
    def cost(names):
        part = data | {"agents": {name: data["agents"][name] for name in names}}
        return meshmpc.evaluate(part, episodes=1, runtime="local").costs[0]

    whole = cost(data["agents"])
    assert whole == pytest.approx(sum(map(cost, ISLANDS)), rel=1e-4)


def test_check_names_the_islands_and_train_refuses_them(data, tmp_path):
    named = "3 islands: [a0, a1, a2], [alone], [b0, b1, b2, b3]"
    assert meshmpc.load(data).islands == ISLANDS
    assert any(named in warning for warning in meshmpc.check(data).warnings)
    with pytest.raises(meshmpc.InputError, match=re.escape(named)):
        meshmpc.train(data, tmp_path / "run", runtime="local")
    assert not (tmp_path / "run").exists()
    assert meshmpc.load("academic").islands == [["1", "2", "3"]]


def test_islands_are_drawn_apart_and_shared_among_actors(data):
    scenario = meshmpc.load(data)
    points, _ = drawing(scenario.problems)
    assert np.abs(points).max() == 1
    assert pdist(points).min() > 0.1
    groups = partition(scenario.places, 2)
    assert sorted(map(len, groups)) == [4, 4]
    assert {*groups[0], *groups[1]} == set(range(8))


def test_a_large_island_need_not_hold_the_first_agent(data):
    chain = meshmpc.load(like_agents(2, shape="chain", size=201))
    agents = {name: agent.model_dump(exclude_defaults=True) for name, agent in chain.agents.items()}
    scenario = meshmpc.load(data | {"agents": {"alone": data["agents"]["alone"]} | agents})
    assert [place.depth for place in scenario.places[:2]] == [0, 200]
    assert np.isfinite(drawing(scenario.problems)[0]).all()
