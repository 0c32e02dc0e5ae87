"""What the charts are given, held against the scenario's own numbers."""

import json
from dataclasses import replace

import mixed
import numpy as np
import pytest
from watched import watched

import meshmpc
from meshmpc.plant.stage_cost import StageCost
from meshmpc.service import views


def trends(seen, agent, scenario=None):
    found = views.recent(seen, scenario or seen.scenario, 1.0, agent)
    json.dumps(found, allow_nan=False)
    return {each["title"]: each for each in found["signals"] + found["others"]}


def test_past_limits_prices_and_weather_are_as_they_were():
    seen = watched("rooms", 20)[0]
    found = trends(seen, "west")
    assert found["west.temperature"]["past"]["lower"] == [17] * 14 + [21] * 6
    assert not found["west.temperature"]["tracked"]
    price, outside = found["west.heater.price"], found["west.outside"]
    assert price["values"] == [0.05] * 12 + [0.15] * 8
    assert (outside["values"][0], outside["plan"][:2]) == (-0.83, [2.52, 3.04])
    bill = np.dot(price["values"], found["west.heater"]["values"])
    assert views.recent(seen, seen.scenario, 1.0, "west")["spent"] == [pytest.approx(bill)]
    assert "west.wall" not in found


def test_each_step_has_its_own_version_and_forecasts_and_old_versions_are_dropped():
    seen, data = watched("rooms", 2)[0], meshmpc.load("rooms").to_dict()
    data["agents"]["west"]["limits"]["output"]["lower"] = 12
    changed, tick = meshmpc.load(data), seen.recent[-1]
    seen.versions |= {1: seen.scenario, 2: changed, 3: seen.scenario}  # the last is refused
    seen.add(replace(tick, step=2, version=1))
    seen.add(replace(tick, step=3, version=2))
    seen.add(replace(tick, step=4, version=4, told={("west", "temperature.lower"): np.r_[15:32.0]}))
    found = trends(seen, "west", changed)["west.temperature"]
    assert found["past"]["lower"] == [17, 17, 17, 12, 15]
    assert found["ahead"]["lower"][:2] == [15, 16]
    assert list(seen.versions) == [2, 3]


def test_a_shared_limit_has_a_past_and_a_plan_and_is_seen_to_bind():
    seen = watched("chargers", 14)[0]
    found = views.overview(seen, seen.scenario, 1.0)
    (feeder,) = found["shared"]
    assert feeder["values"] == pytest.approx([tick.inputs.sum() for tick in seen.recent])
    assert feeder["plan"] == pytest.approx(sum(r.plan[1][:, 0] for r in seen.reports.values()))
    assert (found["binding"][0]["title"], found["binding"][0]["limit"]) == ("feeder", 8)
    assert "feeder" in trends(seen, "third")


def test_a_set_point_follows_its_disturbance():
    found = trends(watched("power", 7)[0], "1")["1.valve"]
    assert found["past"]["setpoint"] == [0] * 5 + [0.15] * 2
    assert found["ahead"]["setpoint"][0] == 0.15


@pytest.mark.parametrize("seed", range(6))
def test_the_meters_of_random_networks_read_as_the_plant_charges_them(seed):
    network = mixed.draw_metered(seed)
    seen = watched(mixed.scenario(network, mixed.Units(network, seed)), 2)[0]
    assert seen.failure is None
    world, tick = seen.scenario.world, seen.recent[-1]
    cost, scheduled = StageCost(world), world.scheduled(tick.disturbances[None], tick.step)[0]
    cost.charge(world.as_truth(tick.readings), tick.inputs, tick.inputs, scheduled)
    found = {key: each for name in seen.scenario.names for key, each in trends(seen, name).items()}
    assert world.accounts
    for (title, entry), value in zip(world.accounts, cost.metered, strict=True):
        if entry == "reading":
            assert found[title]["values"][-1] == pytest.approx(value)
