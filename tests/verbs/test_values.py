"""Values, gradients and new parameters through `Controller`, and policies as numbers."""

import json
import logging

import numpy as np
import pytest
from networks import random_network, random_state
from typer.testing import CliRunner

import meshmpc
from meshmpc.cli.commands import app

EXACT = {"solver": {"tolerance": 1e-9}}
AT_REST = {name: [0.5, 0] for name in "123"}


def scheduled():
    """Its loads change at step 3, and one agent's set-point at step 2."""
    data = random_network(2, 3, general=True, horizon=4) | EXACT
    for agent in data["agents"].values():
        del agent["limits"]["coupled"]
        agent["limits"].pop("rate", None)
    setpoint = data["agents"]["a0"]["cost"]["setpoint"]
    setpoint["state"] = {"steps": {0: 0.1, 2: -0.2}}
    return meshmpc.load(data)


def test_they_are_those_of_the_present_step(caplog):
    scenario, values = scheduled(), []
    state, policy = random_state(scenario, 0, 0.3), meshmpc.Policy.initial(scenario)
    with meshmpc.Controller(scenario, mode="training") as controller:
        for step in range(4):
            v = controller.gradient(state)
            action = {name: 0.5 * own for name, own in v.action.items()}
            for found, given in ((v, None), (controller.gradient(state, action), action)):
                exact = meshmpc.solve(scenario, state, given, step=step, centralised=True)
                assert found.converged
                assert found.value == pytest.approx(exact.value, rel=1e-7)
                expected = [exact.gradient[a][b] for a, own in policy.names.items() for b in own]
                expected = np.concatenate(expected, axis=None)
                np.testing.assert_allclose(found.to_vector(), expected, rtol=1e-4, atol=1e-5)
            values.append(controller.value(state).value)
            assert values[-1] == pytest.approx(v.value, rel=1e-7)
            controller.act(state)
    assert np.abs(np.diff(values)).min() > 1e-3
    assert not caplog.messages


def test_solve_at_a_step_is_solve_with_the_schedules_moved(caplog, tmp_path):
    def data(first):
        agent = {"model": {"A": 1, "B": 1, "E": 1}, "cost": {"Q": 1, "R": 1}}
        agent["schedule"] = {"series": [0, 1, -2, 3, 1, 0, 2][first:], "forecast": True}
        agent["cost"]["setpoint"] = {"state": {"series": [1, 2, 5, 3, 0, 0, 1][first:]}}
        return {"horizon": 3, "agents": {"a": agent}}

    with caplog.at_level(logging.WARNING, "meshmpc"):
        expected = meshmpc.solve(data(2), {"a": 0}, runtime="local").value
    assert "give `step` (--step)" in caplog.text
    assert meshmpc.solve(data(0), {"a": 0}, step=0, runtime="local").value != expected
    (file := tmp_path / "scenario.json").write_text(json.dumps(data(0)))
    words = ["solve", str(file), "--state", '{"a": 0}', "--runtime", "local", "--json"]
    printed = CliRunner().invoke(app, [*words, "--step", "2"]).stdout
    assert json.loads(printed)["value"] == pytest.approx(expected, rel=1e-9)
    with pytest.raises(meshmpc.InputError, match="step: must be a whole number from 0 up"):
        meshmpc.solve(data(0), {"a": 0}, step=-1)


@pytest.mark.parametrize("name", ["column", "rooms", "district"])
def test_asking_changes_no_later_input_estimate_or_bill(name):
    """These have dead times, filters, moves and meters with a peak."""
    data = meshmpc.load(name).to_dict() | {"horizon": 6, "solver": {"tolerance": 1e-7}}
    scenario, rng = meshmpc.load(data), np.random.default_rng(0)
    plant = meshmpc.as_environment(scenario)
    seen, places = (
        plant.reset(seed=0)[0],
        dict(zip(scenario.names, scenario.world.readings, strict=True)),
    )
    with (
        meshmpc.Controller(scenario, mode="training") as plain,
        meshmpc.Controller(scenario, mode="training") as asked,
    ):
        for _ in range(3):
            state = {agent: seen[at] for agent, at in places.items()}
            other = {agent: own + rng.uniform(0, 0.2, own.shape) for agent, own in state.items()}
            expected = plain.act(state)
            here = asked.value(state)
            asked.policy_gradient(
                other, expected, applied={a: 0.5 * u for a, u in expected.items()}
            )
            found = asked.act(state)
            for inputs in (found, here.action):
                np.testing.assert_allclose(
                    np.concatenate([*inputs.values()]),
                    np.concatenate([*expected.values()]),
                    atol=1e-3,
                )
            seen = plant.step(np.concatenate([*expected.values()]))[0]
        for meter, account in plain.meters.items():
            assert asked.meters[meter].bill == pytest.approx(account.bill, abs=1e-3)


def test_both_gradients_predict_what_new_parameters_do_under_a_forecast():
    scenario = scheduled()
    state, start = random_state(scenario, 1, 0.3), meshmpc.Policy.initial(scenario)
    policy = start.with_blocks({"a1": {"b": np.full_like(start.blocks("a1")["b"], 0.05)}})
    theta, present = policy.to_vector(), {"forecast": {"a0": {"d1": [0.5, 0.1]}}}
    move = 1e-5 * np.random.default_rng(0).normal(size=len(theta)) * (theta != 0)
    with meshmpc.Controller(scenario, mode="training") as controller:
        direction = {"a0": np.ones_like(controller.act(state)["a0"])}
        controller.use(policy)
        of_value = controller.gradient(state, **present)
        of_policy = controller.policy_gradient(state, direction, **present)
        assert of_policy.converged
        assert not np.allclose(of_value.action["a0"], controller.value(state).action["a0"], 0.1)
        ends = []
        for sign in (1, -1):
            controller.use(policy.with_vector(theta + sign * move))
            found = controller.value(state, **present)
            ends.append(np.array([found.value, found.action["a0"].sum()]))
        predicted = [each.to_vector() @ move for each in (of_value, of_policy)]
        np.testing.assert_allclose(predicted, (ends[0] - ends[1]) / 2, rtol=1e-3)
        controller.reset()
        expected = meshmpc.solve(
            scenario, state, step=0, policy=controller.policy, centralised=True
        )
        assert controller.value(state).value == pytest.approx(expected.value, rel=1e-7)


def test_a_block_that_is_not_learned_has_a_gradient_once_the_policy_holds_it():
    agent = {"parameters": {"k": 0.9}, "model": {"A": "k", "B": 1}, "cost": {"Q": 1, "R": 1}}
    data = {"horizon": 2, "agents": {"a": agent | {"learn": ["b"]}}}
    policy = meshmpc.Policy.initial(data).with_blocks({"a": {"physical.k": 0.5}})
    with meshmpc.Controller(data, policy, mode="training") as controller:
        # V = x² (1 + k² / 2) and u = -k x / 2.
        assert controller.gradient({"a": 2}).blocks["a"]["physical.k"] == pytest.approx(2)
        assert controller.policy_gradient({"a": 2}, {"a": 1}).to_vector() == pytest.approx(
            [-0.5, -1]
        )


def test_results_say_when_they_have_not_converged():
    data = meshmpc.load("academic").to_dict() | {"solver": {"max_iterations": 2}}
    state = {name: [0.5, 0.2] for name in "123"}
    with meshmpc.Controller(data, mode="training") as controller:
        found = controller.policy_gradient(state, {"1": 1})
        assert np.isnan(found.to_vector()).all()
        assert not (found.converged or controller.gradient(state).converged)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, p: c.use({"1": {}}), "policy: must be a Policy, or the path of one"),
        (lambda c, p: c.use(meshmpc.Policy.initial("power")), "is for another network"),
        (lambda c, p: c.use(p.with_blocks({"1": {"R": [[-1]]}})), "R: must be positive definite"),
        (lambda c, p: c.use(p.with_blocks({"1": {"c": 1}})), "c: is not a parameter"),
        (lambda c, p: p.with_blocks({"4": {}}), "4: is not an agent"),
        (lambda c, p: p.with_blocks({"1": [1]}), "must be by agent and block"),
        (lambda c, p: p.with_blocks({"1": {"b": [1]}}), r"1.b: has the shape \(1,\), but"),
        (lambda c, p: p.with_blocks({"1": {"b": ["a", 1]}}), "1.b: must be finite numbers"),
        (lambda c, p: p.with_vector(np.nan * p.to_vector()), "vector: must be finite"),
        (lambda c, p: p.with_vector([1, 2]), r"vector: has the shape \(2,\), but the policy has"),
        (lambda c, p: c.value(AT_REST, dict.fromkeys("123", 9)), "action.1: .* outside its limits"),
        (lambda c, p: c.policy_gradient(AT_REST, {"1": [1, 2]}), "direction.1: "),
        (lambda c, p: c.policy_gradient(AT_REST, {"x": 1}), "direction.x: is not an agent"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    with meshmpc.Controller("academic", mode="training") as controller:
        policy, before = controller.policy, controller.value(AT_REST).value
        with pytest.raises(meshmpc.InputError, match=message):
            call(controller, policy)
        assert controller.policy is policy
        assert controller.value(AT_REST).value == pytest.approx(before, rel=1e-5)


def test_a_parameter_that_makes_a_weight_negative_is_refused():
    agent = {"parameters": {"w": 1}, "model": {"A": 1, "B": 1}, "cost": {"Q": "w", "R": 1}}
    data = {"horizon": 2, "agents": {"a": agent}}
    policy = meshmpc.Policy.initial(data).with_blocks({"a": {"physical.w": -1}})
    with pytest.raises(meshmpc.InputError, match=r"agents\.a: these parameters make a weight neg"):
        meshmpc.Controller(data, policy)


def test_a_changed_policy_survives_its_file(tmp_path):
    start = meshmpc.Policy.initial("academic")
    theta = start.to_vector()
    start.with_vector(1.01 * theta).write(tmp_path / "policy.json")
    np.testing.assert_array_equal(meshmpc.Policy.read(tmp_path).to_vector(), 1.01 * theta)
    np.testing.assert_array_equal(start.to_vector(), theta)


def test_inputs_that_switch_have_a_value_and_no_gradient():
    pump = {"name": "pump", "values": [0, 1], "min_on": 3, "start_cost": 0.1}
    agent = {"inputs": [pump], "model": {"A": 0.8, "B": 1}}
    agent["cost"] = {"Q": 1, "R": 0.1, "setpoint": {"state": 2}}
    data = {"horizon": 4, "agents": {"a": agent}}
    with meshmpc.Controller(data, mode="training") as controller:
        expected = meshmpc.solve(data, {"a": 0}, runtime="local").value
        assert controller.value({"a": 0}).value == pytest.approx(expected)
        assert controller.act({"a": 9})["a"] == 0
        assert controller.value({"a": 9}, applied={"a": 1}).action["a"] == pytest.approx(1)
        assert controller.act({"a": 9})["a"] == 0  # it was never on, so it need not stay on
        for call in (controller.gradient, lambda at: controller.policy_gradient(at, {"a": 1})):
            with pytest.raises(meshmpc.InputError, match="a gradient: cannot serve `values`"):
                call({"a": 0})
