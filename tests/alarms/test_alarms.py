"""Alarms in logical time: over whole runs, and over ticks that are made up."""

from dataclasses import replace

import numpy as np
import pytest
from watched import watched

import meshmpc
from meshmpc.protocols.deployment import Report
from meshmpc.service.alarms.alarm import Alarm, in_order
from meshmpc.service.alarms.control import LASTING
from meshmpc.service.alarms.timed import OFF_SECONDS, FaultAlarms
from meshmpc.service.observer import Seen


def lag(**more):
    """A level that follows its pump, with a sensor whose noise is stated."""
    return {
        "states": [{"name": "level", "unit": "cm"}],
        "inputs": ["pump"],
        "model": {"A": 0.5, "B": 5},
        "estimator": {"sensor_noise": 0.1},
        "cost": {"Q": 1, "move": 1, "setpoint": {"state": 13}},
        "limits": {"input": {"lower": 0, "upper": 10}},
    } | more


LIMITED = lag(cost={"price": 1, "violation": 9})
LIMITED["limits"]["state"] = {"lower": 10, "upper": 20}


class Feed:
    """It shows an observer copies of one real tick, a minute apart."""

    def __init__(self, scenario):
        scenario = meshmpc.load(scenario)
        self.tick, self.seen, self.step = watched(scenario, 2)[0].recent[-1], Seen(scenario), 0

    def __call__(self, steps=1, **fields):
        given = {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}
        for _ in range(steps):
            self.seen.add(replace(self.tick, step=self.step, time=60.0 * self.step, **given))
            self.step += 1
        assert self.seen.failure is None
        return [*self.seen.process_alarms.alarms(), *self.seen.control_alarms.alarms()]


def alone(agent):
    return {"horizon": 8, "agents": {"tank": agent}}


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("tanks", 180),
        ("column", 130),
        ("rooms", 65),
        ("chargers", 30),
        ("car-park", 40),
        ("district", 26),
    ],
)
def test_a_plant_that_is_well_has_no_alarm(name, steps):
    seen, alarms, settling = watched(name, steps)
    assert len(seen.history.samples) == steps
    assert [each.text for step in alarms for each in step] == []
    assert settling[-1] == []


def test_an_offset_that_the_cost_asks_for_is_no_alarm_but_a_violation_is():
    """The trucks close up on purpose, and their untrained models take them too close."""
    found = {(each.kind, each.signal) for step in watched("platoon", 110)[1] for each in step}
    assert found == {("limit", "gap less 8 m")}


def test_a_set_point_that_cannot_be_reached_is_never_passed_over():
    data = meshmpc.load("tanks").to_dict()
    data["agents"]["south"]["cost"]["setpoint"] = {"output": 135}
    data["agents"]["south"]["limits"]["input"]["upper"] = 6
    seen, alarms, settling = watched(data, 60)
    assert seen.recent[-1].readings[0] > 40
    assert all(own or on_its_way for own, on_its_way in zip(alarms, settling, strict=True))
    assert any(each.agent == "south" for each in alarms[5])  # its own plan does not get there
    unnamed = [step for step, own in enumerate(alarms) if "north" not in {a.agent for a in own}]
    assert max(seen.recent[step].readings[0] for step in unnamed) < 35
    assert {(each.kind, each.agent, each.side) for each in alarms[-1]} >= {
        ("setpoint", "north", "upper"),
        ("setpoint", "south", "lower"),
        ("saturated", "south", "upper"),
    }
    north = next(each for each in alarms[-1] if each.agent == "north")
    assert north.amount == pytest.approx(seen.recent[-1].readings[0] - 13.263)


def test_a_limit_has_a_dead_band_two_delays_and_a_count():
    feed = Feed(alone(LIMITED))
    assert not feed(10, readings=[20.29])  # three times the noise is 0.3
    assert not feed(2, readings=[20.4])
    (alarm,) = feed(readings=[20.4])
    assert alarm.text == "tank.level is 20.4 cm, which is 0.4 cm above its upper limit of 20 cm."
    assert (alarm.agent, alarm.signal, alarm.side, alarm.unit) == ("tank", "level", "upper", "cm")
    assert (alarm.amount, alarm.since, alarm.count) == (pytest.approx(0.4), 600, 1)
    assert not feed(5, readings=[20.2])[0].clearing
    assert feed(2, readings=[19])[0].clearing
    assert feed(readings=[20.4])[0].since == 600
    assert feed(5, readings=[np.nan])[0].amount is None
    assert not feed(3, readings=[19])
    assert feed(readings=[25])[0].count == 2  # a gross excess waits for no delay


def test_a_set_point_has_one_horizon_to_be_reached():
    feed = Feed(alone(lag()))
    assert not feed(7, readings=[55], inputs=[5])
    assert feed.seen.process_alarms.settling() == ["tank.level"]
    (alarm,) = feed(readings=[55], inputs=[5])
    assert (alarm.kind, alarm.side, alarm.amount, alarm.since) == ("setpoint", "upper", 42, 0)


def test_an_input_at_its_limit_is_an_alarm_only_where_more_of_it_would_help():
    feed = Feed(alone(lag()))
    assert not feed(20, readings=[13], inputs=[10])
    assert [each.kind for each in feed(20, readings=[30], inputs=[10])] == ["setpoint"]
    assert [each.kind for each in feed(20, readings=[5], inputs=[10])] == ["setpoint", "saturated"]


def test_an_input_that_is_off_is_not_saturated_by_a_limit():
    feed = Feed(alone(LIMITED))
    assert [each.kind for each in feed(9, readings=[30], inputs=[0])] == ["limit"]
    assert [each.kind for each in feed(9, readings=[5], inputs=[10])] == ["limit", "saturated"]


@pytest.mark.parametrize(
    ("name", "inputs", "text"),
    [
        ("chargers", [3.7, 3.7, 3.7, 0], "feeder is 11.1 kW, which is 3.1 kW above its upper"),
        ("car-park", [7, 7, 7, 0], "site is 21 kW, which is 6 kW above its upper limit of 15 kW."),
    ],
)
def test_a_broken_shared_limit_is_named(name, inputs, text):
    (alarm,) = [each for each in Feed(name)(inputs=inputs) if each.kind == "shared_limit"]
    assert alarm.text.startswith(text)
    assert (alarm.agent, alarm.priority) == (None, "high")


def test_limits_on_formulas_and_combinations_are_given_in_their_own_terms():
    limits = {
        "coupled": [{"state": 1, "neighbours": {"b": 1}, "upper": 40, "violation": 1}],
        "formulas": [
            {"name": "tilt", "of": "level - b.level", "upper": {"series": [2, 4]}, "violation": 1}
        ],
    }
    feed = Feed({"horizon": 8, "agents": {"a": lag(limits=limits), "b": lag()}})
    assert [each.text for each in feed(2, readings=[30, 20])] == [
        "a.coupled limit 1 is 50, which is 10 above its upper limit of 40.",
        "a.tilt is 10, which is 6 above its upper limit of 4.",
    ]


def test_a_limit_on_a_state_without_a_sensor_goes_by_its_estimate():
    data = meshmpc.load("tanks").to_dict()
    north = data["agents"]["north"]
    north["limits"]["state"], north["cost"]["violation"] = {"upper": ["inf", 0.5]}, 1e-3
    (alarm,) = watched(data, 6)[1][-1]
    assert (alarm.signal, alarm.amount) == ("h3", pytest.approx(1.634 - 0.5, abs=0.3))


def test_only_a_lasting_miss_of_convergence_is_an_alarm():
    feed = Feed(alone(LIMITED))
    feed.tick = replace(feed.tick, readings=np.array([15.0]))
    feed.seen.note(0, Report(latest=("unconverged",)))
    assert not feed(LASTING - 1)
    assert [each.kind for each in feed()] == ["convergence"]
    feed.seen.note(0, Report(latest=("neighbour", "breach"), breaches=("level",)))
    assert [each.text for each in feed(3)] == [
        "tank has no plan that can keep the limit of level.",
        "tank is on a fallback, because a neighbour is silent.",
    ]


def test_an_error_in_the_alarms_is_kept_from_the_watcher():
    feed = Feed(alone(lag()))
    feed.seen.add(replace(feed.tick, readings=np.zeros(7)))
    assert "ValueError" in feed.seen.failure
    assert not feed()


def test_a_fault_keeps_its_age_while_its_words_change_and_is_counted():
    alarms = FaultAlarms()

    def at(time, words=None):
        return alarms.update(time, {"link": Alarm(kind="link", text=words)} if words else {})

    assert at(1, "refused")[0].since == at(2, "timed out")[0].since == 1
    assert at(3)[0].clearing
    assert (at(4, "refused")[0].since, at(5)[0].count) == (1, 1)
    assert not at(5 + OFF_SECONDS)
    assert [(each.since, each.count) for each in at(20, "refused")] == [(20, 2)]


def test_alarms_are_ordered_by_priority_and_then_by_age():
    given = [("saturated", 1), ("limit", 9), ("setpoint", 2), ("link", 5)]
    found = in_order(Alarm(kind=kind, text="", since=since) for kind, since in given)
    assert [each.kind for each in found] == ["link", "limit", "setpoint", "saturated"]


def test_a_limit_on_a_nonlinear_formula_has_its_alarm_with_the_true_amount():
    tank = lag()
    tank["limits"]["formulas"] = [{"name": "load", "of": "level^2", "upper": 200, "violation": 1}]
    feed = Feed(alone(tank))
    assert feed(8, readings=[13]) == []
    alarms = [each for each in feed(8, readings=[20]) if each.kind == "limit"]
    assert [(each.signal, each.amount) for each in alarms] == [("load", pytest.approx(200))]
