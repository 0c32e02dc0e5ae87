"""Negotiated plans against a central MILP that shares no code with meshmpc."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from switched import KINDS, Load, Site, Unit, built_in, drawn

import meshmpc
from meshmpc.protocols.negotiation import sweeps


def states_of(site, x=None):
    return {f"h{i}": [each] for i, each in enumerate(site.starts if x is None else x)}


def planned(site, plan):
    own = [(i, j) for i, unit in enumerate(site.units) for j in range(len(unit.loads))]
    return np.array([plan[f"h{i}"][f"u{j}"] for i, j in own]).T.round(9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_keeps_every_rule_and_is_near_the_central_one(kind):
    site = drawn(kind, 0)
    with meshmpc.Controller(site.scenario()) as controller:
        applied = np.concatenate([*controller.act(states_of(site)).values()])
        ours, gap = planned(site, controller.plan), controller.relaxation_gap
        assert controller.converged and not controller.fallback
    assert site.broken(applied[None]) == site.broken(ours, tolerance=5e-3) == set()
    theirs, bound = site.central_plan(nodes=100)
    cost, best = site.cost(ours, planned=True), site.cost(theirs, planned=True)
    assert bound - 5e-3 * abs(best) <= cost <= best + 0.03 * abs(best)
    assert np.isnan(gap) if kind == "selling" else cost - gap <= best + 5e-3 * abs(best)


@pytest.mark.parametrize("kind", ["meters", "batteries"])
def test_in_closed_loop_no_rule_is_broken_and_the_plant_charges_the_same(kind):
    site = replace(drawn(kind, 1), horizon=5)
    found = meshmpc.evaluate(site.scenario(6), episodes=1, mode="deployment", runtime="local")
    assert site.broken(found.inputs[0]) == set()
    assert (found.unconverged_steps, found.fallback_steps) == (0, 0)
    assert found.costs[0] == pytest.approx(site.cost(found.inputs[0]), rel=1e-9)


def test_the_built_in_is_the_site_of_its_central_figure():
    site, data = built_in(), meshmpc.load("heat-pumps").to_dict()
    data["simulation"]["episode_steps"] = 3
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime="local")
    assert found.inputs[0].any() and site.broken(found.inputs[0]) == set()
    assert found.costs[0] == pytest.approx(site.cost(found.inputs[0]), rel=1e-9)


def cold(min_on=3, **changes):
    """Two cold houses, which both want their pumps on."""
    pump = Load(0.1, ((0, 0), (3, 3)), min_on=min_on, start_cost=0.5)
    units = [Unit((pump,), start, (20, 23), 0.01) for start in (15, 16)]
    return replace(Site(units, {"all": ([0, 1], 6.0)}, horizon=4), **changes)


def test_solve_counts_the_starts_and_gives_the_gap_and_q():
    site = cold()
    found = meshmpc.solve(site.scenario(), states_of(site), runtime="local")
    assert found.converged
    assert found.value == pytest.approx(site.cost(planned(site, found.plan), True), rel=1e-3)
    assert found.relaxation_gap == pytest.approx(2 * 0.5, abs=0.02)  # the relaxed plan is on too
    late = meshmpc.solve(site.scenario(), states_of(site), {"h0": 0, "h1": 3}, runtime="local")
    assert late.inputs["h0"][:, 0] == pytest.approx([0, 3, 3, 3]) and late.value > found.value
    with pytest.raises(meshmpc.InputError, match=r"u0 is 1\.9, against its `values`"):
        meshmpc.solve(site.scenario(), states_of(site), {"h0": 1.9, "h1": 3}, runtime="local")


@pytest.mark.parametrize("metered", [False, True])
def test_a_limit_that_falls_goes_before_a_least_time_and_that_is_said(metered, caplog):
    site = cold(metered=metered)
    data = site.scenario()
    for limit in data.get("shared_limits", []):
        limit["name"] = "all"
    with meshmpc.Controller(data) as controller:
        assert sum(controller.act(states_of(site)).values()) == 6
        inputs = controller.act(states_of(site), forecast={"all": {"upper": 4}})
        assert sorted(map(float, np.concatenate([*inputs.values()]))) == [0, 3]
        assert controller.converged and len(controller.fallback) == 1
    assert "before its least time was over" in caplog.text


def test_a_negotiation_that_leaves_a_limit_exceeded_has_not_converged(monkeypatch):
    """The two members never hear of the limit. The plant's side still sheds a whole load."""
    monkeypatch.setattr(sweeps.Party, "hear_quote", lambda *_: None)
    monkeypatch.setattr(sweeps, "MOST_SWEEPS", 5)
    site = cold(limits={"all": ([0, 1, 2], 4.0)})
    site = replace(site, units=[*site.units, site.units[0]])
    with meshmpc.Controller(site.scenario()) as controller:
        assert sum(controller.act(states_of(site)).values()) == 3
        assert not controller.converged and np.isnan(controller.relaxation_gap)


def test_a_sell_above_buy_may_be_told_to_an_agent_that_switches():
    site = replace(drawn("batteries", 0), prices=np.full(48, 0.1), limits={}, horizon=4)
    site = replace(site, units=[replace(site.units[2], start=0.0, sell=0.05)])
    with meshmpc.Controller(site.scenario()) as controller:
        assert not controller.act(states_of(site))["h0"].any()
        controller.act(states_of(site), forecast={"h0": {"grid.sell": 0.3}})
        ours = planned(site, controller.plan)
    site = replace(site, units=[replace(site.units[0], sell=0.3)])
    best = site.cost(site.central_plan()[0], True)
    assert best < 0 and site.cost(ours, True) == pytest.approx(best, rel=1e-3)


def test_heat_pumps_whose_efficiency_follows_the_weather_get_the_best_of_all_plans():
    outside, prices = np.array([-8, -5, 0, 9, 12, 3, 3]), np.array([3, 3, 2.8, 3, 3.2, 3, 3]) / 10
    house = {
        "states": ["room"],
        "inputs": [{"name": "pump", "values": [0, 3]}],
        "disturbances": ["outside"],
        "model": {
            "equations": ["room + 0.02 * (outside - room) + 0.1 * (2.6 + 0.1 * outside) * pump"]
        },
        "schedule": {"series": outside.tolist(), "forecast": True},
        "cost": {"price": {"series": prices.tolist()}, "violation": 20},
        "limits": {"input": {"lower": 0, "upper": 3}, "state": {"lower": 20}},
    }
    feeder = {"feeder": {"of": ["a.pump", "b.pump"], "upper": 3}}
    scenario = {"horizon": 6, "dt": 900, "agents": {"a": house, "b": house}, "meters": feeder}

    def cost(room, plan):
        total = 0
        for pump, weather, price in zip(plan, outside, prices, strict=False):
            room += 0.02 * (weather - room) + 0.1 * (2.6 + 0.1 * weather) * pump
            total += price * pump + 20 * max(20 - room, 0)
        return total

    plans = [np.array(turns) for turns in product(range(3), repeat=6)]
    best = min(cost(20.6, 3 * (each == 1)) + cost(21.3, 3 * (each == 2)) for each in plans)
    with meshmpc.Controller(scenario) as controller:
        controller.act({"a": 20.6, "b": 21.3})
        a, b = (np.ravel(controller.plan[name]["pump"])[:6].round(9) for name in "ab")
    assert controller.converged
    assert {*a, *b} == {0, 3}
    assert (a + b).max() == 3
    assert cost(20.6, a) + cost(21.3, b) == pytest.approx(best, rel=0.02)
