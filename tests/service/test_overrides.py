"""An operator's changes: each is taken whole or not at all, and its answer is true."""

import json
import shutil
import time

import numpy as np
import pandas as pd
import pytest
from processes import broker, free_port, serving, wait_for
from servers import LOCAL, Gateway, denying, valves, written

import meshmpc


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """`tanks`, just after its first step and an hour before its next."""
    state = tmp_path_factory.mktemp("slow") / "state"
    with serving("tanks", *LOCAL, "--period", 3600, "--state", state) as api:
        api.state = state
        yield api


def override(api, **given):
    body = {"north": {name.replace("_", "."): value for name, value in given.items()}}
    return api.send("PATCH", "/v1/overrides", body)


def pump(api, agent="north"):
    return api.status()["agents"][agent]["inputs"]["pump"]


def test_a_request_is_taken_whole_or_not_at_all_and_can_be_taken_back(slow):
    code, answer = override(slow, level_upper=40, level_setpoint=1e300)
    assert (code, slow.get("/v1/overrides")) == (422, {})
    assert answer["detail"].startswith("north.level.setpoint: must be finite")
    code, answer = override(slow, level_setpoint=14, pump_lower=11)
    assert (code, slow.get("/v1/overrides")) == (422, {})
    assert "the lower limit of pump [V], 11, is above its upper, 10" in answer["detail"]

    override(slow, level_setpoint=14)
    _, answer = override(slow, level_setpoint=11, level_upper=12)
    assert answer["in_force"] == {"north.level.setpoint": "11", "north.level.upper": "12"}
    assert (answer["warnings"], answer["saved"], answer["step"]) == ([], True, 1)
    assert 3000 < answer["time"] - time.time() < 3600
    assert slow.get("/v1/overrides")["north"]["level.setpoint"]["scheduled"] == 12.263

    slow.send("PATCH", "/v1/limits", {"north": {"output": None}})
    slow.send("PATCH", "/v1/setpoints", {"north": {"output": [None]}})
    assert slow.get("/v1/overrides") == {}
    newest = slow.get("/v1/journal")[0]
    assert (newest["subject"], newest["old"], newest["new"]) == (
        "north.level.setpoint",
        "11",
        "12.263 (the scenario's)",
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"level_setpont": 1}, "did you mean 'level.setpoint'"),
        ({"pump_setpoint": 1}, "has no weight"),
        ({"pump_upper": "7,5"}, "such as 7.5, and not '7,5'"),
        ({"pump_upper": [1, 2]}, "must be one number"),
        ({"pump_upper": {"value": 5, "until": "2020-01-01T00:00Z"}}, "must be a time to come"),
        ({"pump_upper": {"value": 5, "until": "2099-01-01T00:00"}}, "needs its zone"),
        ({"h1_upper": 3}, "north.cost.violation is missing"),
    ],
)
def test_a_bad_override_is_refused_with_its_cause(slow, given, message):
    code, answer = override(slow, **given)
    assert code == 422
    assert message in answer["detail"]


def test_a_value_that_cannot_be_meant_is_taken_with_a_warning(slow):
    for value in (-5, 1e30):
        code, answer = override(slow, level_setpoint=value)
        assert code == 200
        assert "is outside what the agent can hold" in answer["warnings"][0]
    assert override(slow, level_setpoint=None)[1]["warnings"] == []
    for mode in ("manual", "fixed"):
        _, answer = slow.send("PUT", "/v1/inputs", {"south": {"pump": {"mode": mode, "value": 50}}})
        assert "50 is outside its limits 0 to 10" in answer["warnings"][0]
    assert (pump(slow, "south")["value"], pump(slow, "south")["state"]) == (10, "fixed")
    assert slow.send("PUT", "/v1/inputs", {"south": {"pump": {"mode": "fixed"}}})[0] == 422


def test_an_override_ends_by_itself(slow):
    override(slow, pump_upper={"value": 6, "until": time.time() + 1})
    assert slow.get("/v1/overrides")["north"]["pump.upper"]["value"] == 6
    wait_for(lambda: not slow.get("/v1/overrides"))
    assert slow.get("/v1/journal")[0]["new"] == "10 (the scenario's)"


def test_a_pause_acts_at_once_and_says_which_inputs_it_leaves(slow):
    slow.send("PUT", "/v1/inputs", {"south": {"pump": {"mode": "manual", "value": 4}}})
    assert pump(slow)["value"] > 2
    _, answer = slow.send("POST", "/v1/pause")
    assert answer["time"] <= time.time()
    assert answer["warnings"] == ["south.pump is in manual, so it is not written"]
    assert [(pump(slow, a)["value"], pump(slow, a)["state"]) for a in ("north", "south")] == [
        (0, "safe"),
        (4, "manual"),
    ]
    assert slow.status()["step"] == 1
    slow.send("POST", "/v1/resume")


def test_without_its_folder_a_pause_acts_and_says_that_it_is_not_saved(slow):
    wait_for(lambda: shutil.rmtree(slow.state, ignore_errors=True) or not slow.state.exists())
    code, answer = slow.send("POST", "/v1/pause")
    assert (code, answer["saved"], pump(slow)["state"]) == (200, False, "safe")
    assert answer["warnings"][0].startswith("It is not saved")
    assert override(slow, pump_upper=7)[0] == 507
    assert slow.get("/v1/overrides") == {}
    slow.state.mkdir()
    assert slow.send("POST", "/v1/resume")[1]["saved"]


def test_a_body_too_long_for_the_network_is_refused_unread(slow):
    body = b'{"north": {"output": [' + b"1," * 4_000_000
    code, answer = slow.send("PATCH", "/v1/setpoints", body)
    assert code == 413
    assert "this network needs at most" in answer["detail"]


def test_a_car_is_charged_in_time_once_an_override_of_its_limit_is_taken_back(tmp_path):
    options = "chargers", *LOCAL, "--state", tmp_path / "state", "--period", 3600
    with serving(*options) as api:
        api.send("PATCH", "/v1/limits", {"second": {"state": {"lower": 1}}})
        api.send("PATCH", "/v1/overrides", {"fourth": {"energy.lower": 1}})
        api.send("PATCH", "/v1/overrides", {"second": {"energy.lower": None}})
        ending = {"value": 1, "until": time.time() + 2}
        api.send("PATCH", "/v1/overrides", {"third": {"energy.lower": ending}})
    wait_for(lambda: time.time() > ending["until"])
    with serving(*options) as api:
        assert len(api.get("/v1/journal")) == 5
        second, third, fourth = (
            api.get(f"/v1/recent?agent={name}")["signals"][0]["plan"][23]  # at step 24
            for name in ("second", "third", "fourth")
        )
    assert min(second, third) > 11.9
    assert fourth < 8


def test_a_restarted_service_goes_on_from_its_filters_estimates(tmp_path):
    """Each start takes one step. No single reading could tell the state that has no sensor."""
    agent = {
        "model": {"A": [[0.5, 0.4], [0, 0.9]], "B": [0.1, 0.1], "C": [[1, 0]]},
        "estimator": {"sensor_noise": 0.01},
        "cost": {"output": 1, "R": 0.02, "setpoint": {"output": 2}},
    }
    data, record = {"horizon": 10, "dt": 3600, "agents": {"a": agent}}, tmp_path / "steps.csv"
    options = written(data, tmp_path), *LOCAL, "--record", record, "--state", tmp_path / "state"
    for _ in range(2):
        with serving(*options) as api:
            api.send("POST", "/v1/resume")  # any command is saved at once
            api.process.kill()
    table = pd.read_csv(record)
    with meshmpc.Controller(data) as unbroken:
        expected = [unbroken.act({"a": [each]})["a"][0] for each in table["output.a.y1"]]
    assert table["step"].tolist() == [0, 1]
    np.testing.assert_allclose(table["input.a.u1"], expected, rtol=1e-3)


def test_shadow_mode_from_the_start_cannot_be_left(tmp_path):
    data = valves(f"mqtt://127.0.0.1:{free_port()}")
    with serving(written(data, tmp_path), *LOCAL, "--shadow") as api:
        code, answer = api.send("PUT", "/v1/mode", {"mode": "deployment"})
        assert (code, api.status()["shadow"]) == (422, True)
        assert "--shadow" in answer["detail"]
        assert "until its link is up" in api.send("POST", "/v1/pause")[1]["warnings"][0]
        assert api.send("PATCH", "/v1/limits", {"a": {"input": {"upper": "inf"}}})[0] == 200
        lines = [
            json.loads(each, parse_constant=pytest.fail) for each in api.process.log().splitlines()
        ]
        assert "no limit" in [line.get("new") for line in lines]


@pytest.mark.parametrize(
    ("denied", "cause"), [(["a/valve"], "denied the publish"), ([], "does not follow its command")]
)
def test_a_step_test_logs_what_the_valves_did_and_stops_if_they_do_not_move(
    tmp_path, denied, cause
):
    data = valves(f"mqtt://127.0.0.1:{(port := free_port())}", readback="position")
    values = {f"{agent}/{word}": 50 for agent in "ab" for word in ("flow", "position")}
    with (
        broker(tmp_path, port, denying(tmp_path, publish=denied)),
        Gateway(port, values),
        pytest.raises(meshmpc.RunError, match=f"a.valve .*{cause}"),
    ):
        meshmpc.step_test(data | {"horizon": 40}, 10, tmp_path / "steps.csv", period=0.2)
    assert {*pd.read_csv(tmp_path / "steps.csv")["input.a.valve"]} == {50}
