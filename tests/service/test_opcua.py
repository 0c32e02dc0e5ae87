"""Two valves, at 45% and at rest, behind a real OPC UA server."""

import contextlib
import json
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole
from processes import free_port, run, serving, wait_for
from servers import LINE, LOCAL, Plc, certificate, valves, written

import meshmpc
from meshmpc.plant.equipment import nodes
from meshmpc.scenario.equipment import equipment_at, sites_of

BY_URI, BY_INDEX = f"nsu={LINE};s={{}}", "ns=2;s={}"
BAD = ua.StatusCode(ua.StatusCodes.BadSensorFailure)


def point(api, agent, role):
    return next(p for p in api.status()["points"] if (p["agent"], p["role"]) == (agent, role))


def opened(data):
    scenario = meshmpc.load(data)
    return contextlib.closing(equipment_at(scenario.world, sites_of(scenario, None, 0.1)[0])())


def test_there_is_no_bump_at_the_start_after_a_silent_sensor_or_after_an_outage(tmp_path):
    port = free_port()
    file = written(valves(f"opc.tcp://127.0.0.1:{port}", BY_URI), tmp_path)
    with serving(file, *LOCAL) as api:
        plc = Plc(port, kinds={"a/valve": ua.NodeId(ua.ObjectIds.Number)})
        plc.set("b/flow", 45.0, StatusCode=BAD)
        plc.nodes["b/valve"].delete()
        plc.add("b/valve", 45, datatype=ua.NodeId(ua.ObjectIds.Number))  # it holds an integer
        with plc:
            wait_for(lambda: len(plc.writes["a/valve"]) > 10)
            assert not plc.writes["b/valve"]
            assert api.status()["agents"]["b"]["inputs"]["valve"]["waiting"]
            assert "BadSensorFailure" in point(api, "b", "reading")["cause"]
            plc.set("b/flow", 45.0)
            wait_for(lambda: len(plc.writes["b/valve"]) > 5)
        np.testing.assert_allclose(plc.writes["a/valve"] + plc.writes["b/valve"], 45, atol=0.01)
        wait_for(lambda: api.metric("link_up") == 0)

        # It comes back with its namespaces in another order, and a valve has been moved.
        plc = Plc(port, ["urn:test:other", LINE])
        plc.set("a/valve", 60.0)
        with plc:
            wait_for(lambda: len(plc.writes["a/valve"]) > 3)
            assert plc.writes["a/valve"][0] == pytest.approx(58)
            assert min(plc.writes["b/valve"]) > 43
            api.process.terminate()
            assert api.process.wait(30) == 0
        assert {name for name, values in plc.writes.items() if values} == {"a/valve", "b/valve"}
        assert plc.writes["b/valve"][-1] == 0
        assert np.abs(np.diff(plc.writes["b/valve"])).max() <= 2 + 1e-9
        assert "has failed: the server says BadSensorFailure" in api.process.log()
        assert "works again" in api.process.log()


def test_an_index_that_has_come_to_mean_another_namespace_is_not_written(tmp_path):
    port = free_port()
    options = (
        written(valves(f"opc.tcp://127.0.0.1:{port}", BY_INDEX), tmp_path),
        *LOCAL,
        "--state",
        tmp_path / "s",
    )
    swapped = Plc(port, ["urn:test:other", LINE])
    with contextlib.ExitStack() as stack:
        for restarted in (False, True):
            with serving(*options) as api:
                if not restarted:
                    with Plc(port) as plc:
                        wait_for(lambda: plc.writes["a/valve"])
                    stack.enter_context(swapped)
                wait_for(lambda: "nsu=" in (point(api, "a", "input")["cause"] or ""))
                api.wait_steps(5)
    assert not swapped.writes


def test_a_refused_input_costs_the_other_no_write_and_a_switch_takes_one_back(tmp_path):
    plc = Plc(free_port())
    data = valves(plc.url, BY_URI, manual="switch")
    data["equipment"]["heartbeat"] = BY_URI.format("beat")
    for name in ("a/switch", "b/switch", "beat"):
        plc.add(name, False)
    with plc, serving(written(data, tmp_path), *LOCAL) as api:
        wait_for(lambda: plc.writes["a/valve"] and plc.writes["b/valve"])
        plc.nodes["a/valve"].set_writable(False)
        step = api.status()["step"]
        wait_for(lambda: not point(api, "a", "input")["ok"])
        assert api.status()["step"] <= step + 4  # two periods, and one on each side of our looks
        assert "BadUserAccessDenied" in point(api, "a", "input")["cause"]
        before, step = len(plc.writes["b/valve"]), api.status()["step"]
        api.wait_steps(20)
        assert len(plc.writes["b/valve"]) - before == pytest.approx(
            api.status()["step"] - step, abs=2
        )
        assert api.metric("input_delivered", agent="a") == 0
        beats = plc.writes["beat"]  # one that is late gives way to the next
        assert {type(beat) for beat in beats} == {bool}
        assert np.diff(beats).mean() > 0.8

        plc.set("b/switch", True)
        wait_for(lambda: api.status()["agents"]["b"]["inputs"]["valve"]["mode"] == "manual")
        plc.set("b/valve", 30.0)
        plc.writes.clear()
        wait_for(lambda: api.metric("input", agent="b") == 30)
        api.wait_steps(3)
        assert not plc.writes  # nor the heartbeat, as no input arrives
        plc.set("b/switch", False)
        assert wait_for(lambda: plc.writes["b/valve"])[0] == pytest.approx(32)


def test_freshness_is_the_servers_timestamp_and_not_that_of_the_last_change():
    plc, old = Plc(free_port()), datetime(2020, 1, 1, tzinfo=UTC)
    data = valves(plc.url, BY_URI)
    data["equipment"]["max_age"] = 100
    plc.set("a/flow", 4.0, SourceTimestamp=old, ServerTimestamp=datetime.now(UTC))
    plc.set("b/flow", 4.0, SourceTimestamp=old, ServerTimestamp=old)
    with plc, opened(data) as equipment:
        wait_for(lambda: not equipment.link.fault)
        np.testing.assert_array_equal(equipment.measure()[0], [4, np.nan])


def test_ids_types_arrays_operation_limits_sessions_and_a_slow_answer():
    plc, sizes = Plc(free_port()), []
    data = valves(plc.url, BY_URI)
    plc.add("both", [1.0, 20.0], identifier=b"\xff\x00")
    plc.add("whole", 3, identifier=2**32 - 1, varianttype=ua.VariantType.Int16)
    plc.add("one", [0.0], varianttype=ua.VariantType.Float)
    for number, (agent, valve) in enumerate([("a", "ns=2;i=4294967295"), ("b", "ns=2;s=one")]):
        flow = {"address": "ns=2;b=/wA=", "field": number}
        data["agents"][agent]["points"] = {
            "states": [flow],
            "inputs": [{"address": valve, "scale": 0.1}],
        }
    for limit in ("Read", "Write"):
        node = getattr(
            ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{limit}"
        )
        plc.server.write_attribute_value(
            ua.NodeId(node), ua.DataValue(ua.Variant(1, ua.VariantType.UInt32))
        )

    def count(event, _):
        request = event.request_params
        sizes.append(len(getattr(request, "NodesToRead", None) or request.NodesToWrite))
        if len(sizes) == 30:
            time.sleep(2.5)

    for kind in (CallbackType.PreRead, CallbackType.PreWrite):
        plc.server.aio_obj.subscribe_server_callback(kind, count)
    with plc, opened(data) as equipment:
        wait_for(lambda: len(sizes) > 60)
        assert (equipment.link.connections, equipment.measure()[0].tolist()) == (1, [1, 20])
        for wanted in ([4.57, 0.05], [5000, 0.1]):  # the second is too large for an Int16
            plc.writes.pop("one", None)
            equipment.apply(np.array(wanted))
            wait_for(lambda: plc.writes["one"])
        assert (plc.writes["whole"], plc.writes["one"]) == ([46], [[1]])
        assert "Int16" in equipment.health()[1].cause
        sessions = plc.server.aio_obj.iserver._external_sessions.values()
        assert [session.session_timeout <= 60_000 for session in sessions] == [True]
    assert max(sizes) == 1


def test_check_tries_every_point_and_writes_none(tmp_path):
    plc = Plc(free_port())
    data = valves(plc.url, BY_URI)
    data["agents"]["b"]["points"]["states"] = [BY_URI.format("typo")]
    plc.nodes["a/valve"].set_writable(False)
    with plc:
        done = run("check", written(data, tmp_path), "--equipment", "--period", 1, "--json")
    found = json.loads(done.stdout)
    failed = {each["point"]: each["cause"] for each in found["points"] if not each["ok"]}
    assert failed == {
        BY_URI.format("a/valve"): "the node is not writable for this account",
        BY_URI.format("typo"): "the server says BadNodeIdUnknown",
    }
    assert (done.returncode, dict(plc.writes)) == (1, {})
    assert any("period is 1 s" in each and "dt is 0.1" in each for each in found["warnings"])


def test_an_account_and_certificates_and_no_password_is_shown(tmp_path):
    ours, theirs, plc = (
        certificate(tmp_path, "client"),
        certificate(tmp_path, "server"),
        Plc(free_port()),
    )

    class Accounts:
        def get_user(self, _, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("ann", "sesame-1") else None

    server, (cert, key) = plc.server, map(nodes.by_content, theirs.values())
    server.aio_obj.iserver.set_user_manager(Accounts())
    server.tloop.post(server.aio_obj.set_application_uri("urn:test:server"))
    server.tloop.post(server.aio_obj.load_certificate(cert.path_or_content, "pem"))
    server.tloop.post(server.aio_obj.load_private_key(key.path_or_content, format="pem"))
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    data = valves(plc.url, BY_URI)
    accounts = {
        "": ("sesame-1", theirs),
        "WRONG_": ("sesame-2", theirs),
        "DOUBT_": ("sesame-1", ours),
    }
    environment = {
        f"MESHMPC_EQUIPMENT_{name}{part}": value
        for name, (password, trusted) in accounts.items()
        for part, value in zip(
            ("USERNAME", "PASSWORD", "CA", "CERT", "KEY"),
            ("ann", password, trusted["cert"], *ours.values()),
            strict=True,
        )
    }
    data["agents"]["c"] = data["agents"]["b"] | {"points": None}
    for agent, name in (("b", "wrong"), ("c", "doubt")):
        data["agents"][agent]["equipment"] = {"url": plc.url, "credentials": name}
    with plc, serving(written(data, tmp_path), *LOCAL, environment=environment) as api:
        wait_for(lambda: len(plc.writes["a/valve"]) > 35)
        assert [site["connected"] for site in api.status()["sites"].values()] == [
            True,
            False,
            False,
        ]
        shown = json.dumps(api.status()) + api.get("/metrics") + api.process.log()
    assert "BadUserAccessDenied" in shown
    assert "sesame" not in shown
    assert not plc.writes["b/valve"]
