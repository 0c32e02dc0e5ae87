"""The HTTP API, on the local runtime."""

import json
import socket

import numpy as np
import pandas as pd
import pytest
from processes import TOKEN, run, serving, wait_for
from servers import written

import meshmpc
from meshmpc.service.gate import MAX_BODY_BYTES

LOCAL = ("--runtime", "local", "--period", 0.03)


@pytest.fixture(scope="module")
def api(academic_run):
    with serving("academic", "--policy", academic_run, *LOCAL) as api:
        yield api


def mean_state(api, agent="2"):
    api.wait_steps(40)
    return np.mean(api.get(f"/v1/recent?agent={agent}")["signals"][0]["values"][-20:])


def test_status_and_description(api):
    status, paths = api.status(), api.get("/openapi.json")["paths"]
    assert status["mode"] == "deployment"
    assert status["agents"]["2"].keys() >= {"pid", "node", "state"}
    assert api.get("/healthz") == {"status": "ok"}
    for path, methods in paths.items():
        for method in methods.keys() - {"get"}:
            assert methods[method]["security"]
            for token in (None, "wrong", "é"):
                assert api.send(method.upper(), path, {}, token)[0] == 401
    assert api.status()["version"] == status["version"]


@pytest.mark.parametrize(
    ("method", "path", "body", "message"),
    [
        ("PUT", "/v1/policy", b"{nonsense", "not valid JSON"),
        (
            "PUT",
            "/v1/policy",
            {"kind": "meshmpc-policy", "format": 1, "agents": {}},
            "another network",
        ),
        ("PATCH", "/v1/setpoints", {"1": {"level": 1}}, "choose from state, input"),
        ("PATCH", "/v1/setpoints", {"9": {"state": [0, 0]}}, "is not an agent"),
        ("PATCH", "/v1/setpoints", {"1": {"state": [0, 0, 0]}}, "has 3 values"),
        ("PATCH", "/v1/setpoints", {"1": {"state": {"file": "x.csv"}}}, "cannot name a file"),
        ("PATCH", "/v1/limits", {"1": {"input": {"lower": 2}}}, "is above its upper"),
        ("PATCH", "/v1/limits", b'{"1": {"state": {"lower": NaN}}}', "NaN"),
        ("PUT", "/v1/mode", {"mode": "fast"}, "'deployment' or 'learning'"),
    ],
)
def test_a_bad_change_is_refused_whole(api, method, path, body, message):
    version = api.status()["version"]
    code, answer = api.send(method, path, body)
    assert (code, api.status()["version"]) == (422, version)
    assert message in answer["detail"]


def test_an_oversized_body_is_refused_and_a_stalled_client_stops_nothing(api):
    with socket.create_connection(("127.0.0.1", int(api.url.split(":")[-1]))) as stalled:
        head = "PUT /v1/policy HTTP/1.1\r\nHost: x\r\n"
        head += "Authorization: Bearer {}\r\nContent-Length: {}\r\n\r\n"
        stalled.sendall(head.format(TOKEN, 10).encode())
        api.wait_steps(5)
        stalled.sendall(b" " * 10 + head.format(TOKEN, MAX_BODY_BYTES + 1).encode())
        answers = b""
        while b"413" not in answers:
            answers += (received := stalled.recv(4096))
            assert received
        assert answers.startswith(b"HTTP/1.1 422")


def stable_academic(folder):
    """A stall of this machine would let the academic example itself escape."""
    data = meshmpc.load("academic").to_dict()
    data["network"]["agent"]["plant"]["A"][1][1] = 0.85
    return written(data, folder)


def test_changes_take_effect_and_outlive_a_restart(tmp_path, academic_run):
    academic = stable_academic(tmp_path)
    state, record = ("--state", tmp_path / "state"), tmp_path / "steps.csv"
    policy = meshmpc.Policy.read(academic_run).to_dict()
    with serving(academic, *LOCAL, *state, "--record", record) as api:
        assert api.send("POST", "/v1/policy/rollback")[0] == 409
        assert run("serve", academic, *state).returncode == 2  # the folder is taken
        code, switched = api.send("PUT", "/v1/policy", policy)
        assert code == 200
        assert 0.02 < mean_state(api) < 0.15
        assert {agent["version"] for agent in api.status()["agents"].values()} == {
            switched["version"]
        }
        assert api.send("PATCH", "/v1/setpoints", {i: {"state": [0.6, 0]} for i in "123"})[0] == 200
        assert mean_state(api) > 0.2
        assert api.get("/v1/setpoints")["2"] == {"state": [0.6, 0], "input": [0]}
        assert (
            "outside its limits"
            in api.send("PATCH", "/v1/limits", {"3": {"state": {"upper": 0.5}}})[1]["warnings"][0]
        )
        _, narrowed = api.send(
            "PATCH", "/v1/limits", {"1": {"input": {"lower": -0.5, "upper": 0.05}}}
        )
        api.wait_steps(10)
        api.process.terminate()
        assert api.process.wait(30) == 0
        lines = [json.loads(line) for line in api.process.log().splitlines()]
        assert lines[-1]["message"] == "stopped on the safe input"
    steps = pd.read_csv(record).set_index("step")
    assert steps["input.1.u1"][narrowed["step"] :].max() <= 0.05 < steps["input.1.u1"].max()

    with serving(academic, *LOCAL, *state) as api:
        assert api.status()["step"] > steps.index[-1]
        assert (api.status()["version"], api.get("/v1/policy")) == (narrowed["version"], policy)
        assert api.get("/v1/recent?agent=1")["signals"][2]["limits"] == [-0.5, 0.05]
        assert api.send("POST", "/v1/pause")[0] == 200
        api.wait_steps(12)
        assert api.get("/v1/recent?agent=2")["signals"][2]["values"][-2:] == [0, 0]
        assert api.send("POST", "/v1/policy/rollback")[0] == 200
        assert "untrained" in api.get("/v1/policy")["detail"]


def test_learning_online_improves_control_and_can_be_rolled_back(tmp_path):
    with serving(stable_academic(tmp_path), *LOCAL) as api:
        api.wait_steps(30)
        before = np.mean(api.get("/v1/recent?agent=1")["cost"])
        assert api.send("PUT", "/v1/mode", {"mode": "learning"})[0] == 200
        wait_for(
            lambda: (
                api.get("/v1/policy").get("agents", {"1": {"parameters": {"b": [0]}}})["1"][
                    "parameters"
                ]["b"][0]
                < -0.03
            ),
            120,
        )
        assert api.metric("td_error") > 0
        assert api.send("PUT", "/v1/mode", {"mode": "deployment"})[0] == 200
        api.wait_steps(60)
        assert np.mean(api.get("/v1/recent?agent=1")["cost"][-50:]) < before / 5
        assert api.send("POST", "/v1/policy/rollback")[0] == 200
        assert "untrained" in api.get("/v1/policy")["detail"]


def test_learning_that_overspends_stops_and_says_so_everywhere(tmp_path):
    """The model is right, so exploring can only cost."""
    agent = {"model": {"A": 0.8, "B": 1}, "cost": {"Q": 1, "R": 1}, "plant": {"initial": 1}}
    data = {"horizon": 5, "agents": {"a": agent}, "learning": {"robust": {"budget": 1e-3}}}
    agent["plant"]["noise"] = {"std": 1e-4}
    agent["plant"]["b"] = agent["model"]["b"] = 0.1
    with serving(written(data, tmp_path), *LOCAL) as api:
        api.wait_steps(20)
        assert api.metric("learning_stopped") == 0
        assert api.send("PUT", "/v1/mode", {"mode": "learning"})[0] == 200
        assert "budget" in wait_for(lambda: api.status()["learning_stopped"])
        status = api.status()
        assert (status["mode"], api.metric("learning_stopped")) == ("deployment", 1)
        assert status["warnings"][0].startswith("Learning has stopped")
        assert api.get("/v1/policy")["agents"]["a"]["parameters"]["B"] == [[1]]
        wait_for(lambda: "learning has stopped" in api.process.log())
        assert api.send("PUT", "/v1/mode", {"mode": "deployment"})[0] == 200
        assert (api.status()["learning_stopped"], api.metric("learning_stopped")) == (None, 0)


def test_without_a_token_nothing_can_be_changed():
    with serving("academic", *LOCAL, environment={"MESHMPC_TOKEN": ""}) as api:
        assert api.send("POST", "/v1/pause", token=" ")[0] == 401
