"""Deployment mode with default settings, against converged ADMM and published figures."""

import numpy as np
import plants
import pytest
from networks import in_other_units, random_network, star
from plants import episode

import meshmpc


def assert_as_good_as_converged(data, steps=None):
    short, converged = (episode(data, mode, steps) for mode in ("deployment", "training"))
    assert short.costs == pytest.approx(converged.costs, rel=0.02)


def test_chargers_share_their_feeder_from_the_first_step():
    found = episode(plants.chargers())
    np.testing.assert_allclose(found.inputs[0], 2, atol=1e-4)
    assert found.costs == pytest.approx([10 * 3 * 0.01 * 2**2], rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_cars_keep_to_their_feeders_limit(seed):
    assert episode(plants.cars(seed)).inputs[0].sum(axis=1).max() == pytest.approx(8, rel=0.002)
    assert_as_good_as_converged(plants.cars(seed))


@pytest.mark.parametrize("mode", ["deployment", "training"])
@pytest.mark.parametrize(("plant", "rest"), [(plants.rooms(), 1), (plants.tanks(98.1, 101325), 3)])
def test_a_plant_at_rest_is_left_at_rest_in_kelvin_and_pascal(plant, rest, mode):
    found = episode(plant, mode, steps=10)
    np.testing.assert_allclose(found.inputs[0], rest, atol=1e-6)
    assert found.costs[0] < 1e-12
    assert found.rounds[0].max() <= 4


@pytest.mark.parametrize("by_states", [False, True])
def test_the_canal_costs_what_a_centralised_controller_does(by_states):
    assert episode(plants.canal(by_states)).costs == pytest.approx([127.86], rel=0.005)


@pytest.mark.parametrize(
    "name", ["power", "platoon", "building", "tanks", "column", "chargers", "rooms"]
)
def test_the_untrained_built_ins_cost_what_converged_admm_does(name):
    assert_as_good_as_converged(name, steps=60)


def test_the_trained_academic_example_takes_few_rounds(academic_run):
    assert np.median(episode("academic", policy=academic_run).rounds[0]) <= 15


@pytest.mark.parametrize("seed", range(8))
def test_random_networks_cost_what_converged_admm_does(seed):
    kinds = {"general": seed % 2 == 1, "by_inputs": seed % 4 > 1, "model_error": 0.2}
    assert_as_good_as_converged(random_network(seed, **kinds), steps=15)


@pytest.mark.parametrize("seed", range(6))
def test_shared_resources_cost_what_converged_admm_does(seed):
    assert_as_good_as_converged(plants.shared_resource(seed), steps=12)


@pytest.mark.parametrize("seed", range(3))
def test_stars_cost_what_converged_admm_does(seed):
    rng, noise = np.random.default_rng(seed), {"lower": -0.02, "upper": 0.02}
    agents = {
        name: agent | {"plant": {"initial": rng.uniform(-0.3, 0.3), "noise": noise}}
        for name, agent in star().items()
    }
    assert_as_good_as_converged({"horizon": 6, "agents": agents}, steps=10)


@pytest.mark.parametrize("mode", ["deployment", "training"])
@pytest.mark.parametrize("origin", [273.15, 1e5])
@pytest.mark.parametrize("seed", range(6))
def test_units_and_origin_change_no_input(seed, origin, mode):
    data = random_network(seed, model_error=0.2)
    if seed % 3:  # states with no cost and no limit, whose size nothing states
        agent = data["agents"]["a0"]
        agent["cost"]["Q"], agent["limits"]["state"] = np.zeros(len(agent["cost"]["Q"])), {}
    other, units = in_other_units(data, seed, origin)
    plain, found = (episode(each, mode, steps=12).inputs[0] for each in (data, other))
    np.testing.assert_allclose(found / units, plain, atol=1e-4 * 1.4)


@pytest.mark.parametrize("weak", [1e-17, 1e-11, 1e-4])
@pytest.mark.parametrize("kind", ["kept", "lent", "weighted", "limited", "coupled", "summed"])
def test_a_state_that_its_own_input_barely_moves_spoils_no_input(kind, weak):
    """Rounding in a discretisation leaves such gains in place of zeros, and so does learning."""
    data, start = plants.barely_driven(weak, kind), {"a": [1, 1], "b": [-0.5, 2], "sum": 0}
    exact = meshmpc.solve(plants.barely_driven(0, kind), start, centralised=True).action
    central = meshmpc.solve(data, start, centralised=True).action
    best = np.append(exact["a"], exact["b"])
    np.testing.assert_allclose(np.append(central["a"], central["b"]), best, atol=1e-3)
    for mode, error in (("training", 1e-3), ("deployment", 0.04)):  # the latter is 1% of the range
        found = episode(data, mode, steps=1).inputs[0][0]
        np.testing.assert_allclose(found, best, atol=error)


@pytest.mark.parametrize("horizon", [30, 40, 80])
@pytest.mark.parametrize("state", [3, -2.1])
def test_an_unstable_plant_that_is_out_of_reach_gets_full_input(horizon, state):
    agent = {"model": {"A": 1.5, "B": 1}, "cost": {"Q": 1, "R": 0.1}}
    data = {
        "horizon": horizon,
        "agents": {"a": agent | {"limits": {"input": {"lower": -1, "upper": 1}}}},
    }
    escape = 2 + (abs(state) - 2) * 1.5 ** np.arange(horizon)
    for centralised in (False, True):
        found = meshmpc.solve(data, {"a": state}, runtime="local", centralised=centralised)
        assert found.value == pytest.approx(escape @ escape, rel=1e-6)
    with meshmpc.Controller(data, period=1000) as controller:
        assert controller.act({"a": state})["a"] == pytest.approx(-np.sign(state))
