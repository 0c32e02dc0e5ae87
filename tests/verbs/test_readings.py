"""Readings that cannot be true: outside their range, wild, or frozen."""

import logging
import math

import numpy as np
import pytest

import meshmpc
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.screening import FROZEN, VOID, Screen

POLE = math.exp(-0.1)


def lag(filtered=True, **signal):
    agent = {
        "states": [{"name": "y", **signal}],
        "model": {"A": POLE, "B": 1 - POLE, "operating_point": {"state": 20}},
        "cost": {"Q": 1, "R": 0.01},
        "limits": {"input": {"lower": -10, "upper": 10}},
    }
    if filtered:
        agent["estimator"] = {"sensor_noise": 0.05}
    return {"horizon": 20, "agents": {"a": agent}}


def controlled(data, misread=lambda step, y: y, jump=0.0, noise=0.05, steps=60):
    """The inputs, and the steps at which the reading counted as missing."""
    y, inputs, missing, random = 20.0, [], [], np.random.default_rng(0)
    with meshmpc.Controller(data, period=60) as controller:
        for step in range(steps):
            y += jump * (step == 20)
            inputs += [*controller.act({"a": misread(step, y + noise * random.normal())})["a"]]
            missing += [step] * (controller.missing == ["a.y"])
            y = 20 + POLE * (y - 20) + (1 - POLE) * inputs[-1]
    return np.array(inputs), missing


@pytest.mark.parametrize("wild", [85, -999, 32767, 23])
def test_a_lone_wild_reading_is_the_same_as_a_missing_one(wild, caplog):
    without, _ = controlled(lag(), lambda step, y: None if step in (20, 30) else y)
    with caplog.at_level(logging.WARNING, "meshmpc"):
        inputs, missing = controlled(lag(), lambda step, y: wild if step in (20, 30) else y)
    assert missing == [20, 30]
    np.testing.assert_allclose(inputs, without, atol=1e-9)
    assert "a reading of a.y was far from what the filter expected" in caplog.text


def test_a_real_jump_is_believed_one_step_late():
    inputs, missing = controlled(lag(), jump=8, noise=0)
    assert missing == [20]
    assert (inputs[20], inputs[21]) == pytest.approx((0, -10), abs=1e-6)


@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_noise_is_not_wild_even_if_the_filter_understates_it(noise):
    assert [step for step in controlled(lag(), noise=noise, steps=400)[1] if step > 5] == []


@pytest.mark.parametrize("filtered", [False, True])
def test_readings_outside_their_range_are_missing_however_long_they_last(filtered):
    data = lag(filtered, range=[-20, 50])
    inputs, missing = controlled(data, lambda step, y: 85 if 20 <= step < 30 else y, noise=0)
    assert missing == list(range(20, 30))
    np.testing.assert_allclose(inputs, 0, atol=1e-6)


def test_an_agent_without_a_filter_acts_on_a_wild_reading():
    inputs, missing = controlled(lag(False), lambda step, y: 85 if step == 20 else y)
    assert (inputs[20], missing) == (pytest.approx(-10), [])


def test_a_disturbance_outside_its_range_is_missing():
    data = lag(False)
    data["agents"]["a"] |= {"disturbances": [{"name": "load", "range": [0, np.inf]}]}
    data["agents"]["a"]["model"]["E"] = 0.1
    with meshmpc.Controller(data, period=60) as controller:
        inputs = [controller.act({"a": 20}, {"a": load})["a"][0] for load in (1, -999)]
    assert inputs[0] < -0.5
    assert inputs[1] == pytest.approx(inputs[0], rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "given", "cause"),
    [
        ("states", 5, r"states\[0\].range: must be the lowest and the highest"),
        ("states", [3, 1], "its lowest reading, 3, is not below 1"),
        ("states", [0, "high"], r"states\[0\].range"),
        ("inputs", [0, 1], "give `limits.input`"),
    ],
)
def test_a_bad_range_is_refused_with_its_place(kind, given, cause):
    data = lag()
    data["agents"]["a"][kind] = [{"name": "s", "range": given}]
    with pytest.raises(meshmpc.InputError, match=cause):
        meshmpc.load(data)


def screened(misread, inputs, noise=0.05, gain=1.0, load=0.0):
    """The steps that learning drops as void, and as frozen. The plant runs in open loop."""
    problem, random = meshmpc.load(lag(False)).problems[0], np.random.default_rng(1)
    y, readings = 20.0, []
    for step, u in enumerate([*inputs, 0]):
        readings.append(misread(step, y))
        y = 20 + POLE * (y - 20) + (1 - POLE) * (gain * u + load) + noise * random.normal()
    stages = np.column_stack([readings[:-1], inputs, np.ones(len(inputs))])
    both = np.array([readings[:-1], readings[1:]]).T[..., None]
    model = transition(problem, initial_parameters(problem))
    flaws = Screen(problem).flaws(model, stages, both, np.zeros(len(inputs), bool))
    return [np.flatnonzero(flaws[:, column]).tolist() for column in (VOID, FROZEN)]


SWITCHING = np.repeat(np.random.default_rng(2).choice([-3.0, 3.0], 30), 10)


def test_learning_drops_both_steps_of_a_wild_reading():
    found = screened(lambda step, y: 85 if step in (100, 110) else y, SWITCHING)
    assert found == [[99, 100, 109, 110], []]


@pytest.mark.parametrize(("resolution", "within"), [(1e-9, 1), (0.1, 4), (0.5, 10)])
def test_learning_drops_a_frozen_reading_however_coarse_the_sensor(resolution, within):
    def misread(step, y):
        return 20.0 if 100 <= step < 200 else resolution * round(y / resolution)

    frozen = {*screened(misread, SWITCHING)[1]}
    assert {*range(100 + within, 199)} <= frozen
    assert len(frozen - {*range(99, 200)}) <= 10


@pytest.mark.parametrize("load", [0, 1])
def test_a_plant_that_comes_to_rest_is_not_frozen(load):
    """It has no noise, so its readings end up repeating to the last bit."""
    assert screened(lambda _, y: y, np.full(600, 2.0), 0, gain=1.5, load=load) == [[], []]
