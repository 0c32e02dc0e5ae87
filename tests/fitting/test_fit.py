"""Models from logs, against real measurements and against plants whose models are known."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from experiments import (
    COLUMN,
    column_log,
    column_without_models,
    rooms_log,
    rooms_off_by,
)
from processes import run
from rig import rig_without_models, simulator

import meshmpc


def responses(fit):
    """Each one's gain and dead time, by its agent and input."""
    found = {}
    for name, agent in yaml.safe_load(fit.scenario.read_text())["agents"].items():
        for each in agent["model"]["responses"]:
            gain = (
                each["gain"] if "gain" in each else each["numerator"][-1] / each["denominator"][-1]
            )
            found[name, each["input"].split(".")[-1]] = gain, each.get("dead_time", 0)
    return found


def assert_is_the_column(fit):
    found = responses(fit)
    for key, (gain, _, dead_time) in COLUMN.items():
        assert found[key][0] == pytest.approx(gain, rel=0.1)
        assert found[key][1] == pytest.approx(dead_time, abs=1)


def test_a_real_rigs_log_gives_a_scenario_that_runs(tmp_path, rig_logs):
    draft, out = tmp_path / "rig.yaml", tmp_path / "fitted.yaml"
    draft.write_text(yaml.dump(rig_without_models("Heater {}", "Temperature {}")))
    done = run("fit", draft, "--data", rig_logs / "two-heaters.txt", "--out", out, "--json")
    found = json.loads(done.stdout)
    assert found["scenario"] == str(out)
    assert max(found["rmse"]["left"] + found["rmse"]["right"]) < 0.8
    # Both heaters are off at first, and the board is at 20 °C. A free first state hides that.
    right = yaml.safe_load(out.read_text())["agents"]["right"]["model"]
    assert right["operating_point"] == {"input": [0], "output": [pytest.approx(20, abs=3)]}
    assert all(each["gain"] > 0 for each in right["responses"])
    assert any("to left.heater is uncertain" in each for each in found["warnings"])
    served = meshmpc.evaluate(out, episodes=1, mode="deployment", period=1000, runtime="local")
    np.testing.assert_allclose(served.outputs[0][-1], [50, 40], atol=0.1)


def test_an_input_that_never_moved_is_named_and_gets_no_gain(tmp_path, rig_logs):
    draft = rig_without_models("Q{}", "T{}")
    fit = meshmpc.fit(draft, rig_logs / "one-heater-sine.csv", tmp_path / "fitted.yaml")
    assert any("right.heater never moved" in each for each in fit.warnings)
    agents = yaml.safe_load(fit.scenario.read_text())["agents"]
    assert [each["input"] for each in agents["left"]["model"]["responses"]] == ["heater"]


def test_one_step_in_the_logs_second_row_gives_the_simulators_gain(tmp_path):
    lab, rows = simulator(0), []
    for second in range(600):
        rows.append([second, lab.T1, lab.T2, lab.Q1(50 * (second > 0)), 0])
        lab.update(second + 1)
    log = pd.DataFrame(rows, columns=["Time", "T1", "T2", "Q1", "Q2"])
    fit = meshmpc.fit(rig_without_models("Q{}", "T{}"), log, tmp_path / "fitted.yaml")
    assert responses(fit)["left", "heater"][0] == pytest.approx(0.6, rel=0.05)


def test_a_log_that_opens_at_a_turning_point_is_not_taken_to_be_at_rest(tmp_path):
    """The simulator's exact gains on the right sensor are 0.1 and 0.3."""
    lab, rows = simulator(0), []
    left = np.repeat([100, 5, 70, 5], [200, 200, 400, 200])
    right = np.repeat([0, 50, 80, 10, 80, 50], [100, 200, 200, 200, 200, 100])
    for second in range(1000):
        rows.append([second, lab.T1, lab.T2, lab.Q1(left[second]), lab.Q2(right[second])])
        lab.update(second + 1)
    log = pd.DataFrame(rows, columns=["Time", "T1", "T2", "Q1", "Q2"])[395:]
    found = responses(meshmpc.fit(rig_without_models("Q{}", "T{}"), log, tmp_path / "fitted.yaml"))
    assert found["right", "heater"][0] == pytest.approx(0.3, rel=0.1)


def test_inputs_that_moved_together_are_named_and_get_no_gains(tmp_path):
    log = column_log(0, 300)
    log["steam"] = 2 * log["reflux"]
    fit = meshmpc.fit(column_without_models(), log, tmp_path / "fitted.yaml")
    assert any("always moved together" in each for each in fit.warnings)
    assert {gain for gain, _ in responses(fit).values()} == {0}


@pytest.mark.parametrize("closed", [False, True])
def test_the_columns_gains_and_dead_times(tmp_path, closed):
    fit = meshmpc.fit(column_without_models(), column_log(1, closed=closed), tmp_path / "f.yaml")
    assert_is_the_column(fit)
    assert fit.held_out == {"top": [True], "bottom": [True]}
    assert fit.trusted
    for each in fit.responses:
        gain, lag, dead_time = COLUMN[each.agent, each.input.split(".")[-1]]
        truth = gain * (1 - np.exp((dead_time - 30) / lag))
        assert each.change == pytest.approx(truth, abs=4 * each.deviation)


def test_logs_with_gaps_bad_readings_and_offsets_of_their_own(tmp_path):
    first, second = column_log(2, 400), column_log(3, 400)
    first.iloc[[50, 170], 2], first.iloc[200:210, 3] = [0, 9999], np.nan
    second[["top.purity", "bottom.purity"]] += [1.5, -0.4]
    second.drop(second.index[150:190]).to_csv(tmp_path / "second.csv", sep=";", decimal=",")
    logs = [first, tmp_path / "second.csv"]
    assert_is_the_column(meshmpc.fit(column_without_models(), logs, tmp_path / "fitted.yaml"))


def test_parameters_stay_within_their_bounds(tmp_path):
    draft = rooms_off_by(1.3)
    for agent in draft["agents"].values():
        agent |= {"learn": ["Ci"], "bounds": {"Ci": {"lower": 1.4}}}
    fit = meshmpc.fit(draft, rooms_log(1, days=2), tmp_path / "fitted.yaml")
    found = yaml.safe_load(fit.scenario.read_text())["agents"]["west"]["parameters"]
    assert found["Ci"] >= 1.4
    assert found | {"Ci": 0} == draft["agents"]["west"]["parameters"] | {"Ci": 0}


def test_a_runs_history_is_a_log(tmp_path):
    meshmpc.train("tanks", tmp_path / "run", steps=80, runtime="local")
    fit = meshmpc.fit("tanks", tmp_path / "run", tmp_path / "fitted.yaml")
    assert list(fit.rmse) == ["north", "south"]


def test_a_missing_column_is_named_and_nothing_is_written(tmp_path):
    with pytest.raises(meshmpc.InputError, match=r"no column for bottom\.steam"):
        meshmpc.fit(
            column_without_models(), column_log(0).drop(columns="steam"), tmp_path / "f.yaml"
        )
    assert list(tmp_path.iterdir()) == []


def test_the_page_shows_each_output_and_keeps_names_as_text(tmp_path, page):
    draft = column_without_models() | {"name": "<script>alert(1)</script>"}
    page.goto(meshmpc.fit(draft, column_log(0, 200), tmp_path / "f.yaml").page.as_uri())
    assert page.locator("img").count() == 2
    assert draft["name"] in page.inner_text("h1")
    assert page.inner_text("#verdict h2") == "The logs support these models."


def test_a_step_test_keeps_its_size_and_the_limits_and_its_log_gives_the_model(tmp_path):
    done = meshmpc.step_test("column", 0.15, tmp_path / "steps.csv")
    inputs = pd.read_csv(done.record).filter(like="input.")
    assert inputs.abs().max().tolist() == pytest.approx([0.15, 0.15])
    assert inputs.diff().abs().max().max() <= 0.1 + 1e-12
    assert_is_the_column(meshmpc.fit(column_without_models(), done.record, tmp_path / "f.yaml"))


@pytest.mark.parametrize("pole", [0.9, 1])
def test_a_step_test_backs_off_from_an_outputs_limit(tmp_path, pole):
    tank = {
        "model": {"A": pole, "B": 0.1},
        "cost": {"Q": 1, "R": 1, "violation": 1},
        "limits": {"state": {"lower": -1, "upper": 1}},
    }
    done = meshmpc.step_test({"horizon": 20, "agents": {"tank": tank}}, 3, tmp_path / "steps.csv")
    assert 0.3 < pd.read_csv(done.record)["state.tank.x1"].abs().max() <= 1
    assert "neared its limit" in done.warnings[0]
