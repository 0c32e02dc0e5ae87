"""A hard limit is never traded for cost. Where nothing can keep it, it is broken least."""

import numpy as np
import pytest

import meshmpc
from meshmpc.mpc.parameters import ParameterSpace


def cart(limits, weight=1.0, unit=1.0):
    """It wants to be at 10, and its force is within one."""
    return {
        "inputs": ["force"],
        "model": {
            "equations": {
                "at": "at + 0.1 * speed + 0.005 * force * k",
                "speed": "speed + 0.1 * force * k",
            },
            "outputs": {"seen": "at", "pace": "speed"} if "output" in limits else [],
        },
        "parameters": {"k": unit},
        "cost": {"R": 1e-3, "formulas": [{"square": "at / k - 10", "weight": weight}]},
        "limits": {"input": {"lower": -1, "upper": 1}, **limits},
    }


def limits_of(kind, upper):
    if kind == "formulas":
        return {kind: [{"of": "at", "upper": upper, "hard": True}]}
    return {kind: {"upper": [upper, "inf"], "hard": True}}


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("kind", ["state", "output", "formulas"])
@pytest.mark.parametrize(("weight", "unit"), [(1, 1), (1e8, 1), (1e-4, 1e4)])
def test_no_cost_buys_its_way_past(kind, weight, unit, backend):
    agents = {"a": cart(limits_of(kind, unit), weight, unit)}
    data = {"horizon": 30, "agents": agents, "solver": {"backend": backend}}
    found = meshmpc.solve(data, {"a": [0, 0]}, runtime="local")
    assert found.plan["a"]["at"].max() == pytest.approx(unit, rel=1e-5)
    assert not any(limit.violated for limit in found.limits)


@pytest.mark.parametrize("centralised", [False, True])
def test_too_fast_to_stop_it_brakes_all_the_way(centralised):
    data = {"horizon": 40, "agents": {"a": cart(limits_of("state", 1), 1e4)}}
    found = meshmpc.solve(data, {"a": [0, 2]}, runtime="local", centralised=centralised)
    assert found.plan["a"]["at"].max() == pytest.approx(2, rel=1e-4)  # speed² / (2 force)
    assert [limit.signal for limit in found.limits if limit.violated] == ["at"]


def test_a_breach_is_named_and_ends():
    with meshmpc.Controller(
        {"horizon": 40, "dt": 60, "agents": {"a": cart(limits_of("state", 1))}}
    ) as mpc:
        assert mpc.act({"a": [0, 2]})["a"] == pytest.approx([-1])
        assert (mpc.breaches, mpc.fallback, mpc.converged) == (["a: at"], [], True)
        mpc.act({"a": [0, 0]})
        assert mpc.breaches == []


@pytest.mark.parametrize("weight", [1, 1e3])
def test_a_neighbours_cost_does_not_buy_its_way_past_either(weight):
    gap = {"formulas": [{"of": "b.at - at", "upper": 1, "hard": True}]}
    anchor = cart(gap | {"state": {"upper": [0.5, "inf"], "hard": True}}, weight=0)
    data = {"horizon": 25, "dt": 60, "agents": {"a": anchor, "b": cart({}, weight)}}
    data["simulation"] = {"episode_steps": 40}
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime="local")
    a, _, b, _ = found.states[0].T
    assert (found.unconverged_steps, a.max(), b[-1]) == pytest.approx((0, 0.5, 1.5), abs=5e-3)
    assert (b - a).max() < 1.001


def test_learning_never_loosens_one():
    (problem,) = meshmpc.load({"horizon": 3, "agents": {"a": cart(limits_of("state", 1))}}).problems
    space = ParameterSpace(problem)
    for step, shift in ((1, 0), (-0.1, -0.1)):
        assert (
            space.moved(space.initial, ["upper_shift"], np.full(2, step))["upper_shift"][0] == shift
        )
