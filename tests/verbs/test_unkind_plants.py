"""Training on plants that do what their models leave out. The benchmark has many more."""

import json

import numpy as np
import pandas as pd
import pytest
from unkind import Unkind, level, room, true_cost

import meshmpc
from meshmpc.protocols.learning.proposals import Proposer
from meshmpc.verbs.verdicts import of_summary


def trained(plant, folder, steps):
    return meshmpc.train(
        plant.scenario, folder, steps=steps, plant=plant.as_plant(), runtime="local"
    )


def verdict(folder):
    return of_summary(json.loads((folder / "run.json").read_text()))


@pytest.mark.parametrize("trouble", ["load", "wild"])
def test_a_room_is_learned_through_its_troubles(tmp_path, trouble):
    plant = Unkind(13, trouble, room, fault=range(130, 280))
    run = trained(plant, tmp_path, 500)
    learned = meshmpc.Policy.read(tmp_path).blocks("room")
    assert 1 / learned["physical.C"] == pytest.approx(plant.design.B[0, 0], rel=0.15)
    assert (run.better, verdict(tmp_path).trusted) == (True, True)
    assert run.dropped == (10 if trouble == "wild" else 0)
    assert true_cost(plant, tmp_path, 2) < 0.9 * true_cost(plant, None, 2)


def test_a_stuck_pump_takes_no_parameter_far_and_nothing_worse_is_handed_over(tmp_path):
    plant = Unkind(11, "stuck", level, fault=range(280, 520))
    trained(plant, tmp_path, 900)
    areas = pd.read_csv(tmp_path / "parameters.csv").filter(like="area").to_numpy()
    assert np.abs(np.log10(areas / areas[0])).max() <= 1 + 1e-9
    assert true_cost(plant, tmp_path, 2) <= 1.02 * true_cost(plant, None, 2)


def priced_lag(**limits):
    """The set-point is of little worth beside the input's price, but the agent is not told so."""
    agent = {
        "model": {"A": 0.5, "B": 0.5},
        "cost": {"Q": 1, "R": 0.01, "violation": 0.01, "setpoint": {"state": 1, "input": 1}},
        "limits": {"input": {"lower": 0, "upper": 2}, "state": limits},
        "plant": {"initial": 1, "noise": {"std": 0.005}, "cost": {"Q": 0.001}},
    }
    agent["plant"]["cost"]["flows"] = [{"weight": 1, "input": 1}]
    return {"horizon": 5, "agents": {"a": agent}}


@pytest.mark.parametrize("bought_with", ["violations", "offset", None])
def test_a_cheaper_candidate_is_refused_if_it_has_bought_its_gain(
    tmp_path, monkeypatch, bought_with
):
    data = priced_lag(lower=0.9 if bought_with == "violations" else 0)
    if bought_with == "offset":
        data["agents"]["a"]["estimator"] = {"sensor_noise": 0.005}
    thrifty = lambda _, parameters, log: parameters | {"f": np.array([0, 0.5])}  # noqa: E731
    monkeypatch.setattr(Proposer, "cautious", thrifty)
    run = meshmpc.train(data, tmp_path, steps=300, runtime="local")
    assert meshmpc.Policy.read(tmp_path).blocks("a")["f"].any() == (bought_with is None)
    assert run.better == verdict(tmp_path).trusted == (bought_with is None)
    if bought_with == "offset":
        assert run.harmful
        assert run.rejected.cost < 0.8 * run.before.cost
        assert "further from a set-point" in verdict(tmp_path).lines[0]
    if bought_with == "violations":  # the trial ends within one block
        assert pd.read_csv(tmp_path / "history.csv").violation.sum() <= 11


def test_training_stops_after_three_failures_and_stays_stopped(tmp_path, monkeypatch, caplog):
    async def harmful(self, parameters, *_):
        return parameters | {"f": np.array([0, -3.0])}

    monkeypatch.setattr(Proposer, "propose", harmful)
    data = priced_lag(lower=0) | {"learning": {"robust": {"identification": False}}}
    run = meshmpc.train(data, tmp_path, steps=2000, runtime="local")
    assert (run.steps, run.better) == (700, False)
    assert "3 trials in a row" in run.stopped
    assert "learning has stopped at step 700" in caplog.text
    assert "stopped by itself" in verdict(tmp_path).lines[-1]
    assert not meshmpc.Policy.read(tmp_path).blocks("a")["f"].any()
    assert meshmpc.train(data, tmp_path, resume=True, runtime="local").steps == 700


def test_what_a_policy_file_could_not_hold_is_never_tried(tmp_path, monkeypatch):
    absurd = lambda _, parameters, log: parameters | {"b": np.array([1e74])}  # noqa: E731
    monkeypatch.setattr(Proposer, "cautious", absurd)
    meshmpc.train(priced_lag(lower=0), tmp_path, steps=300, runtime="local")
    assert not pd.read_csv(tmp_path / "parameters.csv")["parameter.a.b[1]"].any()
