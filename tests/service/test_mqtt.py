"""Two valves, at 45% and at rest, behind a real Mosquitto."""

import contextlib
import json
import select
import socket
import socketserver
import subprocess
import threading
import time

import numpy as np
import pytest
from processes import broker, free_port, program, serving, wait_for
from servers import LOCAL, Gateway, certificate, denying, valves, written

import meshmpc

AT_REST = dict.fromkeys(("a/flow", "b/flow", "a/position", "b/position"), 45)


def causes(api):
    return {each["point"]: each["cause"] for each in api.status()["points"] if not each["ok"]}


def test_fields_of_one_message_that_is_sent_only_on_a_change(tmp_path):
    port = free_port()
    data = valves(f"mqtt://127.0.0.1:{port}")
    data["equipment"]["heartbeat"] = "beat"
    for name, agent in data["agents"].items():
        tenths = {"address": "line", "on_change": True, "scale": 0.1}
        agent["points"] |= {
            "states": [tenths | {"field": f"{name}.flow"}],
            "readback": [tenths | {"field": f"{name}.position"}],
        }
    options = written(data, tmp_path), *LOCAL, "--state", tmp_path / "state"
    with broker(tmp_path, port), Gateway(port, {}) as gateway:
        wait_for(gateway.client.is_connected)
        line = {name: {"flow": 450, "position": 450} for name in "ab"}
        gateway.client.publish("line", json.dumps(line), retain=True)
        with serving(*options) as api:
            wait_for(lambda: len(gateway.writes["beat"]) > 10)
            assert (causes(api), api.status()["missing"]) == ({}, [])
            assert api.send("PUT", "/v1/inputs", {"b": {"valve": {"mode": "manual"}}})[0] == 200
            assert api.send("PUT", "/v1/mode", {"mode": "shadow"})[0] == 200
            api.wait_steps(2)
            assert gateway.writes["beat"] == list(range(1, 1 + len(gateway.writes["beat"])))
            np.testing.assert_allclose(
                gateway.writes["a/valve"] + gateway.writes["b/valve"], 45, atol=0.01
            )
            gateway.writes.clear()
            api.wait_steps(3)
        with serving(*options) as api:  # the modes were saved, and the stop wrote nothing
            api.wait_steps(5)
            assert (api.status()["mode"], dict(gateway.writes)) == ("shadow", {})
            whole = pytest.approx([45] * 5, abs=0.01)  # that of a late step is what is left
            wait_for(lambda: api.get("/v1/recent?agent=a")["signals"][1]["plan"] == whole)
            assert api.send("PUT", "/v1/mode", {"mode": "deployment"})[0] == 200
            assert wait_for(lambda: gateway.writes["a/valve"])[0] == pytest.approx(45, abs=0.01)
            api.process.kill()
        assert not gateway.writes["b/valve"]


def test_a_denied_publish_and_a_refused_subscription_are_named_and_cost_the_rest_nothing(tmp_path):
    port = free_port()
    data = valves(f"mqtt://127.0.0.1:{port}")
    data["agents"]["c"] = data["agents"]["a"] | {
        "points": {"states": ["c/flow"], "inputs": ["c/valve"]}
    }
    for agent in data["agents"].values():
        agent["limits"]["initial_input"] = 45
    settings = denying(tmp_path, publish=["a/valve"], subscribe=["c/flow"])
    with (
        broker(tmp_path, port, settings),
        Gateway(port, AT_REST | {"c/flow": 45}) as gateway,
        serving(written(data, tmp_path), *LOCAL, "--period", 0.2) as api,
    ):
        wait_for(lambda: len(gateway.writes["b/valve"]) > 2)
        assert causes(api) == {
            "a/valve": "the broker denied the publish: Not authorized",
            "c/flow": "the broker refused the subscription: Not authorized",
        }
        api.wait_steps(10)
        assert np.diff(gateway.times["b/valve"]).max() < 0.39
        assert list(gateway.writes) == ["b/valve"]
        log = api.process.log()
        api.process.kill()
    assert "assumed: a/valve = 45, b/valve = 45" in log
    assert "the period is 0.2 s, but the model's dt is 0.1" in log
    assert log.count("denied the publish") == 1


class OldBroker(socketserver.BaseRequestHandler):
    """It refuses version 5 as version 3.1.1 prescribes, and passes all else on to a real one."""

    def handle(self):
        hello = self.request.recv(4096)
        if b"MQTT\x05" in hello:
            return self.request.sendall(b"\x20\x02\x00\x01")
        with (
            socket.create_connection(("127.0.0.1", self.server.real)) as real,
            contextlib.suppress(OSError),
        ):
            real.sendall(hello)
            other = {real: self.request, self.request: real}
            while data := (ready := select.select(other, [], [])[0][0]).recv(4096):
                other[ready].sendall(data)


def test_a_broker_without_version_5_is_used_with_a_warning(tmp_path, caplog):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), OldBroker) as old:
        old.real, data = free_port(), valves(f"mqtt://127.0.0.1:{old.server_address[1]}")
        threading.Thread(target=old.serve_forever).start()
        with broker(tmp_path, old.real), Gateway(old.real, AT_REST) as gateway:
            try:
                found = meshmpc.check(data, equipment=True)
            finally:
                old.shutdown()
    assert [each.value for each in found.points if each.ok] == [45, None, 45, None]
    assert "a denied write cannot be seen" in caplog.text
    assert "a.valve has no read-back, so control will start from an assumed 0" in found.warnings
    assert not gateway.writes


def test_a_client_certificate_and_an_account_and_no_password_is_shown(tmp_path):
    ours, theirs, port, plain = (
        certificate(tmp_path, "client"),
        certificate(tmp_path, "server"),
        free_port(),
        free_port(),
    )
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "ann", "sesame"], check=True
    )
    settings = (
        f"certfile {theirs['cert']}\nkeyfile {theirs['key']}\n"
        f"cafile {ours['cert']}\nrequire_certificate true\n"
        f"password_file {tmp_path / 'users'}\nallow_anonymous true\nlistener {plain} 127.0.0.1"
    )
    data = valves(f"mqtts://127.0.0.1:{port}", readback="position")
    data["agents"]["b"]["equipment"] = {"url": f"mqtts://127.0.0.1:{port}", "credentials": "bare"}
    account = {"USERNAME": "ann", "PASSWORD": "sesame", "CA": theirs["cert"]}
    environment = (
        account
        | {"CERT": ours["cert"], "KEY": ours["key"]}
        | {f"BARE_{k}": v for k, v in account.items()}
    )
    environment = {f"MESHMPC_EQUIPMENT_{key}": value for key, value in environment.items()}
    with (
        broker(tmp_path, port, settings),
        Gateway(plain, AT_REST) as gateway,
        serving(written(data, tmp_path), *LOCAL, environment=environment) as api,
    ):
        wait_for(lambda: len(gateway.writes["a/valve"]) > 10)
        assert [site["connected"] for site in api.status()["sites"].values()] == [True, False]
        assert "sesame" not in json.dumps(api.status()) + api.get("/metrics") + api.process.log()

        for agent, address in (
            (None, f"mqtts://127.0.0.1:{plain}"),
            ("b", f"mqtts://localhost:{port}"),
        ):
            moved = json.loads(json.dumps(data))
            (moved["agents"][agent] if agent else moved)["equipment"]["url"] = address
            code, answer = api.send("PUT", "/v1/scenario", moved)
            assert (code, "would get credentials" in answer["detail"]) == (422, True)
        api.process.kill()
    assert not gateway.writes["b/valve"]


def test_forecasts_and_prices_come_from_a_point_or_over_http_and_go_stale(tmp_path):
    port = free_port()
    data = valves(f"mqtt://127.0.0.1:{port}", readback="position")
    data["agents"]["a"]["points"]["prices"] = ["price"]
    data["agents"]["b"]["model"]["E"], data["agents"]["b"]["disturbances"] = 1, ["load"]
    dear = {"times": [time.time()], "values": [20], "until": time.time() + 1000}

    def plan(agent):
        return api.get(f"/v1/recent?agent={agent}")["signals"][1]["plan"] or [45]

    with (
        broker(tmp_path, port),
        Gateway(port, dict(AT_REST)) as gateway,
        serving(written(data, tmp_path), *LOCAL) as api,
    ):
        wait_for(lambda: gateway.writes["a/valve"] and api.status()["stale"] == ["a.valve"])
        gateway.values["price"] = dear
        wait_for(lambda: plan("a")[-1] < 40 and not api.status()["stale"])

        load = {"times": [time.time(), time.time() + 1.5], "values": [-5, -5]}
        assert api.send("PUT", "/v1/forecasts", {"b": {"disturbances": {"load": load}}})[0] == 200
        wait_for(lambda: plan("b")[1] > 48)
        wait_for(
            lambda: api.metric("forecast_stale", agent="b") == 1 and abs(plan("b")[1] - 45) < 0.1
        )
        wait_for(lambda: "has run out" in api.process.log())
        assert (
            api.send(
                "PUT",
                "/v1/forecasts",
                {"b": {"disturbances": {"load": None}, "prices": {"valve": dear}}},
            )[0]
            == 200
        )
        wait_for(lambda: plan("b")[-1] < 40 and not api.status()["stale"])
        code, answer = api.send("PUT", "/v1/forecasts", {"b": {"disturbances": {"lod": load}}})
        assert (code, "load" in answer["detail"]) == (422, True)
        api.process.kill()


def test_bad_readings_and_a_stuck_valve_are_named_and_not_learned_from(tmp_path):
    data = valves(f"mqtt://127.0.0.1:{(port := free_port())}", readback="position")
    data["agents"]["a"]["states"] = [{"name": "flow", "range": [0, 100]}]
    data["agents"]["b"] |= {"estimator": {"sensor_noise": 0.1}, "depends_on": ["a"]}

    def waits_for(agent):
        waiting = f"Learning waits for good data from {agent}:"
        return any(each.startswith(waiting) for each in api.status()["warnings"])

    with (
        broker(tmp_path, port),
        Gateway(port, dict(AT_REST)) as gateway,
        serving(written(data, tmp_path), *LOCAL) as api,
    ):
        wait_for(lambda: len(gateway.writes["b/valve"]) > 5)
        assert api.send("PUT", "/v1/mode", {"mode": "learning"})[0] == 200
        gateway.values["a/flow"] = 999
        wait_for(lambda: api.status()["missing"] == ["a.flow"] and waits_for("a"))
        np.testing.assert_allclose(gateway.writes["a/valve"], 45, atol=0.01)

        gateway.values |= {"a/flow": 45, "b/flow": 30}  # the valve is then told to open, in vain
        wait_for(lambda: "a reading of b.flow was far from" in api.process.log())
        wait_for(lambda: waits_for("b"))
        assert not api.status()["agents"]["b"]["inputs"]["valve"]["following"]
