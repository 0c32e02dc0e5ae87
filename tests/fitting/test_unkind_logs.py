"""Logs with drifting loads, held columns, rare pulses and tied inputs, of plants that are known."""

import numpy as np
import pandas as pd
import pytest
from experiments import switching
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from meshmpc.errors import InputError
from meshmpc.figures.fitted import verdict_on
from meshmpc.fitting.agents import NetworkFit
from meshmpc.fitting.drift import Drift, Whitener
from meshmpc.fitting.logs import LogReader
from meshmpc.fitting.readings import hold_of
from meshmpc.scenario.drafts import load_draft

HORIZON = 20


def lagged(values, lag, dead_time=0):
    """From rest, with a gain of one, for values that are held over each step."""
    pole = np.exp(-1 / lag)
    return lfilter([0] * (dead_time + 1) + [1 - pole], [1, -pole], values)


def fitted(columns, agents=None, **scenario):
    """The fit without its page. By default one agent has all the columns, and y is its output."""
    inputs = [name for name in columns if name != "y"]
    agents = agents or {"unit": {"inputs": inputs, "outputs": ["y"]}}
    draft = load_draft({"horizon": HORIZON, "dt": 1, "agents": agents} | scenario)
    with np.errstate(all="ignore"):
        return NetworkFit(draft, LogReader(draft.network).read([pd.DataFrame(columns)]))


def at_the_horizon(found):
    """A step response, and its standard deviation."""
    step = found.agents["unit"].outputs[0].steps[0]
    return step.values[HORIZON], step.spread[HORIZON]


def warnings(found):
    return "\n".join(each.text for each in found.findings)


def test_whitening_undoes_the_covariance_of_a_lagged_random_walk_under_noise():
    count, drift = 60, Drift(strength=0.5, lag=4.0)
    effect = toeplitz(-np.expm1(-np.arange(1, count + 1) / drift.lag), np.zeros(count))
    covariance = drift.strength * effect @ effect.T + np.eye(count)
    whitening = Whitener(drift, [np.arange(float(count))])(0, np.eye(count))
    settled = (whitening @ covariance @ whitening.T)[30:, 30:]  # it takes the start as unknown
    np.testing.assert_allclose(settled / settled[0, 0], np.eye(30), atol=1e-4)


def drifting_log(seed, drift):
    """A gain of 2 with a lag of 8 steps, and a load that enters with the input."""
    random = np.random.default_rng(seed)
    valve, load = switching(random, 300, 15), random.normal(0, drift, 300).cumsum()
    return {"valve": valve, "y": 2 * lagged(valve + load, 8) + random.normal(0, 0.02, 300)}


FORMULAS = {
    "states": ["y"],
    "inputs": ["valve"],
    "parameters": {"gain": 1.5, "lag": 12},
    "model": {"A": "-1 / lag", "B": "gain / lag"},
    "cost": {"Q": 1, "R": 1},
}


@pytest.mark.parametrize("agents", [None, {"unit": FORMULAS}], ids=["no model", "formulas"])
def test_a_drifting_load_does_not_bend_the_response_and_the_band_holds_the_truth(agents):
    truth = 2 * (1 - np.exp(-HORIZON / 8))
    fits = [fitted(drifting_log(seed, 0.1), agents, time="continuous") for seed in range(3)]
    values, deviations = np.transpose([at_the_horizon(each) for each in fits])
    assert values == pytest.approx(truth, rel=0.15)
    assert (np.abs(values - truth) < 3 * deviations).all()
    assert (deviations < 0.1 * truth).all()


def test_a_response_that_drift_drowns_is_named_and_the_verdict_says_what_to_do():
    found = fitted(drifting_log(0, 0.8))
    verdict = verdict_on(found.findings)
    assert not verdict.trusted
    assert "larger moves" in " ".join(verdict.lines)
    assert "the response of y to valve is uncertain" in " ".join(verdict.lines)


def test_a_held_column_is_named_and_gives_the_true_dead_time():
    random = np.random.default_rng(0)
    valve = switching(random, 500, 30)
    samples = (3 * lagged(valve, 12, 4) + random.normal(0, 0.02, 500))[::10]
    found = fitted({"valve": valve, "y": samples.repeat(10).round(2)})
    (shape,) = found.agents["unit"].responses[0].shapes.values()
    assert (shape.dead_time, shape.lag) == pytest.approx((4, 12), abs=0.5)
    assert "the column of y is held" in warnings(found)
    assert verdict_on(found.findings).trusted


def test_a_coarse_sensor_is_not_taken_for_held_but_a_historians_deadband_is():
    signal = np.sin(np.arange(600) / 40)
    assert hold_of(signal.round(1)) == 0
    kept = signal.copy()
    for row in range(1, len(kept)):
        if abs(signal[row] - kept[row - 1]) < 0.1:
            kept[row] = kept[row - 1]
    assert hold_of(kept) > 1


@pytest.mark.parametrize("lag", [0.5, 10], ids=["fast", "slow"])
def test_rare_pulses_are_data_and_a_broken_meters_code_is_not(lag):
    random = np.random.default_rng(0)
    pump = random.normal(0.01, 0.001, 300)
    pump[[40, 41, 130, 131, 220, 221]] = 5
    y = 2 * lagged(pump - 0.01, lag) + random.normal(0, 0.02, 300)
    pump[[90, 260]] = -9999
    found = fitted({"pump": pump, "y": y})
    assert at_the_horizon(found)[0] == pytest.approx(2 * (1 - np.exp(-HORIZON / lag)), rel=0.05)
    assert "2 values of pump were left out" in warnings(found)


def test_an_input_that_follows_another_through_a_lag_is_named():
    random = np.random.default_rng(0)
    feed = switching(random, 200, 15)
    steam = 0.5 * lagged(feed, 6, 2) + random.normal(0, 0.005, 200)
    y = lagged(steam - feed, 5) + random.normal(0, 0.02, 200)
    found = fitted({"steam": steam, "feed": feed, "y": y})
    assert "unit.steam follows unit.feed through a lag" in warnings(found)
    assert not verdict_on(found.findings).trusted


@pytest.mark.parametrize("drift", [0, 0.001])
def test_a_level_integrates_in_all_of_its_responses(drift):
    random = np.random.default_rng(0)
    inflow, outflow = switching(random, 200, 10), switching(random, 200, 10)
    leak = random.normal(0, drift, 200).cumsum()
    level = np.append(0, np.cumsum(0.1 * inflow - 0.02 * outflow - leak))[:-1]
    found = fitted({"inflow": inflow, "outflow": outflow, "y": random.normal(level, 0.03)})
    shapes = found.agents["unit"].responses[0].shapes.values()
    assert [shape.ramps.any() for shape in shapes] == [True, True]
    steps = {s.source: s.values[HORIZON] for s in found.agents["unit"].outputs[0].steps}
    assert steps == pytest.approx({"inflow": 2, "outflow": -0.4}, rel=0.1)


def test_a_shared_limit_allows_no_response_that_depends_on_does_not():
    random = np.random.default_rng(0)
    first, second = switching(random, 100, 8), switching(random, 100, 8)
    columns = {"a.u": first, "b.u": second}
    columns["a.y"] = random.normal(lagged(first + 0.3 * second, 4), 0.02)
    columns["b.y"] = random.normal(lagged(second, 4), 0.02)
    agents = {name: {"inputs": ["u"], "outputs": ["y"]} for name in "ab"}
    found = fitted(columns, agents, shared_limits=[{"inputs": {"a": 1, "b": 1}, "upper": 5}])
    assert [step.source for step in found.agents["a"].outputs[0].steps] == ["u"]


def test_readings_outside_their_range_are_left_out_however_many_there_are():
    random = np.random.default_rng(0)
    u = switching(random, 200, 10)
    y = 2 * lagged(u, 4) + random.normal(0, 0.02, 200)
    y[60:130] = random.normal(-999, 1, 70)
    agents = {"unit": {"inputs": ["u"], "outputs": [{"name": "y", "range": [-10, 10]}]}}
    assert at_the_horizon(fitted({"u": u, "y": y}, agents))[0] == pytest.approx(2, rel=0.02)
    with pytest.raises(InputError, match="every reading of y is outside its range of -10 to 10"):
        fitted({"u": u, "y": y + 5000}, agents)
