"""Learning through noisy sensors, and where there is nothing to learn."""

import numpy as np
import pytest
from imperfect import noisy_academic, tanks_off_by
from plants import cars, generators

import meshmpc
from meshmpc.driver.comparison import excess


def test_an_unstable_pole_is_not_learned_as_a_stable_one(tmp_path):
    """Plain least squares gives 0.7 to 0.9. This seed also tempts an early fit."""
    meshmpc.train(noisy_academic(), tmp_path, steps=600, seed=5, runtime="local")
    poles = [meshmpc.Policy.read(tmp_path).blocks(name)["A"][1, 1] for name in "123"]
    assert np.mean(poles) == pytest.approx(1.1, abs=0.05)


def test_a_hidden_model_is_corrected_and_keeps_its_zeros(tmp_path):
    data = tanks_off_by(0.7) | {"simulation": {"episode_steps": 100}}
    data["agents"]["north"]["plant"]["changes"] = []
    meshmpc.train(data, tmp_path, steps=300, runtime="local")
    learned = meshmpc.Policy.read(tmp_path).blocks("south")
    true, wrong = (meshmpc.load(each).problems[1] for each in ("tanks", data))
    gains = [each.model.discrete()[0, each.layout.u.start] for each in (true, wrong)]
    assert abs(learned["B"][0, 0] - gains[0]) < abs(gains[1] - gains[0]) / 2
    assert learned["A"][1, 0] == 0


def test_sharing_a_limit_is_no_reason_to_learn_a_coupling():
    def couplings(data):
        return [name for name in meshmpc.load(data).problems[0].learned if "coupling" in name]

    data = cars(0, 3, hard=True)
    assert couplings(data) == []
    data["agents"]["car0"]["model"]["input_coupling"] = {"car2": 0}
    assert couplings(data) == ["input_coupling.car2"]
    data["agents"]["car0"]["learn"] = ["input_coupling.car1"]
    assert couplings(data) == ["input_coupling.car1"]
    assert couplings("tanks") == ["input_coupling.south"]


def test_a_transient_that_every_episode_repeats_does_not_hide_a_worse_policy(tmp_path):
    data = generators(0.1) | {"simulation": {"episode_steps": 50, "episodic": True}}
    meshmpc.train(data, tmp_path, steps=400, runtime="local")
    before, after = (
        meshmpc.evaluate(data, p, episodes=1, runtime="local") for p in (None, tmp_path)
    )
    assert after.costs[0] <= 1.02 * before.costs[0]


def test_paired_episodes_show_a_small_loss_that_their_spread_would_hide():
    start = np.array([10.0, 55, 31, 80])
    low, mean, _ = excess(start, start * [1.03, 1.02, 1.04, 1.03])
    assert 0 < low < mean == pytest.approx(0.03, abs=1e-3)
