"""Through a real Mosquitto and a real OPC UA server, with the simulator in another process."""

import contextlib
import json

import pandas as pd
import pytest
from processes import MESHMPC, broker, free_port, serving, started, wait_for

import meshmpc

PERIOD = ("--period", 0.2)


@pytest.mark.parametrize("scheme", ["mqtt", "opc.tcp"])
def test_control_matches_the_built_in_plant_and_resumes_after_an_outage(
    tmp_path, academic_run, scheme
):
    data = meshmpc.load("academic").to_dict()
    data["simulation"]["episode_steps"] = 80
    expected = meshmpc.evaluate(
        data, academic_run, episodes=1, mode="deployment", runtime="local"
    ).costs[0]
    port = free_port()
    equipment = ("--equipment", f"{scheme}://127.0.0.1:{port}")
    simulate = (*MESHMPC, "simulate", "academic", *equipment, *PERIOD, "--json")

    def middle():
        return broker(tmp_path, port) if scheme == "mqtt" else contextlib.nullcontext()

    runtime = "--runtime", "ray" if scheme == "mqtt" else "local"
    with serving("academic", "--policy", academic_run, *equipment, *PERIOD, *runtime) as api:
        processes = {name: agent["pid"] for name, agent in api.status()["agents"].items()}
        for _ in range(2):  # the second time, the broker or the server is a new one
            missing = api.metric("fallbacks_total", cause="measurement")
            wait_for(lambda: api.metric("fallbacks_total", cause="measurement") > missing + 30)  # noqa: B023
            with middle(), started(*simulate, "--steps", 80) as plant:
                found = json.loads(plant.communicate(timeout=120)[0])
            assert found["steps"] - found["unattended_steps"] >= 70
            if expected:
                assert found["cost"] == pytest.approx(expected, rel=0.02)
            expected = None  # after an outage the first inputs rest on a prediction
        assert found["violations"] < 20
        assert "1.x1" in wait_for(lambda: api.status()["missing"])
        assert "connected to the" in api.process.log()  # logged in the plant's actor
        assert processes == {name: agent["pid"] for name, agent in api.status()["agents"].items()}


def test_a_shadow_run_records_inputs_and_sends_none(tmp_path):
    port, record = free_port(), tmp_path / "shadow.csv"
    options = ("--equipment", f"mqtt://127.0.0.1:{port}", *PERIOD)
    with (
        broker(tmp_path, port),
        started(*MESHMPC, "simulate", "academic", *options, "--json") as plant,
    ):
        with serving(
            "academic", *options, "--shadow", "--record", record, "--runtime", "local"
        ) as api:
            wait_for(lambda: api.metric("input", agent="1") < -0.2)
            assert api.send("PUT", "/v1/mode", {"mode": "learning"})[0] == 422
        plant.terminate()
        assert json.loads(plant.communicate()[0])["steps"] == 0
    assert pd.read_csv(record)["input.1.u1"].iloc[-1] == pytest.approx(-0.2217, abs=1e-3)


@pytest.mark.parametrize(
    ("url", "points", "message"),
    [
        ("http://127.0.0.1", None, "must start with mqtt"),
        ("mqtt://ann:secret@127.0.0.1", None, "must hold no credentials"),
        ("mqtt://127.0.0.1", {"states": ["a/#", "b"], "inputs": ["{agent}"]}, "without . or #"),
        ("mqtt://127.0.0.1", {"states": ["{agent}a", "{agent}b"], "inputs": ["u"]}, "'u' is used"),
        (
            "mqtt://127.0.0.1",
            {"states": ["{agent}a", "{agent}a"], "inputs": ["{agent}"]},
            "'1a' is used",
        ),
        ("mqtt://127.0.0.1", {"readback": [{"adress": "a"}]}, r"readback\[0\].adress.*address"),
        ("mqtt://127.0.0.1", {"readback": [{"address": "a", "scale": 0}]}, "scale of zero"),
        ("opc.tcp://127.0.0.1:4840", {"manual": ["i=4294967296"]}, "not a node id"),
        ("opc.tcp://127.0.0.1:4840", {"states": ["a"]}, "has 1, but A gives 1 2 states"),
    ],
)
def test_bad_equipment_is_refused(url, points, message):
    data = meshmpc.load("academic").to_dict() | {"equipment": {"url": url}}
    data["network"]["agent"]["points"] = points
    with pytest.raises(meshmpc.InputError, match=message) as error:
        meshmpc.check(data)
    assert "secret" not in str(error.value)
