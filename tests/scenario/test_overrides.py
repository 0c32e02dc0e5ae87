"""An override stands in for one value, and the schedules stay beneath it."""

import numpy as np
import pytest

import meshmpc
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.told import by_stage
from meshmpc.scenario.reach import reach
from meshmpc.service.overrides import Override, Overrides, of_vectors, scheduled

KETTLE = {
    "states": ["top", "bottom"],
    "inputs": ["h1", "h2"],
    "model": {"A": [[0.9, 0], [0, 0.9]], "B": [[1, 0], [0, 1]]},
    "cost": {"Q": 1, "move": 0.1, "setpoint": {"state": {"steps": {0: [20, 30], 6: [20, 60]}}}},
    "limits": {"input": {"lower": 0, "upper": 40}},
}


def kettle(**setpoints):
    cost = KETTLE["cost"] | ({"setpoint": setpoints} if setpoints else {})
    return meshmpc.load({"horizon": 10, "agents": {"kettle": KETTLE | {"cost": cost}}})


def cost(scenario):
    return meshmpc.evaluate(scenario, episodes=1, runtime="local").costs[0]


def test_one_set_point_is_overridden_and_the_other_follows_its_schedule():
    overridden = kettle().overriding({("kettle", "top.setpoint"): 25})
    rewritten = kettle(state={"steps": {0: [25, 30], 6: [25, 60]}})
    assert cost(overridden) == pytest.approx(cost(rewritten), rel=1e-9)
    assert cost(overridden) != pytest.approx(cost(kettle()), rel=0.01)


@pytest.mark.parametrize("name", ["chargers", "tanks", "district", "column", "rooms", "car-park"])
def test_overriding_each_constant_with_itself_changes_no_plan(name):
    scenario = meshmpc.load(name)
    courses = {n: {scheduled(scenario, n, k) for k in range(0, 300, 3)} for n in scenario.entries}
    same = scenario.overriding({n: each.pop() for n, each in courses.items() if len(each) == 1})
    state = {a: [1.0] * len(own.of("outputs")) for a, own in scenario.signals.items()}
    first, second = (meshmpc.Controller(each, period=600) for each in (scenario, same))
    with first, second:
        np.testing.assert_allclose(*(np.hstack([*c.act(state).values()]) for c in (first, second)))


def test_only_the_agent_of_an_override_is_compiled_again():
    scenario = meshmpc.load("chargers")
    changed = scenario.overriding({("second", "energy.lower"): 1})
    same = [a is b for a, b in zip(scenario.problems, changed.problems, strict=True)]
    assert same == [True, False, True, True]
    assert [scheduled(each, ("second", "energy.lower"), 24) for each in (scenario, changed)] == [
        12,
        1,
    ]


def test_an_override_goes_before_a_forecast():
    world = kettle().overriding({("kettle", "top.setpoint"): 25}).world
    forecast = Forecast(np.zeros(1), np.full(1, 70.0), np.inf)
    given = {("kettle", f"{signal}.setpoint"): forecast for signal in ("top", "bottom")}
    found = by_stage(world, world.scheduled(world.known_disturbances(0), 0), 1, [given])
    assert [*found] == [("kettle", "bottom.setpoint")]


def test_vectors_become_single_overrides_and_null_takes_them_back():
    edits = of_vectors(kettle(), "cost.setpoint", {"kettle": {"state": [25, None]}}, 7)
    assert edits == {
        ("kettle", "top.setpoint"): Override(25, 7),
        ("kettle", "bottom.setpoint"): None,
    }
    limits = of_vectors(kettle(), "limits", {"kettle": {"rate": {"upper": 2}, "input": None}}, 7)
    assert Overrides().edited(limits).values == {("kettle", f"h{n}.rate.upper"): 2 for n in "12"}
    assert len(limits) == 6


def test_an_override_outlasts_a_new_scenario_unless_that_changes_its_value():
    both = Overrides({("kettle", f"{each}.setpoint"): Override(1, 0) for each in ("top", "bottom")})
    kept = both.carried_over(kettle(), kettle(state={"steps": {0: [20, 30], 6: [20, 55]}}))
    assert [*kept.values] == [("kettle", "top.setpoint")]


def test_the_reach_of_a_signal_is_its_gain_times_the_range_of_its_input():
    assert reach(kettle(), "kettle", "state", 0) == pytest.approx((0, 400))
    gain = 0.08325 / 0.01604
    level = reach(meshmpc.load("tanks"), "north", "output", 0)
    assert level == pytest.approx((12.263 - 3 * gain, 12.263 + 7 * gain), rel=1e-6)
    assert reach(meshmpc.load("chargers"), "first", "state", 0) == (-np.inf, np.inf)
