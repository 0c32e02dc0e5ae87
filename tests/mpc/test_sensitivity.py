import numpy as np
import pytest
from networks import random_network, random_state

import meshmpc
from meshmpc.storage.policy import parameters_for


def slope(scenario, state, action, agent, block, direction, step=1e-5, below=0.5):
    """Differences of the centralised Q: the mean of the slopes above and below, by this weight."""
    values = []
    for sign in (1, -1) if below == 0.5 else (1, -1, 0):
        parameters = parameters_for(scenario, None)
        parameters[agent][block] = np.asarray(parameters[agent][block] + sign * step * direction)
        policy = meshmpc.Policy.of(scenario, parameters)
        values.append(meshmpc.solve(scenario, state, action, policy=policy, centralised=True).value)
    return ((1 - below) * (values[0] - values[-1]) + below * (values[-1] - values[1])) / step


def check_every_block(scenario, state, action, agents):
    found, rng = meshmpc.solve(scenario, state, action, runtime="local"), np.random.default_rng(0)
    for agent in agents:
        for block, gradient in found.gradient[scenario.names[agent]].items():
            direction = rng.normal(size=gradient.shape)
            if block in ("Q", "R", "terminal"):
                direction = direction + direction.T
            expected = slope(scenario, state, action, agent, block, direction)
            assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-4, abs=1e-5), (
                block
            )


@pytest.mark.parametrize(("seed", "time"), [(0, "discrete"), (1, "continuous")])
def test_gradients_of_every_kind_equal_finite_differences(seed, time):
    data = random_network(seed, 3, general=True, horizon=4) | {"time": time, "dt": 0.3}
    scenario = meshmpc.load(data)
    action = {p.name: np.full(p.layout.inputs, 0.1) for p in scenario.problems}
    check_every_block(scenario, random_state(scenario, seed, size=0.8), action, range(3))


def test_violation_prices_and_set_point_shifts_have_their_gradients():
    data = meshmpc.load("academic").to_dict()
    data["learning"]["learn"] = ["violation", "setpoint_shift"]
    data["network"]["agent"]["cost"] |= {"terminal": 2, "move": 0.3}
    scenario, state = meshmpc.load(data), {"1": [-0.2, -0.3], "2": [0.5, 0.2], "3": [1.3, 0.1]}
    action = dict.fromkeys("123", 0.1)
    assert meshmpc.solve(scenario, state, action, runtime="local").gradient["1"]["violation"][0] > 0
    check_every_block(scenario, state, action, [0, 2])


def test_the_gradient_goes_through_the_matrix_exponential():
    data = meshmpc.load("power").to_dict()
    data["agents"]["2"]["learn"] = ["P21", "H", "droop", "Tt"]
    scenario = meshmpc.load(data)
    check_every_block(scenario, random_state(scenario, 0, 0.05), dict.fromkeys("1234", 0.02), [1])


@pytest.mark.parametrize("how", [{"backend": "daqp"}, {"backend": "osqp"}, None], ids=str)
@pytest.mark.parametrize(
    ("miss", "share"), [(0, 0.75), (1e-7, 0.75), (-1e-7, 0.75), (1e-3, 0), (-1e-3, 1)]
)
def test_on_the_kink_the_multiplier_is_three_quarters_of_the_price(how, miss, share):
    state, action = {i: [0.01, 0.05] for i in "123"}, dict.fromkeys("123", 0.0)
    action["2"] = (miss - 0.01 - 0.25 * 0.05) / 0.0312  # puts x(1) this far above its limit
    options = {"admm": meshmpc.AdmmSettings(**how)} if how else {"centralised": True}
    found = meshmpc.solve("academic", state, action, runtime="local", **options)
    assert found.multipliers["2"][1, 0] == -60 * share
    if miss == 0:
        across = slope(
            meshmpc.load("academic"), state, action, 1, "b", np.array([1.0, 0]), 1e-7, 0.75
        )
        assert found.gradient["2"]["b"][0] == pytest.approx(across, rel=1e-3)


def test_a_kink_in_a_coupled_limit_reaches_the_neighbours_gradient():
    free = {"model": {"A": 1, "B": 1}, "cost": {"Q": 1, "R": 1}}
    gap = {"state": -1, "neighbours": {"a": 1}, "lower": 1, "violation": 10}
    scenario = meshmpc.load(
        {"horizon": 3, "agents": {"a": free, "b": free | {"limits": {"coupled": [gap]}}}}
    )
    state, action = {"a": 0.5, "b": 0}, {"a": 0.25, "b": -0.25}
    found = meshmpc.solve(scenario, state, action, runtime="local")
    assert found.multipliers["b"][1, 1] == -7.5
    assert found.gradient["a"]["b"][0] == pytest.approx(
        slope(scenario, state, action, 0, "b", 1, 1e-6, 0.75), rel=1e-4
    )


@pytest.mark.parametrize("name", ["tanks", "column", "chargers", "rooms"])
def test_gradients_with_outputs_dead_times_moves_and_prices_equal_finite_differences(name):
    data = meshmpc.load(name).to_dict() | {"horizon": 8}
    first, agent = next(iter(data["agents"].items()))
    agent["learn"] = ["b", "f", "weights", "physical", "lower_shift", "input_coupling"]
    if name == "tanks":  # an operating point, and a dead time that splits a step
        agent["parameters"], agent["learn"] = {"k": 0.08}, [*agent["learn"], "A", "delayed"]
        agent["model"] |= {"B": ["k", 0], "dead_time": 7}
    if name == "column":
        agent["parameters"], agent["learn"] = {"K": 12.8, "T": 16.7}, ["f", "weights"]
        agent["model"]["responses"][0] |= {"gain": "K", "time_constants": ["T"], "dead_time": 1.4}
        agent["learn"].append("physical")
    if name == "chargers":
        agent["limits"]["state"]["lower"] = {"steps": {0: 0, 6: 14}}
    scenario = meshmpc.load(data)
    state = {
        part.name: np.zeros(1) if part.hidden else truth.initial - 2.5 * (part.name == first)
        for part, truth in zip(scenario.world.parts, scenario.world.truths, strict=True)
    }
    check_every_block(scenario, state, dict.fromkeys(scenario.names, 0.05), [0])


@pytest.mark.parametrize("centralised", [False, True])
def test_a_parameter_has_its_gradient_in_any_weight_limit_or_meter(centralised):
    values = {"k": 0.8, "w": 2, "aim": 1.5, "fee": 0.3, "top": 0.7, "fine": 0.4, "cop": 1.3, "p": 2}
    agent = {
        "inputs": ["heat"],
        "parameters": values,
        "learn": ["physical"],
        "model": {"equations": {"air": "k * air + heat"}},
        "meters": {"grid": {"of": "heat / cop + 0.1 * k * air", "buy": "2 * fee", "sell": "fee"}},
        "cost": {
            "Q": "w / 4",
            "R": "w",
            "move": "w^2",
            "terminal": "w",
            "setpoint": {"state": "aim"},
            "violation": "fine",
            "formulas": [
                {"square": "cop * air - aim", "weight": "w"},
                {"absolute": "air - 2 * aim", "weight": "fine"},
                {"linear": "k * heat", "weight": "-fee"},
            ],
        },
        "limits": {
            "state": {"upper": "top"},
            "formulas": [{"of": "k * air", "upper": "1.1 * top", "hard": True}],
        },
    }
    agent["meters"]["grid"]["peak"] = {"price": "p / 10"}
    meters = {"both": {"of": ["a.grid", "b.grid"], "peak": {"price": 1, "every": 3}}}
    data = {"horizon": 5, "discount": 0.9, "agents": {"a": agent, "b": agent}, "meters": meters}
    scenario, state, action = meshmpc.load(data), {"a": 0.1, "b": -0.2}, {"a": 0.3, "b": 0.4}
    found = meshmpc.solve(scenario, state, action, runtime="local", centralised=centralised)
    for index, gradients in enumerate(found.gradient.values()):
        expected = {
            name: slope(scenario, state, action, index, name, 1, 1e-4) for name in gradients
        }
        assert {name: float(each) for name, each in gradients.items()} == pytest.approx(
            expected, 1e-3
        )
        assert min(map(abs, expected.values())) > 1e-3 and len(expected) == len(values)
