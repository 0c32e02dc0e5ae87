"""Learning through noisy sensors, and where there is nothing to learn."""

import numpy as np
from imperfect import noisy_academic, tanks_off_by
from plants import cars
from scipy.linalg import block_diag, solve_discrete_are

import meshmpc


def test_a_hidden_model_is_corrected_and_keeps_its_zeros(tmp_path):
    data = tanks_off_by(0.7) | {"simulation": {"episode_steps": 100}}
    data["agents"]["north"]["plant"]["changes"] = []
    for agent in data["agents"].values():  # so that one trial of affordable exploring shows a gain
        agent["plant"]["sensor_noise"] = agent["estimator"]["sensor_noise"] = 0.02
    meshmpc.train(data, tmp_path, steps=300, runtime="local")
    learned = meshmpc.Policy.read(tmp_path).blocks("south")
    true, wrong = (meshmpc.load(each).problems[1] for each in ("tanks", data))
    gains = [each.model.discrete()[0, each.layout.u.start] for each in (true, wrong)]
    assert abs(learned["B"][0, 0] - gains[0]) < abs(gains[1] - gains[0]) / 2
    assert learned["A"][1, 0] == 0


def test_learned_filters_are_stable_together(tmp_path):
    """The unstable states have no process noise, and the network grows faster than any agent."""
    data = noisy_academic() | {"learning": {"robust": {"guards": False, "rehearsal": False}}}
    meshmpc.train(data, tmp_path, steps=600, runtime="local")
    blocks = {name: meshmpc.Policy.read(tmp_path).blocks(name) for name in "123"}
    rows, gains = [], []
    for name, own in blocks.items():
        found = {f"coupling.{name}": own["A"]} | own
        rows.append([found.get(f"coupling.{other}", np.zeros((2, 2))) for other in blocks])
        process, sensor = (np.diag(own[f"noises.{kind}"] ** 2) for kind in ("process", "sensor"))
        P = solve_discrete_are(own["A"].T, np.eye(2), process, sensor)
        gains.append(P @ np.linalg.inv(P + sensor))
    errors = (np.eye(6) - block_diag(*gains)) @ np.block(rows)
    assert np.abs(np.linalg.eigvals(errors)).max() < 0.9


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
