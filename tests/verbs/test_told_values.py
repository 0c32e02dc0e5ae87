"""A value that is told by name acts as the same value in the scenario's schedule would."""

import copy

import numpy as np
import pytest

import meshmpc
from meshmpc.scenario import network

ROOM = {
    "inputs": ["heat"],
    "disturbances": ["outside"],
    "model": {"equations": {"air": "0.9 * air + 0.1 * outside + heat"}},
    "meters": {"grid": {"of": "heat - 0.5", "buy": 0.3, "sell": 0.1}},
    "cost": {"Q": 0.1, "move": 0.1, "setpoint": {"state": 20}, "violation": 5},
    "limits": {
        "input": {"lower": 0, "upper": 4},
        "state": {"lower": 15},
        "formulas": [{"name": "lift", "of": "air - outside", "upper": 30, "hard": True}],
    },
}
BASE = {
    "horizon": 4,
    "dt": 600,
    "agents": {"a": ROOM, "b": copy.deepcopy(ROOM)},
    "meters": {"site": {"of": ["a.grid", "b.grid"], "upper": 9, "peak": {"price": 0.1}}},
    "shared_limits": [{"name": "boiler", "inputs": {"b": 1, "a": 1}, "upper": 8}],
    "solver": {"tolerance": 1e-5},
}
AIR = {"a": [18], "b": [19]}


@pytest.mark.parametrize(
    ("name", "path", "values"),
    [
        ("a.outside", "agents.a.schedule", [0, 9, 12]),
        ("a.air.setpoint", "agents.a.cost.setpoint.state", [20, 20, 25]),
        ("a.heat.price", "agents.a.cost.price", [0, 2]),
        ("b.air.lower", "agents.b.limits.state.lower", [15, 15, 22, "-inf"]),
        ("b.air.upper", "agents.b.limits.state.upper", ["inf", 17.5]),
        ("a.heat.upper", "agents.a.limits.input.upper", [1, 4, 0]),
        ("a.lift.upper", "agents.a.limits.formulas.0.upper", [30, 17]),
        ("b.grid.buy", "agents.b.meters.grid.buy", [0.3, 3]),
        ("site.upper", "meters.site.upper", [9, 1]),
        ("boiler.upper", "shared_limits.0.upper", [2, 8]),
    ],
)
def test_it_is_planned_with_and_then_forgotten(name, path, values):
    scheduled = section = copy.deepcopy(BASE)
    *keys, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in keys:
        section = section[key]
    section[last] = {"series": values, "forecast": True}
    owner, _, word = name.partition(".")

    def plan(data, *forecasts):
        with meshmpc.Controller(data, mode="training") as controller:
            for forecast in forecasts:
                controller.reset()
                inputs = controller.act(AIR, forecast=forecast)
            assert controller.converged and not controller.fallback
            assert inputs["a"][0] == pytest.approx(controller.plan["a"]["heat"][0], abs=1e-5)
            return np.array([controller.plan[agent]["heat"] for agent in "ab"])

    plain, wanted = plan(BASE, None), plan(scheduled, None)
    assert np.abs(plain - wanted).max() > 0.05
    np.testing.assert_allclose(plan(BASE, {owner: {word: values}}), wanted, atol=5e-3)
    np.testing.assert_allclose(plan(BASE, {name: values}, None), plain, atol=5e-3)


def test_only_a_constants_first_telling_compiles_anything_and_only_its_agent(monkeypatch):
    compiled, compile_agent = [], network.compile_agent
    with meshmpc.Controller(BASE) as controller:
        monkeypatch.setattr(
            network,
            "compile_agent",
            lambda g, ports: compiled.append(g.name) or compile_agent(g, ports),
        )
        controller.act(AIR, forecast={"a": {"outside": 3, "grid.buy": 1}, "site": {"upper": 7}})
        assert compiled == []
        before = controller.meters
        for wanted in (21, 22, 23):
            controller.act(AIR, forecast={"a.air.setpoint": wanted})
        assert compiled == ["a"]
        assert controller.meters["a.grid"].bill > before["a.grid"].bill > 0
        assert controller.meters["site"].peak >= before["site"].peak > 0


def test_readings_go_by_name_too():
    with meshmpc.Controller(BASE) as controller:
        wanted = controller.act(AIR)
        controller.reset()
        assert controller.act({"a": {"air": 18}, "b": {"air": 19}}) == wanted
        with pytest.raises(meshmpc.InputError, match=r"state.b.ai: .* did you mean 'air'"):
            controller.act({"a": {"air": 18}, "b": {"ai": 19}})


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ({"a": {"grid.by": 1}}, "forecast.a.grid.by: is no value of a that can vary; did you mean"),
        ({"c": {"outside": 1}}, "'c' is not an agent or a meter"),
        ({"a": {"heat.setpoint": 1}}, "only a signal with a weight"),
        ({"a": {"grid.upper": 1}}, "a limit must be in the scenario"),
        ({"a": {"grid.sell": [0, 0.5]}}, "is 0.5 at stage 1, above the 0.3 of `buy`"),
        ({"a": {"air.upper": 14}}, "is 14 at stage 0, below the 15 of the lower limit"),
        ({"a": {"heat.upper": 5}}, "must be from 0 to 4"),
        ({"a": {"outside": [1, float("nan")]}}, "NaN"),
        ({"a": {"grid.buy": "inf"}}, "must be finite"),
        ({"a": {"outside": []}}, "is empty"),
        ({"a": {"outside": [[1, 2], [3, 4]]}}, "needs one number for each stage"),
    ],
)
def test_a_bad_one_is_refused_and_changes_nothing(forecast, message):
    with meshmpc.Controller(BASE) as controller, meshmpc.Controller(BASE) as untouched:
        with pytest.raises(meshmpc.InputError) as error:
            controller.act(AIR, forecast=forecast)
        assert message in str(error.value)
        assert controller.act(AIR) == untouched.act(AIR)
