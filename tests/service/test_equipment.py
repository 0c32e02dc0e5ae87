"""Through a real Mosquitto and a real OPC UA server, with the plant in another process."""

import contextlib
import json
import subprocess
import time
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from asyncua import ua
from asyncua.sync import Server
from paho.mqtt import publish
from processes import MESHMPC, broker, free_port, program, serving, started, wait_for

import meshmpc
from meshmpc.plant.equipment import mqtt, opcua
from meshmpc.plant.equipment.link import Credentials, Readings, Site

PERIOD = ("--period", 0.1)


def site(url, max_age=None, **credentials):
    names = ["x", "u"] if url.startswith("mqtt") else ["ns=2;s=x", "ns=2;s=u"]
    return Site(url, Credentials(**credentials), names[:1], names[1:], [], 1.0, max_age)


def reading(link):
    return link.readings.get(link.readings._site.states)[0]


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

    with serving("academic", "--policy", academic_run, *equipment, *PERIOD) as api:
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
    ("payload", "value"),
    [
        (b" 1.5e0\r\n", 1.5),
        (b'{"value": 2, "quality": "Good"}', 2),
        (b'{"value": 2, "timestamp": "2999-01-01T00:00:00Z"}', 2),
        (b'{"value": 2, "timestamp": 1700000000000}', np.nan),
        (b'{"value": 2, "quality": "bad"}', np.nan),
        *(
            (bad, np.nan)
            for bad in (b"", b"nan", b"inf", b"1,5", b"\xff", b"{}", b'{"value": [1]}', b"1" * 5000)
        ),
    ],
    ids=lambda item: str(item)[:30],
)
def test_mqtt_payloads(payload, value):
    readings = Readings(site("mqtt://127.0.0.1", max_age=60))
    readings.put("x", 7.0)
    readings.put("x", *mqtt.decode(payload))
    np.testing.assert_array_equal(readings.get(["x"]), [value])


def test_a_value_goes_stale(monkeypatch):
    readings, now = Readings(site("mqtt://127.0.0.1")), time.monotonic()
    readings.put("x", 7.0)
    monkeypatch.setattr(time, "monotonic", lambda: now + 100)
    assert np.isnan(readings.get(["x"])[0])


def test_a_retained_message_is_not_a_measurement(tmp_path):
    port = free_port()
    with broker(tmp_path, port):
        publish.single("x", "1", qos=1, retain=True, hostname="127.0.0.1", port=port)
        with contextlib.closing(
            mqtt.MqttLink(site(f"mqtt://127.0.0.1:{port}"), ["x", "later"])
        ) as link:
            wait_for(
                lambda: (
                    publish.single("later", "2", hostname="127.0.0.1", port=port)
                    or link.readings.fresh
                )
            )
            assert link.readings.fresh == {"later"}


def certificate(folder, name):
    cert, key = str(folder / f"{name}.pem"), str(folder / f"{name}-key.pem")
    request = (
        f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -out {cert} -keyout {key}"
    )
    names = f"subjectAltName=IP:127.0.0.1,URI:urn:test:{name}"
    subprocess.run(
        [program("openssl"), *request.split(), "-addext", names], check=True, capture_output=True
    )
    return {"cert": cert, "key": key}


@pytest.mark.parametrize("scheme", ["mqtts", "opc.tcp"])
def test_encryption_and_credentials(tmp_path, caplog, scheme):
    server, client, port = (
        certificate(tmp_path, "server"),
        certificate(tmp_path, "client"),
        free_port(),
    )
    url, protocol = f"{scheme}://127.0.0.1:{port}", mqtt if scheme == "mqtts" else opcua
    own = {"username": "ann", "password": "secret"} if scheme == "mqtts" else client
    with contextlib.ExitStack() as stack:

        def opened(link):
            return stack.enter_context(contextlib.closing(link))

        if scheme == "mqtts":
            subprocess.run(
                [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "ann", "secret"],
                check=True,
            )
            settings = f"certfile {server['cert']}\nkeyfile {server['key']}\n"
            settings += f"password_file {tmp_path / 'users'}"
            stack.enter_context(broker(tmp_path, port, settings))
        plant = opened(
            protocol.stand_in(site(url, ca=server["cert"], **own if scheme == "mqtts" else server))
        )
        trusting = opened(protocol.connect(site(url, ca=server["cert"], **own)))
        wait_for(lambda: plant.write({site(url).states[0]: 4.0}) or reading(trusting) == 4)
        wait_for(lambda: trusting.write({site(url).inputs[0]: 5.0}) or plant.readings.fresh)
        caplog.clear()
        doubting = opened(protocol.connect(site(url, ca=client["cert"], **own)))
        wait_for(lambda: caplog.records)
        assert np.isnan(reading(doubting))


def test_opc_ua_quality_age_and_types():
    url, server = f"opc.tcp://127.0.0.1:{free_port()}", Server()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    x = server.nodes.objects.add_variable("ns=2;s=x", "2:x", 3.0)
    u = server.nodes.objects.add_variable("ns=2;s=u", "2:u", 0.0, ua.VariantType.Float)
    u.set_writable()
    uncertain = ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
    with server, contextlib.closing(opcua.connect(site(url, max_age=100))) as link:
        for bad in (
            {"StatusCode": uncertain},
            {"SourceTimestamp": datetime(2020, 1, 1, tzinfo=UTC)},
        ):
            x.write_value(3.0)
            wait_for(lambda: reading(link) == 3)
            x.write_value(ua.DataValue(ua.Variant(4.0), **bad))
            wait_for(lambda: np.isnan(reading(link)), 20)
        link.write({"ns=2;s=u": 0.5})
        wait_for(lambda: u.read_value() == 0.5)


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
        ("opc.tcp://127.0.0.1:4840", {"states": ["a"]}, "has 1, but A gives 1 2 states"),
    ],
)
def test_bad_equipment_is_refused(url, points, message):
    data = meshmpc.load("academic").to_dict() | {"equipment": {"url": url}}
    data["network"]["agent"]["points"] = points
    with pytest.raises(meshmpc.InputError, match=message) as error:
        meshmpc.check(data)
    assert "secret" not in str(error.value)
