"""What earlier releases stored still opens, and their metrics still exist."""

import json
import shutil
from functools import partial

import pytest
from processes import serving

import meshmpc


def runs(released):
    found = [
        (release / name, right)
        for release in released
        for name, right in json.loads((release / "right.json").read_text())["runs"].items()
    ]
    assert found
    return found


def with_the_weight_on_priced_inputs(scenario):
    """Earlier releases weighted such an input by 2% of its highest price, over its range."""
    data = meshmpc.load(scenario).to_dict()
    for agent in data["agents"].values():
        cost, limits = agent["cost"], agent["limits"]["input"]
        cost["R"] = (
            0.02 * max(cost["price"]["steps"].values()) / (limits["upper"] - limits["lower"])
        )
    return data


def test_policies_give_the_values_that_they_gave(released):
    """A value with a `tolerance` includes that weight, and is met exactly where it is put back."""
    for folder, right in runs(released):
        value = partial(meshmpc.solve, state=right["state"], policy=folder, runtime="local")
        for scenario in (folder / "scenario.yaml", right["built_in"]):
            if "tolerance" in right:
                assert 0.94 * right["value"] < value(scenario).value < right["value"]
                scenario = with_the_weight_on_priced_inputs(scenario)
            assert value(scenario).value == pytest.approx(right["value"], rel=1e-6), folder.name


@pytest.mark.usefixtures("brief_comparison")
def test_runs_are_reported_and_resumed(released, tmp_path):
    for number, (folder, right) in enumerate(runs(released)):
        copy = tmp_path / str(number)
        shutil.copytree(folder, copy, copy_function=shutil.copyfile).chmod(0o755)
        more = 310 if folder.name == "academic" else 20  # one goes on through each kind of trial
        history, steps = (copy / "history.csv").read_text(), right["steps"] + more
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
