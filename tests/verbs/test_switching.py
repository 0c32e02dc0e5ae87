"""The keys of inputs that switch, and the verbs other than control on such a scenario."""

import numpy as np
import pandas as pd
import pytest

import meshmpc


def boiler(limits=None, plant=None, **keys):
    agent = {
        "states": ["water"],
        "inputs": [{"name": "burner", "values": [0, 3], "min_on": 2, "min_off": 3} | keys, "valve"],
        "parameters": {"gain": 0.5},
        "model": {"equations": {"water": "0.9 * water + gain * burner - 0.2 * valve"}},
        "cost": {"Q": 1, "R": [0.01, 1], "setpoint": {"state": 6, "input": [0, 0.5]}},
        "limits": {"input": {"lower": 0, "upper": [3, 1]}} | (limits or {}),
        "plant": {"initial": 5} | (plant or {}),
    }
    return {"horizon": 3, "dt": 600, "simulation": {"episode_steps": 20}, "agents": {"a": agent}}


def spells(course):
    """The lengths of the whole spells off, and of those on."""
    edges = np.flatnonzero(np.diff(course))
    lengths, on = np.diff(edges), course[edges[1:]] > 0
    return lengths[~on], lengths[on]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (boiler(values=[0, 4]), r"inputs\[0\].values: are 0, 4, but .*burner"),
        (boiler(values=[0, [2, 1]]), "has a range that falls"),
        (boiler(values=[0, 2, [1, 3]]), "has entries that overlap"),
        (boiler(values=[1, 3]), r"inputs\[0\].min_on: needs `values` with 0"),
        (boiler(values=None), "needs `values`"),
        (boiler(values=[3]), "values"),
        (boiler(min_on=-1), "min_on"),
        (boiler({"safe_input": [1, 0]}), "safe_input: burner is 1, which is not among its values"),
        (boiler({"initial_input": [2, 0]}), "initial_input: burner is 2"),
        (boiler({"rate": {"upper": 1}}), "rate: does not go with the `values` of burner"),
        (boiler({"exclusive": [["burner", "valv"]]}), "'valv' is no input.*valve"),
        (boiler({"exclusive": [["valve", "valve"]]}), "has valve twice"),
        (boiler({"exclusive": [["burner", "valve"]], "safe_input": [3, 0]}), "a safe input of 0"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused_at_load(data, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.load(data)


def test_the_values_give_the_limits_and_survive_being_stored():
    data = boiler({"input": {}}, values=[0, [1, 2.5]])
    limits = meshmpc.load(meshmpc.load(data).to_dict()).world.input_limits
    assert (limits.lower[0], limits.upper[0]) == (0, 2.5)
    assert limits.switching.switches[0].levels == ((0, 0), (1, 2.5))


def test_what_cannot_serve_them_says_so_before_it_starts(tmp_path):
    with pytest.raises(meshmpc.InputError, match="recipe paper: cannot serve `values`"):
        meshmpc.train(boiler(), tmp_path / "run", recipe="paper", runtime="local")
    with pytest.raises(meshmpc.InputError, match="centralised: cannot serve `values`"):
        meshmpc.solve(boiler(), {"a": 5}, centralised=True)
    assert not (tmp_path / "run").exists()


def test_training_identifies_the_model_and_says_what_it_leaves_out(tmp_path, caplog):
    data = boiler(plant={"parameters": {"gain": 0.8}}) | {"learning": {"learn": ["gain"]}}
    meshmpc.train(data | {"horizon": 2}, tmp_path, steps=300, runtime="local")
    assert "leaves out its Q-learning steps" in caplog.text
    (gain,) = meshmpc.Policy.read(tmp_path).blocks("a").values()
    assert gain == pytest.approx(0.8, rel=0.02)


def test_a_step_test_keeps_the_rules_and_fit_finds_the_gain(tmp_path):
    data, log = boiler(plant={"parameters": {"gain": 0.8}}), tmp_path / "log.csv"
    with pytest.raises(meshmpc.InputError, match="give at least 3"):
        meshmpc.step_test(data, 1, tmp_path / "none.csv")
    meshmpc.step_test(data, {"a": [3, 0.5]}, log, steps=120)
    course = pd.read_csv(log).filter(like="burner").to_numpy()[:, 0]
    off, on = spells(course)
    assert {*course} == {0, 3} and off.min() >= 3 and on.min() >= 2
    fitted = meshmpc.load(meshmpc.fit(data, log, tmp_path / "fitted.yaml").scenario)
    assert fitted.agents["a"].parameters["gain"] == pytest.approx(0.8, rel=1e-3)
    assert fitted.world.input_limits.switching.timed == [0]


def test_a_policy_in_gymnasium_is_held_to_the_rules():
    environment, random = meshmpc.as_environment(boiler()), np.random.default_rng(0)
    water, course = environment.reset(seed=0)[0][0], []
    for _ in range(40):
        after = environment.step([random.uniform(0, 3), 0])[0][0]
        course.append(round((after - 0.9 * water) / 0.5, 6))
        water = after
    off, on = spells(np.array(course))
    assert {*course} == {0, 3} and off.min() == 3 and on.min() == 2
