"""Nonlinear networks, against IPOPT on the whole problem and against finite differences."""

import subprocess
import sys

import numpy as np
import pytest
from nonlinear import pendulums, pumped_towers, stirred_reactors

import meshmpc

DEPLOYED = {"episodes": 1, "mode": "deployment", "period": 600, "runtime": "local"}


def first_state(plant):
    names = plant.scenario["agents"]
    return dict(zip(names, np.reshape(plant.first, (len(names), -1)), strict=True))


@pytest.mark.parametrize("make", [pendulums, stirred_reactors, pumped_towers])
def test_the_closed_loop_costs_what_that_of_a_central_nonlinear_mpc_does(make):
    plant = make()
    found = meshmpc.evaluate(plant.scenario | {"simulation": {"episode_steps": 24}}, **DEPLOYED)
    assert (found.unconverged_steps, found.fallback_steps) == (0, 0)
    assert found.costs[0] == pytest.approx(plant.central(24)[0], rel=0.01)


@pytest.mark.parametrize(
    ("make", "tie_break"), [(pendulums, 0), (stirred_reactors, 0), (pumped_towers, 3e-3)]
)
def test_a_settled_plan_has_ipopts_value(make, tie_break):
    plant = make()
    if plant.held:
        plant.first = [0.7, 335, 0.6, 330, 0.5, 320]
    data = plant.scenario | {"coupling_hold": "held"}
    solved = meshmpc.solve(data, first_state(plant), runtime="local")
    assert solved.converged
    assert solved.linearisation_error < 1e-6
    assert solved.value == pytest.approx(
        plant.central(1, bool(plant.held))[1], rel=1e-4 + tie_break
    )


@pytest.mark.parametrize("action", [None, [3.0]], ids=["V", "Q"])
def test_gradients_agree_with_finite_differences(action):
    state = {"a": [0.4, 1], "b": [-0.3, 0.5]}
    options = {"action": action and {"a": action, "b": [-2.0]}, "runtime": "local"}

    def solved(agent="a", **changes):
        data = pendulums(learn=["g", "w", "b"]).scenario
        own = data["agents"][agent]
        own["parameters"] = {
            name: v + changes.get(name, 0) for name, v in own["parameters"].items()
        }
        own["model"]["equations"]["speed"] += f" + {changes.get('b', 0)}"
        return meshmpc.solve(data, state, **options)

    gradient = solved().gradient
    for agent, name, found in (
        ("a", "g", gradient["a"]["physical.g"]),
        ("b", "w", gradient["b"]["physical.w"]),
        ("b", "b", gradient["b"]["b"][1]),
    ):
        up, down = (solved(agent, **{name: step}).value for step in (1e-3, -1e-3))
        assert found == pytest.approx((up - down) / 2e-3, rel=1e-3)


def test_a_gradient_goes_through_the_integration_of_a_stiff_model():
    def solved(k):
        equations = {"fast": "1e5 * (u - fast)", "slow": "fast - k * slow^2"}
        agent = {"inputs": ["u"], "parameters": {"k": k}, "model": {"equations": equations}}
        agent["cost"] = {"Q": [0, 1], "R": 0.1, "setpoint": {"state": [0, 2]}}
        data = {"horizon": 5, "time": "continuous", "dt": 0.5, "agents": {"a": agent}}
        return meshmpc.solve(data, {"a": [0, 0.5]}, runtime="local")

    found, expected = solved(1.0), (solved(1.001).value - solved(0.999).value) / 0.002
    assert found.gradient["a"]["physical.k"] == pytest.approx(expected, rel=1e-3)
    u, slow = found.action["a"][0], found.states["a"][1, 1]
    exact = np.sqrt(u) * np.tanh(0.5 * np.sqrt(u) + np.arctanh(0.5 / np.sqrt(u)))
    assert slow == pytest.approx(exact, rel=1e-4)


def test_an_extended_filter_leaves_no_offset_with_a_hidden_speed_and_a_wrong_model():
    data = pendulums().scenario
    for agent in data["agents"].values():
        agent["model"]["outputs"] = {"height": "2 * sin(angle / 2)"}
        wanted = 2 * np.sin(agent["cost"]["setpoint"]["state"][0] / 2)
        agent["cost"] = {"output": 20, "move": 0.01, "setpoint": {"output": wanted}}
        agent["estimator"] = {"sensor_noise": 0.005}
        agent["plant"] = {"parameters": {"g": 10.8}, "sensor_noise": 0.005}
    plant, readings = meshmpc.as_environment(data | {"simulation": {"episode_steps": 200}}), []
    readings.append(plant.reset(seed=0)[0])
    with meshmpc.Controller(data, period=600) as controller:
        for _ in range(120):
            inputs = controller.act({"a": readings[-1][:1], "b": readings[-1][1:]})
            readings.append(plant.step(np.hstack([*inputs.values()]))[0])
    assert np.mean(readings[-50:], axis=0) == pytest.approx(2 * np.sin([1.2, 0.5]), abs=0.003)


def tank(equation="level + 0.4 * flow - 0.3 * sqrt(level)", **more):
    agent = {
        "inputs": ["flow"],
        "model": {"equations": {"level": equation}},
        "cost": {"Q": 1, "R": 0.01, "setpoint": {"state": 0.01}},
        "limits": {"input": {"lower": 0, "upper": 2}},
    }
    return {"horizon": 10, "agents": {"tank": agent | more}}


def test_a_plan_that_leaves_a_formulas_domain_is_shortened():
    """From this level the first linearisation empties the tank to far below zero."""
    with meshmpc.Controller(tank(), period=600) as controller:
        controller.act({"tank": [1.0]})
        assert (controller.converged, controller.fallback) == (True, [])
        level, flow = (controller.plan["tank"][name] for name in ("level", "flow"))
    assert level[:-1].min() >= 0
    np.testing.assert_allclose(
        level[1:], level[:-1] + 0.4 * flow - 0.3 * level[:-1] ** 0.5, atol=5e-3
    )


def test_a_formula_without_a_value_is_named_and_the_agent_falls_back(caplog):
    with meshmpc.Controller(tank(), period=600) as controller:
        assert controller.act({"tank": [-1.0]})["tank"].tolist() == [0]
        assert controller.fallback == ["tank"]
        controller.act({"tank": [1.0]})
        assert controller.fallback == []
    assert (
        "agents.tank.model.equations.level: 'level + 0.4 * flow - 0.3 * sqrt(level)' is"
        in caplog.text
    )


def test_a_plan_whose_linearisation_is_off_is_not_called_converged():
    plant = pendulums()
    with meshmpc.Controller(plant.scenario | {"deployment": {"iterations": 2}}) as controller:
        controller.act(first_state(plant))
        assert not controller.converged
        assert controller.linearisation_error > 0.01


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            tank("level + flow + log(-1 - level^2)"),
            "no finite value and slope at .*operating_point",
        ),
        (tank(plant={"A": 0.5}), "plant.A: has no effect on a plant of `equations`"),
        (
            tank() | {"meters": {"all": {"of": "tank.flow^2"}}},
            "put that part in a meter of one agent",
        ),
    ],
)
def test_what_cannot_be_nonlinear_is_refused(data, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.load(data)


def test_the_linear_references_refuse_a_nonlinear_agent():
    with pytest.raises(meshmpc.InputError, match="tank has a formula that is not affine"):
        meshmpc.solve(tank(), {"tank": [1]}, centralised=True)
    with pytest.raises(meshmpc.InputError, match="tank has a formula that is not affine"):
        meshmpc.evaluate(tank(), baseline="scenario", runtime="local")


def test_a_linear_network_never_imports_casadi():
    program = "import sys, meshmpc; meshmpc.check('rooms'); sys.exit('casadi' in sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", program]).returncode == 0
