"""What a message gives a point."""

import time

import numpy as np
import pytest

from meshmpc.plant.equipment.link import Readings
from meshmpc.plant.equipment.mqtt import payload
from meshmpc.plant.equipment.site import Binding, Point, Site
from meshmpc.plant.equipment.values import parsed
from meshmpc.plant.forecast import Forecast


def readings_of(*points, role="reading", max_age=60):
    bindings = [Binding(role, "agent", "signal", 0, point) for point in points]
    return Readings(Site("mqtt://127.0.0.1", bindings, 1.0, max_age), bindings)


def after(messages, role="reading", **keys):
    readings = readings_of(point := Point("x", **keys), role=role)
    for message in messages:
        try:
            readings.put("x", parsed(message))
        except ValueError as error:
            readings.fail("x", str(error))
    assert np.isnan(readings.number(point)) == bool(readings.get(point).fault)
    return readings.number(point)


@pytest.mark.parametrize(
    ("message", "value"),
    [
        (b" 1.5e0\r\n", 1.5),
        *(
            (b'{"value": 2, "quality": %b}' % q, 2)
            for q in (b'"Good"', b"true", b"0", b"192", b"216")
        ),
        *(
            (b'{"value": 2, "quality": %b}' % q, np.nan)
            for q in (b'"bad"', b"false", b"1", b"64", b"[]")
        ),
        (b'{"value": 2, "timestamp": "2999-01-01T00:00:00Z"}', 2),
        (b'{"value": 2, "timestamp": 1700000000000}', np.nan),
        *(
            (bad, np.nan)
            for bad in (b"", b"nan", b"1,5", b"\xff", b"{}", b"[1, 2]", b"on", b"1" * 5000)
        ),
    ],
    ids=lambda item: str(item)[:40],
)
def test_a_message_gives_its_number_or_none(message, value):
    np.testing.assert_equal(after([b"7", message]), value)


def test_a_quality_of_zero_is_bad_from_a_sender_that_speaks_opc_da():
    zero, good = (b'{"value": 2, "quality": %d}' % code for code in (0, 192))
    assert np.isnan([after([good, zero]), after([zero], quality="da")]).all()
    assert after([good, zero], quality="ua") == 2


def test_fields_scales_and_messages_about_other_things():
    message = b'{"t": {"in": [4, 12]}, "a.b": {"value": 3}, "s": "OFF"}'
    assert after([message, b'{"battery": 9}'], field="t.in.1", scale=6.25, offset=-25) == 50
    assert after([message], field="a.b") == 3
    assert after([message], "manual", field="s") == 0
    assert np.isnan(after([message], field="t.out"))
    assert (
        payload({Point("x", "p.q", 2, 1): 5.0, Point("x", "r"): 1.5})
        == '{"p": {"q": 2.0}, "r": 1.5}'
    )


def test_a_value_goes_stale_unless_it_is_sent_only_on_a_change(monkeypatch):
    points, now = (Point("x"), Point("x", on_change=True)), time.monotonic()
    readings, late = readings_of(*points), readings_of(*points)
    readings.put("x", 7.0)
    late.put("x", 7.0, retained=True)
    np.testing.assert_equal([*map(late.number, points)], [np.nan, 7])
    monkeypatch.setattr(time, "monotonic", lambda: now + 100)
    np.testing.assert_equal([*map(readings.number, points)], [np.nan, 7])


def test_a_forecast_gives_each_stage_the_value_in_its_middle():
    forecast = Forecast.of({"times": ["1970-01-01T01:01+01:00", 90, 120], "values": [1, 2, 3]})
    assert forecast.window(38, 20, np.full(6, 9.0)).tolist() == [9, 1, 1, 2, 3, 3]
    assert forecast.until == 150


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2027-01-01T00:00", 2e9], "zone"),
        ([2, 1], "rise"),
        ([1], "as many"),
        ([1, "noon"], "not a time"),
    ],
)
def test_a_bad_forecast_is_refused(times, message):
    with pytest.raises(ValueError, match=message):
        Forecast.of({"times": times, "values": [1, 2]})
