"""Dated series, times of day and billing periods, against pandas' calendar."""

import numpy as np
import pandas as pd
import pytest

import meshmpc
from meshmpc.scenario.equivalence import are_equivalent

BERLIN = "Europe/Berlin"


def follower(price, load=None, **top):
    """Its best input is the load less the price."""
    agent = {
        "states": ["x"],
        "inputs": ["u"],
        "disturbances": ["load"],
        "model": {"A": 0, "B": 1, "E": 0},
        "cost": {"R": 0.5, "price": price, "setpoint": {"input_per_disturbance": 1}},
        "schedule": {"forecast": True, **(load or {})},
    }
    return {"horizon": 4, "dt": 3600, "agents": {"a": agent}, **top}


def inputs(data, steps, **options):
    with meshmpc.Controller(data, **options) as controller:
        return np.array([controller.act({"a": [0]})["a"][0] for _ in range(steps)])


def dated(first, values, every="h", zone="UTC"):
    index = pd.date_range(first, periods=len(values), freq=every, tz=zone)
    return {"series": pd.DataFrame({"value": np.array(values, float)}, index)}


def test_series_are_joined_by_their_times_from_the_first_moment_that_all_cover(caplog):
    price = dated("2027-01-04 05:00", range(1, 9), zone=BERLIN)
    load = dated("2027-01-04 00:00", 100 * np.arange(20), "30min")
    assert inputs(follower(price, load), 3) == pytest.approx([849, 1048, 1247])
    later = follower(price, load, start="2027-01-04T07:30", timezone=BERLIN)
    assert inputs(later, 2) == pytest.approx([1350 - 3.5, 1550 - 4.5])
    assert inputs(later, 1, start="2027-01-04T05:00Z") == pytest.approx([1048])
    assert not caplog.text


def test_a_series_that_repeats_or_lies_apart_starts_at_its_first_row(caplog):
    price, load = dated("2027-01-04", [1, 2, 3]), dated("2019-06-01", [10, 20])
    assert inputs(follower(price, load | {"repeat": 2}), 3) == pytest.approx([9, 18, 7])
    assert not caplog.text
    assert inputs(follower(price, load), 3) == pytest.approx([9, 18, 17])
    assert "agents.a.schedule: its series runs from 2019-06-01 00:00 UTC" in caplog.text
    warnings = meshmpc.check(follower(price, load)).warnings
    assert any("dates are ignored" in each for each in warnings)
    assert any("runs out at 2027-01-04 03:00 UTC, after 3 of" in each for each in warnings)


def test_timestamps_without_a_zone_are_in_the_scenarios(tmp_path):
    (tmp_path / "p.csv").write_text("time,price\n2027-07-01 00:00,1\n2027-07-01 01:00,2\n")
    price = {"series": {"file": str(tmp_path / "p.csv")}}
    data = follower(price, timezone=BERLIN, start="2027-06-30T23:00Z")
    assert inputs(data, 1) == pytest.approx([-2])
    on_site = follower(price, equipment={"url": "mqtt://127.0.0.1"})
    assert any("name no zone" in each for each in meshmpc.check(on_site).warnings)


@pytest.mark.parametrize(
    "zone", [BERLIN, "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]
)
def test_a_weekly_schedule_follows_the_wall_clock_for_a_year(zone):
    steps = {"Mon-Fri 07:00": 3, "Sat,sunday 09:30": 2, "22:00": 1, "Fri-Sat 22:00": 4}
    scenario = meshmpc.load(follower({"steps": steps}, dt=1800, timezone=zone, start="2027-01-01"))
    local = pd.date_range("2027-01-01", periods=17_520, freq="30min", tz=zone)
    hour, day = local.hour + local.minute / 60, local.day_of_week
    is_morning = hour < np.where(day < 5, 7, 9.5)
    night = np.where(np.isin((day - is_morning) % 7, [4, 5]), 4, 1)
    expected = np.where(is_morning | (hour >= 22), night, np.where(day < 5, 3, 2))
    found = scenario.values["a"]["cost.price"].at(np.arange(len(local)))
    np.testing.assert_array_equal(found[:, 0], expected)


@pytest.mark.parametrize(("start", "night"), [("2027-03-27T22:00", 8), ("2027-10-30T22:00", 10)])
def test_the_night_of_a_change_of_the_clock_is_an_hour_shorter_or_longer(start, night):
    daily = {"steps": {"07:00": 5, "22:00": 1}}
    found = inputs(follower(0, daily, timezone=BERLIN, start=start), 12)
    assert found == pytest.approx([1] * night + [5] * (12 - night))


@pytest.mark.parametrize("every", ["day", "month"])
def test_a_peak_is_billed_once_in_each_period_of_the_calendar(every):
    local = pd.date_range("2027-10-29 12:00", periods=100, freq="h", tz=BERLIN)
    load = pd.Series(np.random.default_rng(0).uniform(1, 9, 100), local)
    data = follower(0, {"series": load}, timezone=BERLIN, simulation={"episode_steps": 100})
    data["agents"]["a"]["meters"] = {
        "grid": {"of": "load + 1e-9 * u", "peak": {"price": 2, "every": every}}
    }
    periods = local.date if every == "day" else local.month
    billed = meshmpc.evaluate(data, episodes=1, runtime="local").meters[0]["a.grid"].bill
    assert billed == pytest.approx(2 * load.groupby(periods).max().sum())


def test_a_stored_scenario_keeps_its_dates_and_equals_one_that_an_earlier_release_stored():
    scenario = meshmpc.load(follower(dated("2027-01-04", [1, 3, 5, 9], "30min")))
    assert meshmpc.load(scenario.to_dict()).spans == scenario.spans
    earlier, other = (meshmpc.load(follower({"series": [[2], [last]]})) for last in (7, 8))
    assert are_equivalent(scenario.to_dict(), earlier.to_dict())
    assert not are_equivalent(scenario.to_dict(), other.to_dict())


@pytest.mark.parametrize(
    ("price", "top", "message"),
    [
        ({"steps": {"07:00": 1}}, {}, "cost.price.steps: goes by the clock.*`timezone`"),
        ({"steps": {"07:00": 1}}, {"timezone": "UTC", "dt": None}, "needs `dt`"),
        ({"steps": {"07:00": 1, 5: 2}}, {"timezone": "UTC"}, "can have no step"),
        ({"steps": {"24:00": 1}}, {"timezone": "UTC"}, "up to 23:59"),
        ({"steps": {"Mo 07:00": 1}}, {"timezone": "UTC"}, "'mo' is no day of the week"),
        ({"steps": {"7:00": 1, "07:00": 2}}, {"timezone": "UTC"}, "name the same moment"),
        ({"series": [1, 2], "times": [5, 5]}, {}, "times: must rise"),
        (1, {"timezone": "Berlin"}, "timezone: 'Berlin' is no time zone"),
        (1, {"timezone": "../../etc/passwd"}, "is no time zone"),
        (1, {"start": "4 January"}, "start: '4 January' is not a moment"),
    ],
)
def test_what_cannot_be_placed_in_time_is_refused(price, top, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.load(follower(price, **top))
