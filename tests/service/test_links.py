"""What the links assume of brokers, servers and TCP, tried on the real ones."""

import contextlib
import os
import re
import secrets
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.ua.ua_binary import struct_to_binary
from nodes import within_namespace
from processes import broker, free_port, program, wait_for
from servers import Gateway, Plc, Wire, certificate, valves

import meshmpc
from meshmpc.plant.equipment import link as links
from meshmpc.plant.equipment import mqtt, nodes, opcua
from meshmpc.plant.equipment.site import Binding, Credentials, Point, Site
from meshmpc.scenario.equipment import sites_of

POINTS = [Point(f"{number}/valve") for number in range(150)]
RECEIVE_MAXIMUM = 20  # Mosquitto's default


def opened(url, period=1.0):
    bindings = [Binding("input", "a", each.address, n, each) for n, each in enumerate(POINTS)]
    return contextlib.closing(mqtt.connect(Site(url, bindings, period)))


def site_of(data, **login):
    return replace(sites_of(meshmpc.load(data), None, 0.1)[0], credentials=Credentials(**login))


def test_150_inputs_arrive_within_their_step_and_no_old_one_follows_a_stall(tmp_path):
    """The period is 1 s and the round trip 100 ms. Each input's value is the time of its write."""
    port = free_port()
    with (
        broker(tmp_path, port),
        Gateway(port, {}) as gateway,
        Wire(port, 0.05) as wire,
        opened(wire.url) as link,
    ):

        def step():
            link.write(dict.fromkeys(POINTS, now := time.monotonic()))
            time.sleep(1)
            return now

        def ages(records):
            return np.array([at - written for at, _, written in records])

        wait_for(lambda: gateway.client.is_connected() and not link.fault)
        # A machine that is held up can cost a step, so the first two whole ones in a row count.
        whole = []
        while whole[-2:] != [True, True]:
            assert len(whole) < 20, whole
            written = step()
            arrived = [each for each in wire.arrived if each[2] == written]
            whole.append(len(arrived) == len(POINTS) and ages(arrived).max() < 1)
        print(f"the last input of a step arrived after {ages(arrived).max():.2f} s")
        wait_for(lambda: all(written in gateway.writes[each.address] for each in POINTS))

        wire.stalled, stalled_at = True, time.monotonic()
        step()
        assert link.refusal(POINTS[-1])
        while not link.fault:
            step()
        assert link.fault == "the broker does not answer"
        assert all(map(link.refusal, POINTS))
        step()
        wire.stalled = False
        wait_for(lambda: not link.fault)
        back_at = time.monotonic()
        wait_for(lambda: step() and not any(map(link.refusal, POINTS)))
    assert not [each for each in wire.arrived if stalled_at < each[2] < back_at]
    assert len([each for each in wire.arrived if each[2] > back_at]) >= len(POINTS)
    assert wire.most_in_flight == RECEIVE_MAXIMUM


def test_a_small_receive_maximum_is_kept_and_only_the_newest_value_waits(tmp_path):
    port, points = free_port(), POINTS[:10]
    with (
        broker(tmp_path, port, "allow_anonymous true\nmax_inflight_messages 3"),
        Wire(port, 0.01) as wire,
        opened(wire.url, period=60) as link,
    ):
        wait_for(lambda: not link.fault)
        wire.stalled = True
        link.write(dict.fromkeys(points, 45.0))
        wait_for(lambda: len(wire.sent) == 3)
        link.write(dict.fromkeys(points, 0.0))  # as a pause does
        wire.stalled = False
    assert [value for *_, value in wire.arrived] == [45] * 3 + [0] * 10  # closing has waited
    assert wire.most_in_flight == 3


def test_the_last_write_outlasts_its_period_when_the_link_closes(tmp_path):
    with broker(tmp_path, port := free_port()), Wire(port, 0.05) as wire:
        with opened(wire.url, period=0.1) as link:
            wait_for(lambda: not link.fault)
            link.write(dict.fromkeys(POINTS, 0.0))
        assert [topic for _, topic, _ in wire.arrived] == [each.address for each in POINTS]


@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_tcp_does_not_deliver_an_old_input_when_the_network_is_back(tmp_path):
    """At QoS 0 and over OPC UA, nothing of ours would notice a stall of a few seconds."""
    name, ip = f"meshmpc-{secrets.token_hex(4)}", program("ip")

    def network(state):
        subprocess.run([ip, "-n", name, "link", "set", "lo", state], check=True)

    with contextlib.ExitStack() as stack:
        subprocess.run([ip, "netns", "add", name], check=True)
        stack.callback(subprocess.run, [ip, "netns", "delete", name])
        network("up")
        stack.enter_context(within_namespace(name))
        stack.enter_context(broker(tmp_path, 1883, "allow_anonymous true\nmax_qos 0"))
        gateway, plc = stack.enter_context(Gateway(1883, {})), stack.enter_context(Plc(4840))
        site = site_of(valves(plc.url, "ns=2;s={}"))
        both = {
            stack.enter_context(opened("mqtt://127.0.0.1")): Point("a/valve"),
            stack.enter_context(contextlib.closing(opcua.connect(site))): Point("ns=2;s=a/valve"),
        }

        def write(value):
            for link, point in both.items():
                link.write({point: value})

        wait_for(lambda: gateway.client.is_connected() and not any(each.fault for each in both))
        network("down")
        write(1.0)
        time.sleep(3)
        network("up")
        wait_for(lambda: all(each.connections > 1 for each in both))
        wait_for(lambda: write(2.0) or (gateway.writes["a/valve"] and plc.writes["a/valve"]))
    assert {*gateway.writes["a/valve"], *plc.writes["a/valve"]} == {2}


def test_each_link_has_a_client_id_of_its_own_and_keeps_it(tmp_path):
    data = valves(f"mqtt://127.0.0.1:{(port := free_port())}")
    plain = site_of(data)
    data["equipment"]["client_id_prefix"] = "line4-"
    settings, seen = "allow_anonymous true\nallow_zero_length_clientid false", []
    with contextlib.ExitStack() as stack:
        sites = plain, site_of(data), site_of(data)  # the last two overlap, as in a handover
        three = [stack.enter_context(contextlib.closing(mqtt.connect(each))) for each in sites]
        for _ in range(2):
            with broker(tmp_path, port, settings) as process:
                wait_for(lambda: not any(each.fault for each in three))
                seen.append(sorted(re.findall(r"connected from \S+ as (\S+)", process.log())))
            wait_for(lambda: all(each.fault for each in three))
    assert seen[0] == seen[1]
    assert [each[:-8] for each in seen[0]] == ["line4-", "line4-", "meshmpc"]
    assert len({*seen[0]}) == 3


def test_no_quarter_of_an_hour_has_three_refused_logins():
    with contextlib.closing(mqtt.connect(Site(f"mqtt://127.0.0.1:{free_port()}", [], 1))) as link:
        link.close()
        link._credentials = Credentials("ann", "wrong")
        times = np.cumsum([0, *(link._refused("refused") for _ in range(10))])
        assert (times[2:] - times[:-2]).min() > 900
        link._opened()
        assert link._refused("refused") == times[1] <= 30


def test_refused_logins_back_off_and_a_password_in_the_clear_is_said(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(links, "ACCOUNT_WAITS", (0.1, 600))
    port, plc, tried = free_port(), Plc(free_port()), []

    class Accounts:
        def get_user(self, _, username=None, password=None, certificate=None):
            tried.append(password)
            return User(UserRole.User) if password == "sesame" else None

    plc.server.aio_obj.iserver.set_user_manager(Accounts())
    users = tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "ann", "sesame"], check=True)
    wrong, urls = {"username": "ann", "password": "barley"}, [f"mqtt://127.0.0.1:{port}", plc.url]
    with (
        broker(tmp_path, port, f"password_file {users}") as process,
        plc,
        contextlib.closing(mqtt.connect(site_of(valves(urls[0]), **wrong))) as first,
        contextlib.closing(opcua.connect(site_of(valves(plc.url, "s={}"), **wrong))) as second,
    ):
        wait_for(lambda: all("comes 600 s after" in each.fault for each in (first, second)))
        time.sleep(3 * links.RETRY_SECONDS)
        assert (process.log().count("not authorised"), tried) == (2, ["barley"] * 2)
    assert not first._thread.is_alive() and not second._thread.is_alive()
    assert sorted(re.findall(r"password for (\S+) crosses the network in", caplog.text)) == urls
    assert "barley" not in caplog.text + first.fault + second.fault


def test_an_encrypted_password_gets_no_warning_and_a_write_has_only_its_value(tmp_path, caplog):
    """This server has no security for its channel, but has some for the password."""
    plc, logins = Plc(free_port()), []

    class Accounts:
        def get_user(self, _, username=None, password=None, certificate=None):
            logins.append((username, password))
            return User(UserRole.User)

    server, (cert, key) = plc.server, map(nodes.by_content, certificate(tmp_path, "plc").values())
    server.aio_obj.iserver.set_user_manager(Accounts())
    server.tloop.post(server.aio_obj.load_certificate(cert.path_or_content, "pem"))
    server.tloop.post(server.aio_obj.load_private_key(key.path_or_content, format="pem"))
    kinds = ua.SecurityPolicyType
    server.set_security_policy([kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt])
    site = site_of(valves(plc.url, "ns=2;s={}"), username="ann", password="sesame")
    with plc, contextlib.closing(opcua.connect(site)) as link:
        wait_for(lambda: not link.fault)
        link.write({(point := Point("ns=2;s=a/valve")): 40.0})
        assert wait_for(lambda: plc.writes["a/valve"]) == [40]
        mask = struct_to_binary(link._request(point, 40.0).Value)[0]
    assert mask == 0b1  # on the wire: a value, and no status and no timestamp
    assert ({*logins}, "in the clear" in caplog.text) == ({("ann", "sesame")}, False)
