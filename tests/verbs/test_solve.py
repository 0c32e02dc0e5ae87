"""Distributed solutions against the centralised QP and against theory."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_network, random_state
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc import copies
from meshmpc.paper.experiments import dual_errors


def assert_same(found, exact, fields, within=1e-6):
    assert found.converged
    assert found.value == pytest.approx(exact.value, abs=within)
    for field in fields:
        for name, values in getattr(exact, field).items():
            np.testing.assert_allclose(getattr(found, field)[name], values, atol=within, rtol=0)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_v_q_and_duals_equal_the_centralised_ones(seed, general):
    scenario = meshmpc.load(random_network(seed, general=general))
    state = random_state(scenario, seed, size=(0.3, 0.6, 1.5)[seed % 3])
    exact = meshmpc.solve(scenario, state, centralised=True)
    fields = ("states", "inputs", "costates", "multipliers")
    assert_same(meshmpc.solve(scenario, state, runtime="local"), exact, fields)
    action = {name: 0.5 * u + 0.05 for name, u in exact.action.items()}
    exact = meshmpc.solve(scenario, state, action, centralised=True)
    assert_same(meshmpc.solve(scenario, state, action, runtime="local"), exact, fields)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_fewer_variables_for_the_copies_change_no_iterate(monkeypatch, seed, general):
    scenario = meshmpc.load(random_network(seed, 16, general=general))
    state, few = random_state(scenario, seed), meshmpc.AdmmSettings(iterations=4)
    found, reduced, idle = [], [], copies.Copies.idle
    monkeypatch.setattr(copies.Copies, "idle", lambda *given: reduced.append(1) or idle(*given))
    for least in (10**6, 1):
        monkeypatch.setattr(copies, "WORTHWHILE", least)
        found.append(meshmpc.solve(scenario, state, admm=few, runtime="local"))
    assert reduced
    fields = ("states", "inputs", "costates", "multipliers")
    assert_same(replace(found[1], converged=True), found[0], fields, 1e-7)


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
def test_other_solvers_give_the_same(backend):
    data = random_network(3, 3, general=True, horizon=4)
    state = random_state(meshmpc.load(data), 3)
    settings = meshmpc.AdmmSettings(tolerance=1e-7, backend=backend)
    found = meshmpc.solve(data, state, admm=settings, runtime="local")
    assert_same(found, meshmpc.solve(data, state, centralised=True), ("inputs", "costates"), 1e-4)


@pytest.mark.parametrize(("growth", "solver"), [(0.95, "daqp"), (1.4, "osqp")])
def test_a_long_unconstrained_horizon_gives_the_lqr_input(growth, solver):
    A = np.array([[growth, 0.2, 0.1], [0, 0.8, 0], [0, 0.15, 0.9]])
    B, Q, R = np.array([[0.5, 0], [1, 0], [0, 0.7]]), np.diag([1, 2, 3.0]), np.diag([0.5, 0.2])
    agents = {
        "a": {"states": [0, 1], "inputs": [0], "cost": {"Q": [1, 2], "R": 0.5}},
        "b": {"states": [2], "inputs": [1], "cost": {"Q": 3, "R": 0.2}},
    }
    scenario, x = meshmpc.cut((A, B), agents, horizon=60), np.array([1, -1, 0.5])
    P = solve_discrete_are(A, B, Q, R)
    found = meshmpc.solve(scenario, {"a": x[:2], "b": x[2:]}, runtime="local")
    assert meshmpc.check(scenario).agents[0].solver == solver
    assert found.value == pytest.approx(x @ P @ x, rel=1e-6)
    lqr = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A @ x)
    np.testing.assert_allclose([*found.action["a"], *found.action["b"]], lqr, atol=1e-6)


def test_a_riccati_terminal_cost_makes_any_horizon_lqr():
    A, B, x = np.array([[1.1, 1], [0, 1]]), np.array([[0], [1.0]]), np.array([1, 2.0])
    alone = meshmpc.agent((A, B), cost={"Q": 1, "R": 2, "terminal": "riccati"})
    P = solve_discrete_are(0.9 * A, 0.9 * B, np.eye(2), [[2]])
    for horizon in (1, 4):
        scenario = meshmpc.network({"a": alone}, horizon=horizon, discount=0.81)
        assert meshmpc.solve(scenario, {"a": x}, runtime="local").value == pytest.approx(x @ P @ x)


def test_the_general_scheme_is_what_the_manual_says():
    """The value, worked out by hand from the plan, and the plan's hard limits."""
    a = {
        "model": {"A": 0.9, "B": 1, "E": 0.5, "coupling": {"b": 0.2}},
        "schedule": {"steps": {0: 1, 2: -1}, "forecast": True},
        "cost": {
            "Q": 2,
            "R": 3,
            "terminal": 5,
            "linear": [0.1, 0.2],
            "initial": {"constant": 7, "linear": 1, "quadratic": 4},
            "setpoint": {"state": 1, "input_per_disturbance": -0.5},
            "terms": [{"weight": 6, "target": 0.3, "state": 1, "neighbours": {"b": -1}}],
        },
        "limits": {
            "rate": {"lower": -0.1, "upper": 0.1},
            "coupled": [{"state": 1, "neighbours": {"b": 1}, "upper": 1, "violation": 8}],
        },
    }
    data = {
        "horizon": 3,
        "discount": 0.5,
        "agents": {"a": a, "b": {"model": {"A": 1}, "cost": {"Q": 0}}},
    }
    found = meshmpc.solve(data, {"a": 2, "b": 1}, previous_input={"a": 0.4}, runtime="local")
    x, u, d = found.states["a"].ravel(), found.inputs["a"].ravel(), np.array([1, 1, -1])
    np.testing.assert_allclose(x[1:], 0.9 * x[:-1] + u + 0.5 * d + 0.2, atol=1e-8)
    np.testing.assert_allclose(u, [0.3, 0.2, 0.1], atol=1e-8)
    stages = 2 * (x[:-1] - 1) ** 2 + 3 * (u + 0.5 * d) ** 2 + 6 * (x[:-1] - 1.3) ** 2 + 8 * x[1:]
    rest = 7 + 2 + 4 * 4 + 0.125 * 5 * (x[3] - 1) ** 2 + 0.1 * x[:-1].sum() + 0.2 * u.sum()
    assert found.value == pytest.approx(stages @ [1, 0.5, 0.25] + rest)
    reached = {limit.signal: (limit.active, limit.violated) for limit in found.limits}
    assert reached == {"coupled[0]": ([], [1, 2, 3]), "rate of u1": ([1, 2], [])}


@pytest.mark.parametrize(
    ("state_unit", "input_unit", "cost_unit"), [(1e5, 1e-4, 1e-6), (1e-4, 1e6, 1e7)]
)
def test_units_do_not_matter(state_unit, input_unit, cost_unit):
    data, scaled = random_network(2, 3), random_network(2, 3)
    for agent in scaled["agents"].values():
        del agent["plant"]
        cost = agent["cost"]
        cost["Q"] = np.multiply(cost["Q"], cost_unit / state_unit**2)
        cost["violation"] *= cost_unit / state_unit
        for kind, unit in (("state", state_unit), ("input", input_unit)):
            for side, limit in agent["limits"].get(kind, {}).items():
                agent["limits"][kind][side] = np.multiply(limit, unit)
        if "R" in cost:
            cost["R"] *= cost_unit / input_unit**2
            agent["model"]["B"] = np.multiply(agent["model"]["B"], state_unit / input_unit)
    state = random_state(meshmpc.load(data), 2, size=1)
    plain = meshmpc.solve(data, state, runtime="local")
    found = meshmpc.solve(scaled, {n: x * state_unit for n, x in state.items()}, runtime="local")
    assert found.value / cost_unit == pytest.approx(plain.value, rel=1e-8)
    assert abs(found.iterations - plain.iterations) <= 4
    for name, action in plain.action.items():
        np.testing.assert_allclose(found.action[name] / input_unit, action, atol=1e-8)


def test_the_dual_error_falls_below_1e_8_within_50_iterations():
    errors = dual_errors()
    assert errors[0] > 0.01
    assert errors[-1] < 1e-8


def test_a_missed_tolerance_is_reported():
    state = {i: [0.5, 0.5] for i in "123"}
    settings = replace(meshmpc.AdmmSettings(), max_iterations=2)
    assert not meshmpc.solve("academic", state, admm=settings, runtime="local").converged


@pytest.mark.parametrize(
    ("state", "action", "message"),
    [
        ({"1": [0, 0], "2": [0, 0]}, None, r"state\.3: is missing"),
        ({"1": [0, 0], "2": [0, 0], "3": [0]}, None, "has 1 value, but A gives 3 2 states"),
        ({"1": [0, 0], "2": [0, 0], "3": [0, float("nan")]}, None, "NaN"),
        ({"1": [0, 0], "2": [0, 0], "3": [0, 0], "4": [0, 0]}, None, "is not an agent"),
        ([0, 0], None, "must map each agent's name"),
        ({i: [0, 0] for i in "123"}, {"1": 2, "2": 0, "3": 0}, "outside its limits"),
    ],
)
def test_a_bad_state_or_action_is_refused(state, action, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.solve("academic", state, action)
