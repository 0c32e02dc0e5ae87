"""Few and noisy sensors: the agents' Kalman filters, on the true plant and against theory."""

import copy
from functools import partial

import numpy as np
import plants
import pytest
from plants import episode
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.stages import Stages
from meshmpc.protocols.estimator import Estimator
from meshmpc.protocols.messages import Observation

REST = {"north": 12.263, "south": 12.783}


def alone(model, **sections):
    agent = {"model": model, "cost": {"output": 1, "move": 0.1}} | sections
    return {"horizon": 15, "agents": {"a": agent}}


def estimator_of(data):
    problem = meshmpc.load(data).problems[0]
    return Estimator(partial(Stages, problem, initial_parameters(problem))), problem


def estimated(estimator, problem, step, readings, applied):
    seen = Observation(0, 0, False, applied, readings, np.zeros((problem.horizon + 1, 0)))
    known = estimator.correct(step, seen).known
    estimator.predict(known, step, None, applied)
    return known[0, problem.layout.x]


def test_johanssons_tank_follows_its_set_point_and_a_leak_leaves_no_offset():
    found = episode("tanks")
    assert found.costs[0] < 13
    assert np.abs(found.outputs[0][300:].mean(axis=0) - [13.263, 12.783]).max() < 0.03


@pytest.mark.parametrize("bias", [True, False])
def test_it_is_the_bias_that_removes_the_offset_where_every_state_is_measured(bias):
    data = plants.tanks()
    for agent in data["agents"].values():
        del agent["cost"]["R"]
        agent["cost"]["move"], agent["estimator"] = 1, {"bias": bias}
    leaking = data["agents"]["a"]
    leaking["plant"]["b"] = leaking["model"]["b"] - [2 / 28, 0]
    offset = episode(data, steps=150).states[0][-1, 0] - leaking["cost"]["setpoint"]["state"][0]
    assert (abs(offset) < 1e-3) == bias


def test_an_unmeasured_offtake_leaves_no_offset_on_the_canal():
    data = plants.canal()
    for agent in data["agents"].values():
        agent["cost"], agent["estimator"] = {"Q": 400, "move": 0.01}, {}
    pool = data["agents"]["pool4"]
    pool["schedule"], pool["plant"] = (
        {"steps": {0: 20}},
        {"changes": [{"step": 10, "b": -15 / 5658}]},
    )
    found = episode(data, steps=150)
    assert np.abs(found.states[0]).max() > 0.01
    assert np.abs(found.states[0][-1]).max() < 1e-4
    np.testing.assert_allclose(found.inputs[0][-1], [115, 95, 75, 55, 20], atol=0.05)


def test_rooms_with_air_sensors_alone_are_cheap_and_comfortable():
    found, half_hour = episode("rooms"), np.arange(96) % 48
    day, air = ((half_hour >= 14) & (half_hour < 38))[:, None], found.outputs[0]
    bill = found.inputs[0].sum(axis=1) @ np.where((half_hour >= 12) & (half_hour < 44), 0.15, 0.05)
    excess = np.maximum(0, np.maximum(np.where(day, 21, 17) - air, air - np.where(day, 24, 26)))
    assert bill == pytest.approx(24.52, rel=0.03)
    assert excess.sum() / 2 < 1
    assert found.costs == pytest.approx([bill + 5 * excess.sum()])


@pytest.mark.parametrize("seed", range(8))
def test_no_offset_on_random_plants_in_any_units(seed):
    """Some integrate, and all are 10% off their models and under an unknown load."""
    rng, inputs = np.random.default_rng(seed), []
    A = np.diag([1 if seed % 2 else 0.9, 0.7, 0.5]) + np.diag(rng.uniform(0.2, 0.5, 2), 1)
    B, load = rng.uniform(0.1, 0.5, (3, 1)), rng.uniform(-0.05, 0.05, 3)
    for unit, origin in ((np.ones(3), 0), (10 ** rng.uniform(-3, 3, 3), 1e5)):
        point = {"state": origin * unit, "input": 2}
        model = {"A": unit[:, None] * A / unit, "B": unit[:, None] * B, "C": [[1, 0, 0]]}
        model |= {"operating_point": point, "dead_time": seed % 3 * 0.7}
        cost = {"output": unit[0] ** -2, "move": 3, "setpoint": {"output": (origin + 1) * unit[0]}}
        plant = {"B": 1.1 * model["B"], "b": unit * load}
        found = episode(alone(model, cost=cost, plant=plant), steps=150)
        assert found.outputs[0][-1, 0] / unit[0] - origin == pytest.approx(1, abs=1e-4)
        inputs.append(found.inputs[0])
    np.testing.assert_allclose(*inputs, atol=1e-5)


def test_the_filter_is_the_textbook_one_and_leaves_out_missing_sensors_one_by_one():
    A, B, C = (
        np.array([[0.9, 0.3], [-0.2, 0.8]]),
        np.array([[0], [1.0]]),
        np.array([[1, 0], [1, 1.0]]),
    )
    noises = {"sensor_noise": [0.1, 0.3], "process_noise": [0.05, 0.2], "bias": False}
    estimator, problem = estimator_of(alone({"A": A, "B": B, "C": C}, estimator=noises))
    W, V, rng = np.diag([0.05, 0.2]) ** 2, np.diag([0.1, 0.3]) ** 2, np.random.default_rng(0)
    x = estimated(estimator, problem, 0, np.zeros(2), np.zeros(1))
    P = solve_discrete_are(A.T, C.T, W, V)
    for step in range(1, 30):
        u, y, seen = rng.normal(size=1), rng.normal(size=2), rng.random(2) < 0.6
        x, P = A @ x + B @ u, A @ P @ A.T + W
        gain = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + V[np.ix_(seen, seen)])
        x, P = x + gain @ (y - C @ x)[seen], P - gain @ C[seen] @ P
        for _ in range(2):  # a step that is taken again changes nothing
            found = estimated(estimator, problem, step, np.where(seen, y, np.nan), u)
            np.testing.assert_allclose(found, x, atol=1e-8)


def test_an_estimator_goes_on_from_its_snapshot():
    data = alone({"A": [[0.9, 0.3], [0, 0.8]], "B": [0, 1], "C": [[1, 0]], "dead_time": 2.5})
    (whole, problem), rng = estimator_of(data), np.random.default_rng(0)
    for step in range(10):
        restarted, _ = estimator_of(data)
        restarted.restore(whole.snapshot())
        seen = step, rng.normal(size=1), rng.normal(size=1)
        np.testing.assert_array_equal(*(estimated(e, problem, *seen) for e in (restarted, whole)))


@pytest.mark.parametrize("name", ["tanks", "column", "rooms"])
def test_a_plant_at_rest_far_from_its_model_is_taken_over_without_a_bump(name):
    data, rng, readings = copy.deepcopy(meshmpc.load(name).to_dict()), np.random.default_rng(0), {}
    for agent, section in data["agents"].items():
        readings[agent] = rng.uniform(15, 16)
        section["cost"] = {"output": 1, "move": 1, "setpoint": {"output": readings[agent]}}
        section["limits"] = {"initial_input": 0.4}
        section.pop("schedule", None)
    with meshmpc.Controller(data, mode="training") as controller:
        for _ in range(3):
            np.testing.assert_allclose([*controller.act(readings).values()], 0.4, atol=1e-4)


def test_the_controller_is_told_what_was_really_applied():
    def inputs(**options):
        with meshmpc.Controller("tanks", period=1000) as controller:
            return [controller.act({"north": 11, "south": 12.783}, **options) for _ in range(8)]

    stuck, believed = inputs(applied={"north": 3, "south": 3}), inputs()
    assert stuck[-1]["north"] == pytest.approx(stuck[0]["north"], abs=0.02)
    assert believed[-1]["north"] > stuck[-1]["north"] + 2


def test_a_slow_sensor_is_no_fault_but_a_silent_one_is(caplog):
    with meshmpc.Controller("tanks", period=1000) as controller:
        for step in range(15):
            found = controller.act(REST | {"south": None if step % 5 else REST["south"]})
            assert found["south"] == pytest.approx(3, abs=1e-3)
        assert "missing" not in caplog.text
        for _ in range(45):
            controller.act(REST | {"south": np.nan})
        assert "missing" in caplog.text


def test_the_controller_takes_a_forecast():
    agent = {"model": {"A": 0.9, "B": 1, "E": 1}, "cost": {"Q": 1, "R": 1}}
    scheduled = agent | {"schedule": {"series": [0, 0, 2], "forecast": True}}
    with meshmpc.Controller({"horizon": 6, "agents": {"a": agent}}, period=1000) as controller:
        found = controller.act({"a": 1}, forecast={"a": [0, 0, 2]})
        with pytest.raises(meshmpc.InputError, match=r"forecast\.a: has 2 columns"):
            controller.act({"a": 1}, forecast={"a": [[0, 1]]})
    exact = meshmpc.solve({"horizon": 6, "agents": {"a": scheduled}}, {"a": 1}, centralised=True)
    assert found["a"] == pytest.approx(exact.action["a"])


def test_check_finds_filters_that_are_stable_alone_but_not_together():
    def warnings(gain):
        model = {"A": np.diag([0.5, 0.9]), "B": [1, 1], "C": [[1, 0]]}
        agent = {"model": model | {"coupling": {"neighbour": np.diag([0, gain])}}}
        agent["cost"] = {"output": 1, "move": 1}
        network = {"shape": "chain", "size": 2, "agent": agent}
        return " ".join(meshmpc.check({"horizon": 3, "network": network}).warnings)

    assert "not stable together" in warnings(0.3)
    assert "not stable together" not in warnings(0.05)


@pytest.mark.parametrize("recipe", ["robust", "paper"])
@pytest.mark.parametrize("name", ["tanks", "column", "chargers", "rooms"])
def test_learning_runs_on_the_estimates_and_resumes_exactly(name, recipe, tmp_path):
    data = meshmpc.load(name).to_dict() | {"horizon": 10, "solver": {"tolerance": 1e-3}}
    data |= {"simulation": {"episode_steps": 20, "episodic": name == "chargers"}}
    data |= {"learning": {"paper": {"rate": 1e-7, "exploration_size": 0.01}}}
    options = {"recipe": recipe, "runtime": "local"}
    assert meshmpc.train(data, tmp_path / "whole", steps=120, **options).dropped == 0
    meshmpc.train(data, tmp_path / "parts", steps=100, **options)
    meshmpc.train(data, tmp_path / "parts", steps=120, resume=True, **options)
    whole, parts = ((tmp_path / each / "history.csv").read_text() for each in ("whole", "parts"))
    assert whole == parts
    assert ("output." in whole) == (name != "chargers")
