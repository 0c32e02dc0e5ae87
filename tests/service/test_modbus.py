"""The Modbus link against pymodbus's server."""

import re
import time

import numpy as np
import pytest
import yaml
from devices import ModbusDevices, linked, two_valves
from processes import ROOT, serving, wait_for
from pymodbus.constants import ExcCodes
from servers import LOCAL, written

import meshmpc
from meshmpc.plant.equipment import polled
from meshmpc.plant.equipment.causes import NO_ANSWER, TOO_LATE, kind_of

FLOWS = ["input address=0 int16", "input address=1 int16"]
VALVES = ["holding address=2 int16", "holding address=3 int16"]
AT_REST = {1: dict.fromkeys(range(4), 45)}


def test_every_table_and_type_is_read_and_a_bad_register_fails_alone():
    words = dict(enumerate([0xFFFE, 0x0001, 0x0002, 0x0000, 0x3FC0, 0x8000, 0b100]))
    words |= {9: 7, 10: 0x3FF8, 11: 0, 12: 0, 13: 0}
    expected = {
        "modicon=40001 int16": -2,
        "input address=0 uint16": 65534,
        "holding address=1 uint32": 0x00010002,
        "holding address=3 float32 low-word-first": 1.5,
        "holding address=6 bit=2": 1,
        "holding address=6 bit=1": 0,
        "holding number=10 int16": 7,
        "holding address=10 float64": 1.5,
        "coil address=3": 1,
        "discrete address=3": 0,
        "discrete address=4": 1,
    }
    causes = {
        "holding address=5 int16": "not implemented",
        "holding address=8 int16": "the device says illegal data address (2)",
    }
    with ModbusDevices({1: words}) as device:
        device.set(3, [True], function=1)
        device.set(4, [True], function=2)
        with linked(device.url, [*expected, *causes]) as (link, points):
            assert {each: link.readings.number(points[each]) for each in expected} == expected
            for address, cause in causes.items():
                fault = link.readings.get(points[address]).fault
                assert cause in fault and kind_of(fault) == fault


def test_neighbours_are_read_in_one_request_even_after_the_device_was_busy():
    addresses = [f"holding address={n} int16" for n in range(130)]
    with ModbusDevices({1: {n: n for n in range(130)}}) as device:
        device.refusing[3] = ExcCodes.DEVICE_BUSY
        with linked(device.url, addresses) as (link, points):
            assert "busy" in link.readings.get(points[addresses[0]]).fault
            device.refusing.clear()
            wait_for(lambda: [*map(link.readings.number, points.values())] == [*range(130)])
        assert {(at, count) for _, _, at, count, _ in device.requests} == {(0, 125), (125, 5)}


def test_a_write_is_rounded_or_refused_by_itself():
    inputs = {
        "holding address=0 int16": -2.6,
        "holding address=1 int16": 40_000,
        "holding address=2 int32 low-word-first": 65538,
        "holding address=9 int16 write-only": 1,
        "coil address=1": 1,
    }
    with (
        ModbusDevices({1: dict.fromkeys(range(4), 5)}) as device,
        linked(device.url, inputs=inputs, heartbeat=["coil address=2"], period=20) as opened,
    ):
        link, points = opened
        device.refusing[6] = ExcCodes.ILLEGAL_FUNCTION  # so function 16 must do
        link.write({points[each]: v for each, v in (inputs | {"coil address=2": 7}).items()})
        wait_for(lambda: device.words(1, 2, function=1) == [True, True])
        assert device.words(0, 4) == [0xFFFD, 5, 2, 1]
        assert [link.refusal(points[each]) for each in inputs] == [
            None,
            "the value is outside the range of the point's type, int16",
            None,
            "the device says illegal data address (2)",
            None,
        ]


def test_a_silent_device_behind_a_gateway_costs_the_others_nothing(monkeypatch):
    monkeypatch.setattr(polled, "PROBE_EVERY", 1)
    ours, theirs = "holding address=0 int16", [f"device=2 {each}" for each in FLOWS + VALVES]
    absent = "device=3 input address=0 int16"  # the gateway answers for this one
    with ModbusDevices({1: {0: 1}, 2: AT_REST[1]}) as gateway:
        gateway.silent.add(2)
        with linked(gateway.url, [*theirs[:2], absent], [ours, theirs[2]], period=0.2) as opened:
            link, points = opened
            gateway.requests.clear()
            link.write({points[theirs[2]]: 9.0})
            wait_for(lambda: sum(device == 1 for device, *_ in gateway.requests) > 40)
            assert sum(device == 2 for device, *_ in gateway.requests) < 15
            assert link.refusal(points[theirs[2]]) == NO_ANSWER
            assert {link.readings.get(points[a]).fault for a in (theirs[0], absent)} == {NO_ANSWER}
            wait_for(lambda: link.write({points[ours]: 9.0}) or gateway.writes(0))
            gateway.silent.clear()
            wait_for(lambda: link.readings.number(points[theirs[2]]) == 45)
            assert not gateway.writes(2)
            wait_for(lambda: link.write({points[theirs[2]]: 9.0}) or gateway.writes(2))


def test_a_write_that_waited_for_its_turn_too_long_is_dropped():
    with ModbusDevices(AT_REST) as device, linked(device.url, FLOWS, VALVES, period=0.2) as opened:
        link, points = opened
        with link._connection._turn:  # as another link of this process may hold it
            link.write({points[each]: 9.0 for each in VALVES})
            time.sleep(link.site.lifetime + 0.1)
        wait_for(lambda: [link.refusal(points[each]) for each in VALVES] == [TOO_LATE] * 2)
        assert device.words(2, 2) == [45, 45]


def test_check_names_each_point_that_fails_and_writes_nothing():
    with ModbusDevices({1: {0: 45, 1: 0x8000, 2: 45}}) as device:
        summary = meshmpc.check(two_valves(device.url, states=FLOWS, inputs=VALVES), equipment=True)
    assert [each.ok for each in summary.points] == [True, True, False, False]
    assert "illegal data address" in summary.points[3].cause
    assert any("cannot be tried without writing" in each for each in summary.warnings)
    assert not any(words for *_, words in device.requests)


def test_a_device_with_one_connection_keeps_it_through_a_change_of_the_network(tmp_path):
    with ModbusDevices(AT_REST, most_connections=1) as device:
        data = two_valves(device.url, states=FLOWS, inputs=VALVES, manual=["coil address=0"] * 2)
        data["dt"] = 0.5
        data["equipment"]["heartbeat"] = "coil address=1"
        with serving(written(data, tmp_path), *LOCAL) as api:
            wait_for(lambda: len(device.writes(2)) > 1)
            assert api.send("PUT", "/v1/scenario", data | {"horizon": 6})[0] == 200
            before = len(device.writes(2))
            wait_for(lambda: len(device.writes(2)) > before + 2)
            device.set(0, [True], function=1)
            wait_for(lambda: api.status()["agents"]["a"]["inputs"]["valve"]["mode"] == "manual")
        assert device.connections == 1
        np.testing.assert_array_equal(device.writes(2), 45)
        assert {bit for (bit,) in device.writes(1)} == {False, True}


def test_the_how_to_pages_scenario_writes_what_the_page_says(tmp_path):
    page = (ROOT / "docs/modbus.md").read_text()
    data = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    words = {100: 625, 101: 0, 102: 0, 200: 0, 201: 0, 202: 1, 203: 0}
    with ModbusDevices({3: words}) as inverter:
        data["equipment"]["url"] = inverter.url
        summary = meshmpc.check(data, equipment=True)
        assert all(each.ok for each in summary.points)
        assert summary.points[0].value == pytest.approx(6.25)
        assert len(summary.warnings) == 1
        with serving(written(data, tmp_path), *LOCAL) as api:
            wait_for(lambda: inverter.writes(200))
            fixed = {"battery": {"power": {"mode": "fixed", "value": -2.5}}}
            assert api.send("PUT", "/v1/inputs", fixed)[0] == 200
            wait_for(lambda: inverter.words(200, 2, device=3) == [0, 2500])
        assert inverter.words(200, 2, device=3) == [0, 0]
