"""What earlier releases stored still opens, and their metrics still exist."""

import json
import shutil

import pytest
from processes import serving

import meshmpc
from meshmpc.driver import comparison


def runs(released):
    found = [
        (release / name, right)
        for release in released
        for name, right in json.loads((release / "right.json").read_text())["runs"].items()
    ]
    assert found
    return found


def test_policies_give_the_values_that_they_gave(released):
    for folder, right in runs(released):
        for scenario in (folder / "scenario.yaml", right["built_in"]):
            found = meshmpc.solve(scenario, right["state"], policy=folder, runtime="local")
            assert found.value == pytest.approx(right["value"], rel=right.get("tolerance", 1e-6)), (
                folder.name
            )


def test_runs_are_reported_and_resumed(released, tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "MOST_PAIRS", 2)  # which policy wins does not matter here
    for number, (folder, right) in enumerate(runs(released)):
        copy = tmp_path / str(number)
        shutil.copytree(folder, copy, copy_function=shutil.copyfile).chmod(0o755)
        history, steps = (copy / "history.csv").read_text(), right["steps"] + 20
        assert meshmpc.report(copy).stat().st_size
        run = meshmpc.train(right["built_in"], copy, steps=steps, resume=True, runtime="local")
        assert (run.steps, run.dropped) == (steps, 0)
        assert (copy / "history.csv").read_text().startswith(history)


def test_a_service_goes_on_from_its_state(released, tmp_path):
    for release in released:
        state = tmp_path / release.name
        shutil.copytree(release / "service", state, copy_function=shutil.copyfile).chmod(0o755)
        options = "--state", state, "--runtime", "local", "--period", 0.1
        with serving(release / "building/scenario.yaml", *options) as api:
            api.wait_steps(3)
            assert api.get("/v1/setpoints")["1"]["state"][0] == 22.5
            policy = meshmpc.Policy.read(release / "building").to_dict()
            assert api.get("/v1/policy")["agents"] == policy["agents"]
            metrics = api.get("/metrics")
        assert [n for n in (release / "metrics.txt").read_text().split() if n not in metrics] == []
