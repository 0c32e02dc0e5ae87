"""Control outlives the driver, the head and a node, and the network changes while it runs."""

import contextlib
import os
import shutil
import socket
import ssl
import struct
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from nodes import ADDRESS, DRIVER, EAST, HEAD, LAN, REDIS_PORT, WEST, Cluster
from plants import power_with_a_fifth_area_for_the_fourth
from processes import all_ended, broker, program, started, wait_for
from servers import Gateway, valves, written

import meshmpc

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
PERIOD, MQTT = 0.25, 1883
AGE_THE_ACTORS = f"""
import os, meshmpc
with meshmpc.cluster({ADDRESS!r}, os.environ["MESHMPC_TLS"]):
    import ray
    for each in ray.util.list_named_actors(all_namespaces=True):
        call = ray.get_actor(**each).__ray_call__
        ray.get(call.remote(lambda actor: setattr(actor, "_release", "old")))
"""


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        cluster.start()
        yield cluster


@pytest.fixture
def sites(cluster, tmp_path):
    """Two coupled valves, each with a broker of its own on its own node."""
    data, gateways = valves(None, readback="position") | {"dt": PERIOD, "equipment": None}, {}
    with contextlib.ExitStack() as stack:
        for name, other, node in (("a", "b", WEST), ("b", "a", EAST)):
            agent = data["agents"][name]
            agent |= {"node": node, "equipment": {"url": f"mqtt://127.0.0.1:{MQTT}"}}
            agent["model"] |= {"A": 0.7, "coupling": {other: 0.1}}
            agent["limits"]["safe_input"] = 41
            with cluster.within(node):
                (tmp_path / name).mkdir()
                stack.enter_context(broker(tmp_path / name, MQTT))
                gateways[name] = stack.enter_context(
                    Gateway(MQTT, {f"{name}/flow": 45, f"{name}/position": 45})
                )
        yield written(data, tmp_path), gateways


def pids(api):
    status = api.status()
    return {name: each["pid"] for name, each in (status["agents"] | status["sites"]).items()}


def longest_wait(gateways, names="ab"):
    """In periods, up to now. Then it starts anew."""
    found = []
    for name in names:
        times, values = (
            each.pop(f"{name}/valve") for each in (gateways[name].times, gateways[name].writes)
        )
        np.testing.assert_allclose(values, 45, atol=0.1)
        found.append(np.diff([*times, time.monotonic()]).max() / PERIOD)
        gateways[name].times[f"{name}/valve"].insert(0, times[-1])
    return max(found)


def in_step(api):
    status = api.status()
    return not status["fallback"] and {each["state"] for each in status["agents"].values()} == {
        "running"
    }


def test_control_outlives_the_driver_and_a_head_that_loses_its_redis(cluster, sites, tmp_path):
    (file, gateways), state = sites, tmp_path / "state"
    with cluster.serving(file, "--state", state) as api:
        before = pids(api)
        assert [site["node"] for site in api.status()["sites"].values()] == [WEST, EAST]
        wait_for(lambda: gateways["a"].writes["a/valve"] and gateways["b"].writes["b/valve"])
        shutil.copytree(state, tmp_path / "copy")
        for other, cause in (("copy", "living driver"), ("new", "writes a/valve")):
            second = cluster.run(
                "serve", file, "--address", ADDRESS, "--port", 0, "--state", tmp_path / other
            )
            assert (second.returncode, cause in second.stderr) == (2, True)
        api.process.kill()
    time.sleep(10)
    with cluster.serving(file, "--state", state) as api:
        assert pids(api) == before
        assert longest_wait(gateways) < 3
        first_head = cluster.head
        cluster.redis.close()
        time.sleep(1)
        cluster.start_redis()
        wait_for(lambda: first_head.poll() is not None)  # it does not reconnect to Redis
        api.wait_steps(8)
        assert api.send("PATCH", "/v1/limits", {"a": {"input": {"upper": 90}}})[0] == 200
        with cluster.supervising_the_head():
            wait_for(lambda: cluster.head is not first_head and cluster.head.has_started())
        api.wait_steps(8)
        assert longest_wait(gateways) < 3
        assert pids(api) == before

        os.kill(before["a"], 9)  # the new head can start actors
        wait_for(lambda: pids(api)["a"] != before["a"] and in_step(api))
        actors = [*map(psutil.Process, pids(api).values())]
        api.process.terminate()
        assert api.process.wait(60) == 0
    wait_for(lambda: all_ended(actors))
    assert [gateways[name].writes[f"{name}/valve"][-1] for name in "ab"] == [41, 41]


def test_a_site_is_cut_off_and_then_the_driver_leaves_for_an_upgrade(cluster, sites, tmp_path):
    (file, gateways), state = sites, ("--state", tmp_path / "state")
    with cluster.serving(file, *state) as api:
        before = pids(api)
        api.wait_steps(4)
        missed = api.metric("deadline_misses_total", agent="a")
        cluster.cable(EAST, "down")
        api.wait_steps(40)
        assert api.status()["agents"]["b"]["state"] == "unreachable"
        cluster.cable(EAST, "up")
        wait_for(lambda: in_step(api), 10)
        assert api.metric("deadline_misses_total", agent="a") == missed
        assert longest_wait(gateways) < 2  # the other site has gone on by itself, too
        assert pids(api) == before
        assert api.send("POST", "/v1/leave")[0] == 200
        assert api.process.wait(60) == 0

    aged = cluster.run("-c", AGE_THE_ACTORS, command=[sys.executable, "-P"])
    assert aged.returncode == 0, aged.stderr
    old = [*map(psutil.Process, before.values())]
    with cluster.serving(file, *state, "--leave-running") as api:
        wait_for(lambda: all_ended(old))
        assert longest_wait(gateways) < 3
        actors = [*map(psutil.Process, pids(api).values())]
    assert not all_ended(actors)
    assert cluster.run("stop", "--address", ADDRESS, *state).returncode == 0
    wait_for(lambda: all_ended(actors))
    assert [gateways[name].writes[f"{name}/valve"][-1] for name in "ab"] == [41, 41]


def first_bytes(capture):
    """By destination, what each TCP connection that opened during a capture sent first."""
    data, at, opened, found = capture.read_bytes(), 24, set(), []
    while at + 16 < len(data):
        (length,) = struct.unpack_from("=I", data, at + 8)
        packet, at = data[at + 30 : at + 16 + length], at + 16 + length
        segment = packet[4 * (packet[0] & 15) :]
        ends, payload = packet[12:20] + segment[:4], segment[4 * (segment[12] >> 4) :]
        if segment[13] == 2:  # SYN
            opened.add(ends)
        elif payload and ends in opened:
            opened.remove(ends)
            found.append((socket.inet_ntoa(packet[16:20]), int.from_bytes(segment[2:4]), payload))
    return found


def test_an_area_joins_and_another_leaves_and_nothing_is_in_the_clear(cluster, tmp_path):
    record, capture = tmp_path / "steps.csv", tmp_path / "capture"
    new = power_with_a_fifth_area_for_the_fourth()
    tcpdump = (
        program("tcpdump"),
        "-i",
        "bridge",
        "-s",
        200,
        "-U",
        "-Z",
        "root",
        "-w",
        capture,
        "ip and tcp",
    )
    with started(*tcpdump), cluster.serving("power", "--period", PERIOD, "--record", record) as api:
        before, url = pids(api), ("--url", api.url)
        for bad in (
            new | {"horizon": 0},
            new | {"agents": {"1": {"model": {"A": {"file": "/etc/hostname"}}}}},
        ):
            assert api.send("PUT", "/v1/scenario", bad)[0] == 422
        assert (pids(api), api.status()["version"]) == (before, 1)

        late = api.status()["late_steps"]
        done = cluster.run("apply", written(new, tmp_path), *url)
        assert done.stdout.startswith("joins: 5\nleaves, on its safe input: 4\nchanges: 2 ("), (
            done.stderr
        )
        api.wait_steps(10)
        assert api.status()["late_steps"] <= late + 1
        assert pids(api) | {"5": 0} == {name: before[name] for name in "123"} | {"5": 0}
        assert not psutil.pid_exists(before["4"])

        agent = api.status()["agents"]["2"]
        with cluster.within(agent["node"]):
            ports = [
                c.laddr.port
                for c in psutil.Process(agent["pid"]).net_connections("tcp")
                if c.status == "LISTEN"
            ]
        sent = first_bytes(capture)
        stranger = ssl.create_default_context(cafile=cluster.tls / "ca.crt")
        assert len(ports) == 2  # Ray's, and the streams'
        for address in [(HEAD, 6379), *((agent["node"], port) for port in ports)]:
            with (
                contextlib.suppress(ssl.SSLError, ConnectionError),
                socket.create_connection(address, 20) as plug,
            ):
                assert stranger.wrap_socket(plug, server_hostname=address[0]).recv(1) == b""

    assert {(DRIVER, 8080), (HEAD, 6379)} <= {each[:2] for each in sent}
    assert [
        each for each in sent if each[2][:2] != b"\x16\x03" and each[:2] != (LAN, REDIS_PORT)
    ] == []
    old, steps = pd.read_csv(record), pd.read_csv(tmp_path / "steps-2.csv")
    assert np.diff([*old.step, *steps.step]).tolist() == [1] * (len(old) + len(steps) - 1)
    for _, row in steps.iloc[[0, 1, 6]].iterrows():
        state, loads = (
            {n: row.filter(like=f"{kind}.{n}.").to_numpy() for n in "1235"}
            for kind in ("state", "disturbance")
        )
        fresh = meshmpc.solve(new, state, disturbance=loads, runtime="local").action
        np.testing.assert_allclose(
            row.filter(like="input."), np.concatenate([*fresh.values()]), atol=2e-3
        )


def test_agents_that_are_not_pinned_move_when_their_node_is_lost(cluster, tmp_path):
    stranger = cluster.run("evaluate", "academic", "--address", ADDRESS, RAY_AUTH_TOKEN="wrong")
    assert (stranger.returncode, "could not join" in stranger.stderr) == (1, True)
    with cluster.serving("rooms", "--period", 0.1, "--record", tmp_path / "steps.csv") as api:

        def nodes():
            return {each["node"] for each in api.status()["agents"].values()}

        assert nodes() == {WEST, EAST}
        kept = api.status()["plant"]["node"]
        (lost,) = {WEST, EAST} - {kept}
        cluster.cable(lost, "down")
        api.wait_steps(10)  # too short to be taken for a hang
        assert not in_step(api)
        cluster.cable(lost, "up")
        wait_for(lambda: in_step(api))
        cluster.kill(lost)
        wait_for(lambda: nodes() == {kept} and in_step(api))
        assert "a restart failed" not in api.process.log()
    steps = pd.read_csv(tmp_path / "steps.csv")
    assert (steps.step.diff()[1:] == 1).all()
    assert ((steps.filter(like="input.") - 2).abs() <= 2).all(axis=None)
