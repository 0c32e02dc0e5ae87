"""Long runs that judge how well models and policies are learned. `make quality` runs them."""

import asyncio

import numpy as np
import pandas as pd
import pytest
from experiments import bill, rooms_log, rooms_off_by, rooms_without_models
from imperfect import noisy_academic
from networks import random_network
from plants import generators

import meshmpc
from meshmpc.driver import training

RAMP = {"time": "continuous", "coupling_hold": "ramp"}


def train(scenario, folder, **options):
    return meshmpc.train(scenario, folder, runtime="local", **options)


def table(folder):
    return pd.read_csv(folder / "history.csv")


@pytest.fixture
def without_the_last_comparison(monkeypatch):
    """It is slow, and changes nothing in a run's history."""
    monkeypatch.setattr(training.TrainingRun, "_compare", lambda *_: asyncio.sleep(0))


@pytest.mark.usefixtures("without_the_last_comparison")
def test_robust_learning_does_not_depend_on_the_unit_of_cost(tmp_path):
    found = []
    for scale in (1e-3, 1e3):
        folder = tmp_path / str(scale)
        train(random_network(5, 3, model_error=0.2, scale=scale), folder, steps=400)
        found.append(table(folder).cost[300:].sum() / scale)
    assert found[0] == pytest.approx(found[1], rel=1e-3)


@pytest.mark.usefixtures("without_the_last_comparison")
def test_the_terminal_weight_holds_a_network_that_escapes_without_it(tmp_path):
    """Its horizon is too short to show an unstable mode outgrowing the inputs."""
    data = random_network(118, 6, model_error=0.2)
    with pytest.raises(meshmpc.DivergedError):
        train(data | {"learning": {"robust": {"terminal": False}}}, tmp_path / "without", steps=500)
    train(data, tmp_path / "with", steps=300)
    assert table(tmp_path / "with").cost[200:].mean() < 1


@pytest.mark.parametrize("name", ["platoon", "building"])
def test_default_training_improves_the_other_examples(tmp_path, name):
    assert "learning" not in meshmpc.load(name).to_dict()
    train(name, tmp_path, steps=800)
    before, after = (
        meshmpc.evaluate(name, policy, episodes=1, runtime="local").costs[0]
        for policy in (None, tmp_path)
    )
    assert after < 0.9 * before


def test_an_unstable_pole_is_not_learned_as_a_stable_one(tmp_path):
    """Plain least squares gives 0.7 to 0.9. This seed also tempts an early fit."""
    meshmpc.train(noisy_academic(), tmp_path, steps=600, seed=5, runtime="local")
    poles = [meshmpc.Policy.read(tmp_path).blocks(name)["A"][1, 1] for name in "123"]
    assert np.mean(poles) == pytest.approx(1.1, abs=0.05)


def test_a_transient_that_every_episode_repeats_does_not_hide_a_worse_policy(tmp_path):
    data = generators(0.1) | {"simulation": {"episode_steps": 50, "episodic": True}}
    meshmpc.train(data, tmp_path, steps=400, runtime="local")
    before, after = (
        meshmpc.evaluate(data, p, episodes=1, runtime="local") for p in (None, tmp_path)
    )
    assert after.costs[0] <= 1.02 * before.costs[0]


def test_a_plant_that_is_slipping_out_of_reach_is_identified_in_time(tmp_path):
    """Ten more steps of the wrong model, and the limited inputs could never bring it back."""
    data = random_network(1004, 10, model_error=0.2)
    meshmpc.train(data | {"solver": {"iterations": 20}}, tmp_path, steps=80, runtime="local")
    assert pd.read_csv(tmp_path / "history.csv").cost[70:].mean() < 1


@pytest.mark.parametrize("hold", ["held", "ramp"])
def test_learning_finds_a_neighbours_gains(hold, tmp_path):
    noise = {"lower": -0.002, "upper": 0.002}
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
        "plant": {"parameters": {"k": 0.5, "g": 0.4}, "noise": noise},
    }
    data = RAMP | {"coupling_hold": hold, "horizon": 4, "dt": 0.2}
    data["network"] = {"shape": "chain", "size": 2, "agent": agent}
    run = meshmpc.train(data, tmp_path, steps=300, runtime="local")
    learned, within = meshmpc.Policy.read(tmp_path).blocks("1"), 0.01 if hold == "ramp" else 0.1
    assert run.dropped == 0
    assert [learned["physical.k"], learned["physical.g"]] == pytest.approx([0.5, 0.4], abs=within)


@pytest.mark.parametrize(
    "draft", [rooms_off_by(1.3), rooms_without_models()], ids=["formulas", "none"]
)
def test_the_fitted_rooms_are_heated_as_cheaply_as_with_the_true_model(tmp_path, draft):
    fit = meshmpc.fit(draft, rooms_log(0), tmp_path / "fitted.yaml")
    (paid, discomfort), (least, _) = bill(fit.scenario), bill("rooms")
    assert paid == pytest.approx(least, rel=0.05)
    assert discomfort < 3
