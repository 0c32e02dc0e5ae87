"""Meters in a service: in the status and the metrics, told by name, and kept over a restart."""

import time

import pytest
from processes import broker, free_port, serving, wait_for
from servers import LOCAL, Gateway, written


def street():
    house = {
        "inputs": ["heat"],
        "disturbances": ["load"],
        "model": {"equations": {"air": "0.5 * air + heat"}},
        "schedule": {"steps": {0: 1}},
        "meters": {"grid": {"of": "load + heat", "buy": 0.01}},
        "cost": {"Q": 100, "R": 0.01, "setpoint": {"state": 2}},
        "limits": {"input": {"lower": 0, "upper": 4}},
        "plant": {"initial": 2},
    }
    meters = {"street": {"of": ["a.grid", "b.grid"], "upper": 20, "peak": {"price": 0.1}}}
    return {"horizon": 4, "dt": 0.1, "agents": {"a": house, "b": dict(house)}, "meters": meters}


def lasting(value):
    return {"times": [time.time() - 1], "values": [value], "until": time.time() + 600}


def reads(api, meter, value):
    def has_it():
        reading = api.status()["meters"].get(meter, {}).get("reading")
        return reading == pytest.approx(value, abs=0.05)

    return wait_for(has_it)


def test_the_bill_and_the_peak_outlive_the_service(tmp_path):
    options = written(street(), tmp_path), *LOCAL, "--state", tmp_path / "state"
    with serving(*options) as api:
        reads(api, "street", 4)
        version = api.status()["version"]
        assert api.send("PUT", "/v1/forecasts", {"b": {"load": lasting(6)}})[0] == 200
        reads(api, "street", 9)
        assert api.send("PUT", "/v1/forecasts", {"street": {"upper": lasting(6)}})[0] == 200
        reads(api, "street", 7)  # the loads alone
        wait_for(lambda: "no plan can keep the limit of street" in str(api.status()["warnings"]))
        assert api.metric("breach_steps_total", agent="a") > 0
        assert api.status()["version"] == version  # nothing was rebuilt

        code, answer = api.send("PUT", "/v1/forecasts", {"a": {"grid.sell": lasting(1)}})
        assert code == 422 and "a.grid.sell: is 1 at stage 0, above the 0.01" in answer["detail"]
        told = {"street": {"upper": None}, "b": {"load": None}, "a": {"air.setpoint": lasting(0)}}
        assert api.send("PUT", "/v1/forecasts", told)[0] == 200
        reads(api, "a.grid", 1)
        before = api.status()["meters"]
        assert before["street"]["peak"] >= 8.95
        assert api.metric("meter_peak", meter="street") == before["street"]["peak"]
    with serving(*options) as api:
        api.wait_steps(5)
        reads(api, "street", 3)
        after = api.status()["meters"]
        assert after["street"]["peak"] == before["street"]["peak"]
        assert after["street"]["bill"] == pytest.approx(0.1 * after["street"]["peak"])
        assert api.metric("meter_bill", meter="b.grid") > before["b.grid"]["bill"] > 0


def test_a_meter_spans_two_sites_and_takes_its_limit_from_a_point(tmp_path):
    data, ports = street(), {"a": free_port(), "b": free_port()}
    for name, port in ports.items():
        (tmp_path / name).mkdir()
        points = {"states": [{"address": "air", "on_change": True}], "inputs": ["heat"]}
        data["agents"][name] |= {"equipment": {"url": f"mqtt://127.0.0.1:{port}"}, "points": points}
    data["agents"]["a"]["points"]["forecasts"] = {
        name: {"address": name, "on_change": True} for name in ("street.upper", "grid.sell")
    }
    with (
        broker(tmp_path / "a", ports["a"]),
        broker(tmp_path / "b", ports["b"]),
        Gateway(ports["a"], {}) as a,
        Gateway(ports["b"], {}) as b,
    ):
        for gateway in (a, b):
            wait_for(gateway.client.is_connected)
            gateway.client.subscribe("heat")
            gateway.client.publish("air", "2", retain=True)
        with serving(written(data, tmp_path), *LOCAL) as api:
            reads(api, "street", 4)
            a.client.publish("street.upper", "3")
            a.client.publish("grid.sell", "5")
            reads(api, "street", 3)
            wait_for(lambda: "a.grid.sell is 5 at stage 0" in str(api.status()["warnings"]))
