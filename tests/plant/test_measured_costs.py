"""A point that says what a step cost, or what the bill stands at."""

import numpy as np
import pytest

import meshmpc
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.link import Link
from meshmpc.plant.equipment.site import WRITTEN
from meshmpc.plant.io import PlantLoop
from meshmpc.scenario.equipment import sites_of


class Wires(Link):
    def __init__(self, site):
        super().__init__(site, [each for each in site.bindings if each.role not in WRITTEN])
        self.fault, self.connections = None, 1

    def write(self, values):
        pass

    def refusal(self, point):
        return None

    def close(self):
        pass


def house(**points):
    agent = {
        "inputs": ["heat"],
        "model": {"A": 0.8, "B": 0.2},
        "cost": {"Q": 1, "price": 0.5},
        "meters": {"grid": {"of": "heat + 1", "buy": 0.1}},
        "limits": {"input": {"lower": 0, "upper": 5}},
        "points": {"states": ["room"], "inputs": ["heat"]} | points,
    }
    return {
        "horizon": 3,
        "dt": 60,
        "agents": {"a": agent},
        "equipment": {"url": "mqtt://127.0.0.1"},
    }


def told(scenario, values):
    """The cost that the agent is told of each step, at a room of 3 and a heat of 2."""
    network, costs = meshmpc.load(scenario), []
    (site,) = sites_of(network, None, 60)
    loop = PlantLoop(equipment := Equipment(network.world, site, Wires), network.world)
    for step, value in enumerate(values):
        equipment.link.readings.put("room", 3.0)
        if site.of("cost", "bill") and value is None:
            equipment.link.readings.fail("money", "it is silent")
        elif site.of("cost", "bill"):
            equipment.link.readings.put("money", value)
        costs.append(loop.observe(step).costs[0])
        loop.act(np.array([2.0]))
    return costs[1:]


def test_without_a_point_the_scenario_charges():
    assert told(house(), [0, 0]) == pytest.approx([9 + 1 + 0.3])


def test_a_cost_point_stands_for_the_whole_cost():
    np.testing.assert_allclose(told(house(cost="money"), [0, 4, None, -1]), [4, np.nan, -1])


def test_a_bills_rise_stands_for_prices_and_meters_and_a_reset_is_no_refund():
    costs = told(house(bill="money"), [100, 102, 101.5, 0.5, 2.5, None, 6, 7])
    np.testing.assert_allclose(costs, 9 + np.array([2, -0.5, np.nan, 2, np.nan, np.nan, 1]))


def test_both_together_are_refused():
    with pytest.raises(meshmpc.InputError, match=r"points\.bill: has no effect beside `cost`"):
        sites_of(meshmpc.load(house(cost="a", bill="b")), None, 60)
