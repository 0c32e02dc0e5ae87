"""The parameters of nonlinear formulas, from logs of plants that are written in plain numpy."""

import numpy as np
import pandas as pd
import pytest
import yaml
from misjudged import (
    FRICTION,
    GRAVITY,
    NOISES,
    RATE,
    pendulum,
    pendulum_log,
    reactors,
    reactors_log,
)

import meshmpc


def fitted(scenario, log, folder):
    fit = meshmpc.fit(scenario, log, folder / "fitted.yaml")
    agents = yaml.safe_load(fit.scenario.read_text())["agents"]
    return fit, [own.get("parameters") for own in agents.values()]


def test_the_reactors_rate_constant_is_found(tmp_path):
    fit, parameters = fitted(reactors(1.2 * RATE), reactors_log(0), tmp_path)
    assert parameters == [{"k": pytest.approx(RATE, rel=0.03)}] * 3
    np.testing.assert_allclose(np.ravel([*fit.rmse.values()]), NOISES, rtol=0.25)
    assert fit.trusted


def test_an_unstable_pendulum_is_fitted_in_a_closed_loop_from_its_angle_alone(tmp_path):
    fit, (found,) = fitted(pendulum(7, 1.2), pendulum_log(1), tmp_path)
    assert found["g"] == pytest.approx(GRAVITY, rel=0.03)
    assert found["friction"] == pytest.approx(FRICTION, rel=0.1)
    assert any("one step ahead" in each for each in fit.warnings)


def test_a_step_test_does_not_tell_apart_two_parameters_of_one_product(tmp_path):
    scenario = reactors(0.5, count=1)
    agent = scenario["agents"]["r1"]
    agent["model"]["equations"][0] = agent["model"]["equations"][0].replace("k *", "k * volume *")
    agent["parameters"]["volume"] = 1
    log = meshmpc.step_test(scenario, 0.5, tmp_path / "log.csv").record
    fit, (found,) = fitted(scenario, log, tmp_path)
    assert found["k"] * found["volume"] == pytest.approx(RATE, rel=0.03)
    assert sum("the parameter" in each and "is uncertain" in each for each in fit.warnings) == 2
    assert not fit.trusted


def test_the_error_of_a_wrong_formula_is_that_of_its_own_free_run(tmp_path):
    scenario, log = reactors(RATE, count=1), reactors_log(2, steps=60)
    scenario["agents"]["r1"]["model"]["equations"] = ["left + 0.1 * (1 - left - exp(heat) * left)"]
    del scenario["agents"]["r1"]["parameters"], scenario["agents"]["r1"]["plant"]
    fit, _ = fitted(scenario, log, tmp_path)
    runs = [np.array([0.0, 1.0])]  # It is affine in the state, so two runs give all the others.
    for heat in log["r1.heat"][:-1]:
        runs.append(runs[-1] + 0.1 * (1 - runs[-1] - np.exp(heat) * runs[-1]))
    low, high = np.transpose(runs)
    has_offset = any("offset of its own" in each for each in fit.warnings)
    effects = np.column_stack([high - low, np.full(len(log), has_offset)])
    misses = log["r1.left"] - low
    misses -= effects @ np.linalg.lstsq(effects, misses)[0]
    assert fit.held_out == {"r1": [False]}
    assert fit.rmse["r1"][0] == pytest.approx(np.sqrt(np.mean(misses**2)), rel=0.02)


def test_a_parameter_of_a_nonlinear_sensor_is_fitted_in_continuous_time(tmp_path):
    """With dx/dt = u - a x², a step of dx/dt has the hyperbolic tangent as its exact solution."""
    random, x, rows = np.random.default_rng(3), 0.5, []
    for u in np.repeat(random.uniform(0.1, 2, 6), 6):
        rows.append([np.log(1 + 3 * x) + random.normal(0, 0.003), u])
        rest, share = np.sqrt(u / 0.7), np.tanh(0.25 * np.sqrt(0.7 * u))
        x = rest * (x + rest * share) / (rest + x * share)
    agent = {
        "inputs": ["u"],
        "parameters": {"a": 1, "gain": 2},
        "model": {
            "equations": {"x": "u - a * x^2"},
            "outputs": {"y": "log(1 + gain * x)"},
            "operating_point": {"state": 1},
        },
        "cost": {"Q": 1, "R": 1},
    }
    scenario = {"horizon": 8, "time": "continuous", "dt": 0.25, "agents": {"a": agent}}
    _, (found,) = fitted(scenario, pd.DataFrame(rows, columns=["y", "u"]), tmp_path)
    assert found == pytest.approx({"a": 0.7, "gain": 3}, rel=0.03)


def test_a_formula_without_a_value_at_some_logged_steps_is_named(tmp_path):
    scenario = reactors(RATE, count=1)
    scenario["agents"]["r1"]["model"]["equations"][0] += " + 1e-4 * log(heat + 0.6)"
    fit, _ = fitted(scenario, reactors_log(0, steps=90), tmp_path)
    assert any("log(heat + 0.6)' has no value at" in each for each in fit.warnings)
    assert not fit.trusted
