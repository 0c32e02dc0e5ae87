"""Coupling through inputs, and the ramp hold."""

import numpy as np
import plants
import pytest
from networks import random_network, random_state
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc import copies
from meshmpc.storage.checkpoint import read_checkpoint

RAMP = {"time": "continuous", "dt": 0.3, "coupling_hold": "ramp"}


def assert_centralised(scenario, state, action=None, **options):
    found = meshmpc.solve(scenario, state, action, runtime="local", **options)
    exact = meshmpc.solve(scenario, state, action, centralised=True)
    assert found.converged
    assert found.value == pytest.approx(exact.value, rel=1e-6)
    for name, blocks in exact.gradient.items():
        np.testing.assert_allclose(found.inputs[name], exact.inputs[name], atol=1e-5)
        for block, gradient in blocks.items():
            np.testing.assert_allclose(found.gradient[name][block], gradient, rtol=1e-4, atol=1e-4)
    return found


@pytest.mark.parametrize("hold", ["held", "ramp"])
@pytest.mark.parametrize("seed", range(5))
def test_v_q_and_gradients_equal_the_centralised_ones(seed, hold):
    data = random_network(seed, general=True, by_inputs=True) | RAMP | {"coupling_hold": hold}
    state = random_state(meshmpc.load(data), seed)
    best = assert_centralised(data, state).action
    assert_centralised(data, state, {name: 0.5 * u + 0.05 for name, u in best.items()})


@pytest.mark.parametrize("form", ["sparse", "fewer copies"])
def test_every_form_of_the_local_problem_has_them(form, monkeypatch):
    data = random_network(2, 8, general=True, by_inputs=True, horizon=4) | RAMP
    monkeypatch.setattr(copies, "WORTHWHILE", 1)
    settings = meshmpc.AdmmSettings(1e-8, backend="osqp" if form == "sparse" else "daqp")
    assert_centralised(data, random_state(meshmpc.load(data), 2), admm=settings)


def test_johanssons_tank_matches_the_centralised_solve():
    found = assert_centralised(plants.tanks(), {"a": [15, 1], "b": [10, 2]})
    assert np.abs(found.gradient["a"]["input_coupling.b"]).min() > 0.01


def test_a_model_is_cut_whatever_its_b_and_gives_the_lqr_input():
    rng = np.random.default_rng(0)
    A, B, x = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    agents = {
        "a": {"states": [0, 1], "inputs": [0], "cost": {"Q": 1, "R": 1}},
        "b": {"states": [2], "inputs": [1], "cost": {"Q": 1, "R": 1}},
    }
    scenario = meshmpc.cut((A, B), agents, horizon=30)
    found = meshmpc.solve(scenario, {"a": x[:2], "b": x[2:]}, runtime="local")
    P = solve_discrete_are(A, B, np.eye(3), np.eye(2))
    lqr = -np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A @ x)
    np.testing.assert_allclose([*found.action["a"], *found.action["b"]], lqr, atol=1e-6)


def test_the_simulator_feels_a_neighbours_input():
    found = plants.episode(plants.canal(True))
    level, arriving, taken = found.states[0][:, 0], found.states[0][:, 1], found.inputs[0][:, 1]
    np.testing.assert_allclose(np.diff(level), (arriving - taken - 20)[:-1] * 2 / 6492, atol=1e-12)


def test_the_ramp_is_exact_for_a_neighbour_that_moves_linearly():
    agents = {
        "cart": {"model": {"A": 0, "B": 1}, "cost": {"Q": 1, "R": 1}},
        "mass": {"model": {"A": -3, "coupling": {"cart": 2}}, "cost": {"Q": 1}},
    }
    data, state = RAMP | {"horizon": 2, "agents": agents}, {"cart": 1, "mass": 0.5}
    found = meshmpc.solve(data, state, {"cart": -2}, runtime="local")
    exact = solve_ivp(
        lambda t, x: -3 * x + 2 * (1 - 2 * t), (0, 0.3), [0.5], rtol=1e-10, atol=1e-12
    )
    assert found.states["mass"][1, 0] == pytest.approx(exact.y[0, -1], rel=1e-8)


def test_swinging_machines_need_the_ramp_and_check_says_so():
    def cost(data):
        return meshmpc.evaluate(
            data, episodes=1, mode="deployment", period=1000, runtime="local"
        ).costs[0]

    held, ramp = plants.generators(), plants.generators() | RAMP
    assert any("coupling_hold: ramp" in each for each in meshmpc.check(held, period=60).warnings)
    assert meshmpc.check(ramp, period=60).warnings == []
    assert cost(ramp) < 0.5 * cost(held)


def test_learning_finds_a_neighbours_gains_within_its_first_trials(tmp_path):
    agent = {
        "model": {
            "A": -1,
            "B": 1,
            "coupling": {"neighbour": "k"},
            "input_coupling": {"neighbour": "g"},
        },
        "parameters": {"k": 0.2, "g": 0.1},
        "learn": ["physical"],
        "cost": {"Q": 1, "R": 0.1, "setpoint": {"state": 1}},
        "plant": {"parameters": {"k": 0.5, "g": 0.4}, "noise": {"lower": -0.002, "upper": 0.002}},
    }
    network = {"shape": "chain", "size": 2, "agent": agent}
    data = RAMP | {"horizon": 4, "dt": 0.2, "network": network}
    assert meshmpc.train(data, tmp_path, steps=200, runtime="local").dropped == 0
    in_use = read_checkpoint(tmp_path / "checkpoint.bin")["members"][0]["learner"]["parameters"]
    assert [in_use["physical.k"], in_use["physical.g"]] == pytest.approx([0.5, 0.4], abs=0.01)


def test_scenario_mpc_has_both():
    data = random_network(1, 3, by_inputs=True) | RAMP | {"simulation": {"episode_steps": 4}}
    for agent in data["agents"].values():
        del agent["plant"]["noise"]
    nominal, sampled = (
        meshmpc.evaluate(data, baseline=each, episodes=1, runtime="local").inputs[0]
        for each in ("nominal", meshmpc.Baseline("scenario", samples=2))
    )
    np.testing.assert_allclose(sampled, nominal, atol=5e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input_coupling": {"c": 1}}, r"input_coupling\.c: there is no agent 'c'"),
        ({"input_coupling": {"a": 1}}, "an agent is not its own neighbour"),
        ({"input_coupling": {"idle": 1}}, r"input_coupling\.idle: idle has no inputs"),
        ({"input_coupling": {"b": [[1, 2]]}}, "has 2 columns, but b has 1 input"),
    ],
)
def test_a_bad_input_coupling_is_refused(change, message):
    free = {"model": {"A": 1, "B": 1}, "cost": {"Q": 1, "R": 1}}
    idle = {"model": {"A": 0.5, "coupling": {"a": 1, "b": 1}}, "cost": {"Q": 1}}
    agents = {"a": free | {"model": free["model"] | change}, "b": free, "idle": idle}
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.load({"horizon": 2, "agents": agents})


def test_a_ramp_in_discrete_time_is_refused():
    with pytest.raises(meshmpc.InputError, match="coupling_hold: needs `time: continuous`"):
        meshmpc.load(plants.canal(True) | {"coupling_hold": "ramp"})
