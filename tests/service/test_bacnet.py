"""The BACnet link against bacpypes3's devices."""

import contextlib
import socket

import pytest
from bacpypes3.basetypes import StatusFlags
from bacpypes3.errors import UnrecognizedService
from bacpypes3.local import analog, binary, multistate
from devices import BacnetDevices, linked, two_valves
from processes import serving, wait_for
from servers import LOCAL, written

import meshmpc
from meshmpc.plant.equipment.causes import NO_ANSWER, kind_of

POINTS = {"states": ["AI:1", "AI:2"], "inputs": ["AO:1", "AO:2"]}
RELINQUISHED = (None, 12)


class Overridden(analog.AnalogValueObject):
    statusFlags = property(lambda _: StatusFlags([0, 0, 1, 0]), lambda *_: None)


@pytest.mark.parametrize("reads_several", [True, False])
def test_present_values_are_read_and_a_bad_object_fails_alone(reads_several):
    async def unknown(_):
        raise UnrecognizedService

    expected = {"AI:1": 45, "BI:1": 1, "MSV:1": 3, "AV:3 any-status": 3, "AV:4": 4}
    causes = {
        "AV:1": "its status flags say fault",
        "AV:2": "its status flags say overridden",
        "AV:3": "its status flags say out-of-service",
        "AV:9": "the device says unknown-object",
    }
    with BacnetDevices() as device:
        device.add(binary.BinaryInputObject, "binary-input:1", "active")
        device.add(multistate.MultiStateValueObject, "multi-state-value:1", 3)
        device.add(analog.AnalogValueObject, "analog-value:1", 1, reliability="open-loop")
        device.add(Overridden, "analog-value:2", 2)
        device.add(analog.AnalogValueObject, "analog-value:3", 3, outOfService=True)
        device.add(analog.AnalogValueObject, "analog-value:4", 4, eventState="high-limit")
        if not reads_several:
            device.devices[None].do_ReadPropertyMultipleRequest = unknown
        with linked(device.url, [*expected, *causes]) as (link, points):
            assert {each: link.readings.number(points[each]) for each in expected} == expected
            assert {
                each: kind_of(link.readings.get(points[each]).fault) for each in causes
            } == causes


def test_each_kind_of_object_is_written_and_relinquished():
    inputs = {"AO:1 priority=9": 1.5, "BO:1": 0.8, "MSO:1": 2.2, "AV:1": 7.0, "MSO:2": 0.2}
    with BacnetDevices() as device:
        device.add(binary.BinaryOutputObject, "binary-output:1", "inactive")
        device.add(analog.AnalogValueObject, "analog-value:1", 0)  # it has no priority array
        for number in (1, 2):
            device.add(multistate.MultiStateOutputObject, f"multi-state-output:{number}", 1)
        with linked(device.url, inputs=inputs, period=4) as (link, points):

            def present():
                return [link.readings.number(points[each]) for each in inputs]

            link.write({points[each]: value for each, value in inputs.items()})
            wait_for(lambda: present() == [1.5, 1, 2, 7, 1])
            assert "outside the range" in link.refusal(points["MSO:2"])
            assert (device.held("analog-output:1"), device.held("binary-output:1")) == ([9], [12])
            link.relinquish(points.values())
            wait_for(lambda: present() == [45, 0, 1, 7, 1] and not link._owed)
            device.set("analog-output:1", outOfService=True)
            wait_for(lambda: "out-of-service" in str(link.refusal(points["AO:1 priority=9"])))


def test_devices_behind_a_router_are_reached_and_nothing_is_broadcast():
    """The kernel lets only a socket with SO_BROADCAST broadcast, and ours has one peer."""
    there, absent = "AO:7 network=2001 mac=5", "AI:1 network=2001 mac=6"
    with BacnetDevices([(2001, b"\5")]) as router:
        valve = router.add(analog.AnalogOutputObject, "analog-output:7", 3, (2001, b"\5"))
        heard, server = [], router.devices[None].nsap.adapters[1].clientPeer.server
        passed_on = server.confirmation
        server.confirmation = lambda pdu: heard.append(bytes(pdu.pduData)) or passed_on(pdu)
        with linked(router.url, ["AI:1", absent], [there]) as (link, points):
            assert link.readings.number(points[there]) == 3
            assert link.readings.get(points[absent]).fault == NO_ANSWER
            wait_for(lambda: link.write({points[there]: 8.0}) or valve.presentValue == 8)
            layer = link._client.nsap.local_adapter.clientPeer.server
            plug = layer.local_transport.get_extra_info("socket")
            assert not plug.getsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST)
            assert plug.getsockname()[0] == "127.0.0.1"
            assert plug.getpeername() == ("127.0.0.1", router.port)
            assert layer.broadcast_address is None
    # Each is an Original-Unicast-NPDU (0x0A) that expects a reply, and no network-layer message.
    assert {(each[1], each[5] & 0x84) for each in heard} == {(0x0A, 0x04)}


def test_a_write_does_not_outlast_an_outage_but_relinquishing_does():
    with contextlib.ExitStack() as stack:
        device = stack.enter_context(BacnetDevices())
        link, points = stack.enter_context(linked(device.url, inputs=["AO:1", "AO:2"], period=0.2))
        device.close()
        link.write({points["AO:1"]: 9.0})
        link.relinquish([points["AO:2"]])
        assert NO_ANSWER in wait_for(lambda: link.fault)
        again = stack.enter_context(BacnetDevices(port=device.port))
        wait_for(lambda: again.commands(2))
        assert (again.commands(1), again.commands(2)) == ([], [RELINQUISHED])


def test_the_priority_is_held_only_while_an_input_is_ours(tmp_path):
    def relinquishes(valve):
        wait_for(lambda: device.commands(valve)[-1] == RELINQUISHED)
        assert not device.held(f"analog-output:{valve}")

    def takes(*valves):
        wait_for(lambda: all(device.held(f"analog-output:{each}") == [12] for each in valves))

    def put(path, body):
        code, answer = api.send("PUT", f"/v1/{path}", body)
        assert code == 200, answer

    with BacnetDevices() as device:
        device.add(binary.BinaryValueObject, "binary-value:1", "inactive")
        device.add(analog.AnalogValueObjectCmd, "analog-value:1", 0)
        data = two_valves(device.url, **POINTS) | {"dt": 0.3}
        data["equipment"] |= {"heartbeat": "AV:1", "max_age": 30}
        data["agents"]["b"]["points"]["manual"] = ["BV:1"]
        for agent in data["agents"].values():
            agent["limits"]["safe_input"] = 41
        with serving(written(data, tmp_path), *LOCAL) as api:
            takes(1, 2)
            assert RELINQUISHED not in device.commands(1) + device.commands(2)

            put("inputs", {"a": {"valve": {"mode": "manual"}}})
            relinquishes(1)
            device.set("binary-value:1", presentValue="active")
            relinquishes(2)
            put("inputs", {"a": {"valve": {"mode": "auto"}}})
            device.set("binary-value:1", presentValue="inactive")
            takes(1, 2)

            put("mode", {"mode": "shadow"})
            relinquishes(1)
            relinquishes(2)
            put("mode", {"mode": "deployment"})
            takes(1, 2)

            device.command(2, 70, priority=8)
            wait_for(lambda: not api.status()["agents"]["b"]["inputs"]["valve"]["following"])
            device.command(2, None, priority=8)

            device.commands(1).clear()
            put("scenario", data | {"agents": {"a": data["agents"]["a"]}})
            relinquishes(2)
            assert device.commands(2)[-2] == (41, 12)
            assert RELINQUISHED not in device.commands(1)
            assert device.held("analog-value:1") == [12]
        assert api.process.returncode == 0
        assert device.commands(1)[-2:] == [(41, 12), RELINQUISHED]
        assert not device.held("analog-output:1") + device.held("analog-value:1")


def test_check_and_shadow_send_nothing_and_a_step_test_relinquishes(tmp_path):
    with BacnetDevices() as device:
        data = two_valves(device.url, **POINTS)
        data["equipment"]["max_age"] = 30
        assert all(each.ok for each in meshmpc.check(data, equipment=True).points)
        with serving(written(data, tmp_path), "--shadow", *LOCAL) as api:
            api.wait_steps(3)
        assert device.commands(1) == []
        meshmpc.step_test(data, 2, tmp_path / "test.csv", steps=14, period=0.2)
        assert {value for value, _ in device.commands(1)} > {45, None}
        assert device.commands(1)[-2:] == [(45, 12), RELINQUISHED]
