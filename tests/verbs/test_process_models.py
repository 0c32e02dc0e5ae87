"""Dead time, responses, moves, prices, values that vary and shared limits."""

import copy

import control
import numpy as np
import plants
import pytest
from plants import episode
from scipy.optimize import linprog

import meshmpc
from meshmpc.mpc.rows.inputs import SharedLimits
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator

CONTINUOUS = {"horizon": 12, "time": "continuous", "dt": 1}
MOVES = {"output": 1, "move": 1}


def lone(responses, **sections):
    model = {"responses": [{"output": "y", "input": "u"} | each for each in responses]}
    agent = {"inputs": ["u"], "outputs": ["y"], "model": model, "cost": MOVES}
    return CONTINUOUS | {"agents": {"a": agent | sections}}


def column():
    return copy.deepcopy(meshmpc.load("column").to_dict())


def simulated(data, inputs):
    world = meshmpc.load(data).world
    plant, found = Simulator(world, DrawnNoise(world, 0, EVALUATION)), []
    for each in inputs:
        found.append(plant.measure()[0])
        plant.apply(np.atleast_1d(each))
    return np.array(found)


@pytest.mark.parametrize("dead_time", [0, 0.3, 2, 3.6])
@pytest.mark.parametrize(
    ("response", "exact"),
    [
        ({"gain": 2, "time_constants": 4}, lambda t: 2 * (1 - np.exp(-t / 4))),
        ({"gain": 2, "time_constants": [3, 3]}, lambda t: 2 - 2 * (1 + t / 3) * np.exp(-t / 3)),
        (
            {"gain": 2, "time_constants": 4, "integrating": True},
            lambda t: 2 * (t - 4 + 4 * np.exp(-t / 4)),
        ),
        ({"numerator": [3], "denominator": [2, 0, 2]}, lambda t: 1.5 * (1 - np.cos(t))),
        ({"numerator": [-2, 1], "denominator": [1, 2, 1]}, lambda t: 1 - (1 + 3 * t) * np.exp(-t)),
    ],
)
def test_the_simulator_and_the_model_give_the_step_response(response, exact, dead_time):
    data = lone([response | {"dead_time": dead_time}]) | {"control_horizon": 1}
    expected = exact(np.maximum(0, np.arange(13) - dead_time))
    np.testing.assert_allclose(simulated(data, np.ones(13))[:, 0], expected, atol=1e-9)
    found = meshmpc.solve(data, {"a": 0}, {"a": 1}, runtime="local")
    np.testing.assert_allclose(found.outputs["a"][:, 0], expected, atol=1e-7)
    assert found.states["a"].size == 0


def test_the_column_costs_what_a_centralised_controller_does():
    data, steady = column(), np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], [1, 0])
    for agent, wanted, rest in zip(data["agents"].values(), (1, 0), steady, strict=True):
        agent["cost"] = {"output": 1, "R": 1, "setpoint": {"output": wanted, "input": rest}}
    assert episode(data, steps=100).costs == pytest.approx([3.9652], rel=1e-3)


@pytest.mark.parametrize("factors", [[1.15] * 4, [0.85] * 4, [1.15, 0.85, 0.85, 1.15]], ids=str)
def test_the_column_settles_after_an_unmeasured_feed_step_with_wrong_gains(factors):
    data, factors = column(), iter(factors)
    for agent in data["agents"].values():
        wrong = [
            each | {"gain": each["gain"] * next(factors)} for each in agent["model"]["responses"]
        ]
        agent["plant"]["responses"] += wrong
    errors = np.abs(episode(data).outputs[0] - [1, 0])
    assert errors[100:].max() > 0.05
    assert errors[-10:].max() < 0.01


def test_a_long_dead_time_adds_no_state_and_a_short_horizon_draws_a_warning():
    data = lone(
        [{"gain": 1, "time_constants": 5, "dead_time": 150.5}],
        cost=MOVES | {"setpoint": {"output": 1}},
    )
    assert "dead time of 151 steps" in meshmpc.check(data).warnings[0]
    data |= {"horizon": 200, "control_horizon": 20}
    assert meshmpc.load(data).problems[0].layout.size < 10
    outputs = episode(data, steps=220).outputs[0][:, 0]
    assert (outputs[150], outputs[-1]) == pytest.approx((0, 1), abs=1e-3)


def test_moves_prices_and_varying_values_cost_what_the_manual_says():
    cost = {"output": [[2, 1], [1, 3]], "move": 4, "R": 0.5, "price": {"series": [1, -2, 3]}}
    cost |= {"setpoint": {"output": {"steps": {0: [0, 1], 2: [1, 1]}}}, "violation": 7}
    limits = {"output": {"upper": {"steps": {0: ["inf", 9], 2: [-1, 9]}}}, "initial_input": 0.3}
    model = {"A": [[0.9, 0.1], [0, 0.5]], "B": [0.2, 1], "C": [[1, 0], [1, 1]], "D": [0, 0.5]}
    data = {"horizon": 3, "agents": {"a": {"model": model, "cost": cost, "limits": limits}}}
    found = meshmpc.solve(data, {"a": [1, 2]}, runtime="local")
    x, u = found.states["a"], np.append(0.3, found.inputs["a"])
    y = x @ np.transpose(model["C"]) + np.outer(u, model["D"])
    errors = y[:3] - [[0, 1], [0, 1], [1, 1]]
    value = np.vdot(errors @ cost["output"], errors) + 4 * np.sum(np.diff(u) ** 2)
    value += 0.5 * u[1:] @ u[1:] + u[1:] @ [1, -2, 3] + 7 * np.maximum(0, y[2:, 0] + 1).sum()
    np.testing.assert_allclose(found.outputs["a"], y, atol=1e-9)
    assert found.value == pytest.approx(value)
    assert found.value == pytest.approx(meshmpc.solve(data, {"a": [1, 2]}, centralised=True).value)


@pytest.mark.parametrize("forecast", [True, False])
def test_a_set_point_is_seen_ahead_or_not(forecast):
    wanted = {"output": {"steps": {0: 0, 5: 1}, "forecast": forecast}}
    inputs = episode(
        lone([{"gain": 1, "time_constants": 3}], cost=MOVES | {"setpoint": wanted}), steps=7
    ).inputs[0]
    assert (np.abs(inputs[:5]).max() > 0.1) == forecast
    assert inputs[5] > 0.1


@pytest.mark.parametrize("seed", range(2))
def test_ten_cars_pay_what_a_linear_programme_does_and_never_pass_the_limit(seed):
    data = plants.cars(seed, hard=True)
    cars, found = [*data["agents"].values()], episode(data)
    charge = np.kron(np.diag([-car["model"]["B"] for car in cars]), np.ones(24))
    needs = [car["plant"]["initial"] - car["limits"]["state"]["lower"]["steps"][24] for car in cars]
    best = linprog(
        np.tile(cars[0]["cost"]["price"]["series"][:24], 10),
        np.vstack([charge, np.tile(np.eye(24), 10)]),
        [*needs, *[8] * 24],
        bounds=[(0, car["limits"]["input"]["upper"]) for car in cars for _ in range(24)],
    )
    assert found.costs == pytest.approx([best.fun], rel=0.02)
    assert 7.9 < found.inputs[0].sum(axis=1).max() <= 8


@pytest.mark.parametrize("forecast", [True, False])
def test_hard_limits_that_vary_are_planned_for_and_kept(forecast):
    data = copy.deepcopy(meshmpc.load("chargers").to_dict())
    data["shared_limits"][0]["upper"] = {"steps": {0: 8, 12: 5, 15: 8}, "forecast": forecast}
    data["agents"]["second"]["limits"]["input"]["upper"] = {"steps": {0: 3.7, 8: 0, 16: 3.7}}
    found = episode(data)
    assert found.inputs[0][12:15].sum(axis=1) == pytest.approx(5, abs=0.02)
    assert found.inputs[0][12:15].sum(axis=1).max() <= 5
    assert not found.inputs[0][8:16, 1].any()
    np.testing.assert_allclose(found.states[0][-1], 12, atol=0.01)


def test_the_controller_keeps_a_shared_limit_after_two_iterations():
    data = meshmpc.load("chargers").to_dict() | {"deployment": {"iterations": 2}}
    with meshmpc.Controller(data) as controller:
        totals = [sum(controller.act(dict.fromkeys(data["agents"], 0)).values()) for _ in range(24)]
    assert 7.9 < max(totals) <= 8


@pytest.mark.parametrize("seed", range(20))
def test_any_inputs_are_brought_within_any_shared_limits(seed):
    rng = np.random.default_rng(seed)
    rows, safe = rng.normal(size=(3, 5)) * (rng.random((3, 5)) < 0.6), rng.normal(size=5)
    limits = SharedLimits(rows, rows @ safe - rng.random(3), rows @ safe + rng.random(3))
    wanted = safe + 3 * rng.normal(size=5)
    kept = limits.keep(wanted, safe)
    assert ((limits.lower <= rows @ kept) & (rows @ kept <= limits.upper)).all()
    assert (np.abs(kept - safe) <= np.abs(wanted - safe) + 1e-12).all()
    np.testing.assert_array_equal(limits.keep(kept, safe), kept)


def test_equations_are_integrated_with_their_dead_time():
    plant = {
        "equations": ["-k * x * abs(x) + u"],
        "parameters": {"k": 2},
        "initial": 1,
        "dead_time": 2.5,
    }
    agent = {
        "states": ["x"],
        "inputs": ["u"],
        "model": {"A": -1, "B": 1},
        "cost": MOVES,
        "plant": plant,
    }
    found = simulated(CONTINUOUS | {"agents": {"a": agent}}, [2.0] * 5)[:, 0]
    late = np.tanh(2 * np.array([0.5, 1.5]) + np.arctanh(1 / 6))
    np.testing.assert_allclose(found, [1, 1 / 3, 1 / 5, *late], rtol=1e-6)


def test_noises_have_the_sizes_that_were_asked_for():
    plant = {"noise": {"std": 0.3}, "sensor_noise": 0.4}
    data = {
        "horizon": 1,
        "agents": {"a": {"model": {"A": 0, "B": 1}, "cost": MOVES, "plant": plant}},
    }
    assert simulated(data, np.zeros(2000)).std() == pytest.approx(0.5, rel=0.05)


def test_transfer_functions_give_what_responses_do():
    def lag(gain, time):
        return control.tf([gain], [time, 1])

    data, valve = (
        column(),
        {"input": {"lower": -0.5, "upper": 0.5}, "rate": {"lower": -0.1, "upper": 0.1}},
    )
    top = meshmpc.agent(
        lag(12.8, 16.7),
        dead_time=1,
        input_coupling={"bottom": (lag(-18.9, 21), 3)},
        cost=MOVES | {"setpoint": {"output": 1}},
        limits=valve,
    )
    bottom = meshmpc.agent(
        lag(-19.4, 14.4),
        dead_time=3,
        input_coupling={"top": (lag(6.6, 10.9), 7)},
        cost=MOVES,
        limits=valve,
    )
    scenario = meshmpc.network({"top": top, "bottom": bottom}, horizon=30, dt=1)
    found, expected = (episode(each, "training", 20).inputs[0] for each in (scenario, data))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_c_is_used_where_outputs_are_spoken_of_and_else_draws_a_warning():
    system = control.ss([[0.9, 0.2], [0, 0.8]], [[0], [1]], [[1, 0]], 0, dt=1)
    with pytest.warns(UserWarning, match="C and D are not used"):
        assert "C" not in meshmpc.agent(system, cost={"Q": 1, "R": 1})["model"]
    with pytest.warns(UserWarning, match="C and D are not used"):
        meshmpc.cut(
            system, {"a": {"states": [0, 1], "inputs": [0], "cost": {"Q": 1, "R": 1}}}, horizon=2
        )
    cost = MOVES | {"setpoint": {"output": 1}}
    whole = meshmpc.network({"a": meshmpc.agent(system, cost=cost)}, horizon=20)
    part = {"states": [0, 1], "inputs": [0], "outputs": [0], "cost": cost}
    for scenario in (whole, meshmpc.cut(system, {"a": part}, horizon=20)):
        assert episode(scenario, steps=40).outputs[0][-1] == pytest.approx([1], abs=1e-4)


LAG = {"gain": 1, "time_constants": 2}


def matrices(model=(), **sections):
    agent = {"model": {"A": [[1, 0], [0, 0.5]], "B": [1, 1]} | dict(model), "cost": MOVES}
    return {"horizon": 3, "agents": {"a": agent | sections}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (matrices({"C": [[0, 1]]}), r"agents\.a\.model\.C: the model is not detectable.* x1"),
        (matrices({"C": [[0, 1, 2]]}), r"model\.C: has 3 columns, but A gives a 2 states"),
        (matrices({"D": 1}), r"model\.D: needs C"),
        (matrices({"dead_time": -1}), r"model\.dead_time: must not be negative"),
        (matrices({"dead_time": 1e9}), r"model\.dead_time: is past the limit"),
        (matrices({"C": [[1, 0]]}, outputs=["p", "q"]), r"outputs: has 2 names"),
        (matrices(estimator={"sensor_noise": 0}), r"estimator\.sensor_noise: .* must be positive"),
        (matrices(plant={"sensor_noise": -1}), r"plant\.sensor_noise: .* must not be negative"),
        (matrices(cost={"output": 1}), r"cost\.R: is missing.*`move` or `price`"),
        (
            matrices(cost={"price": 1}),
            r"cost: u1 needs a weight in R or `move`, or else a price and",
        ),
        (matrices(cost={"move": 1, "setpoint": {"output": 1}}), r"cost\.output: is missing"),
        (
            matrices(cost=MOVES | {"price": {"steps": {3: 1}}}),
            r"cost\.price: needs a value from step 0",
        ),
        (
            matrices(cost=MOVES | {"price": {"stepz": {0: 1}}}),
            r"cost\.price\.stepz: is not a known key",
        ),
        (
            matrices(limits={"rate": {"upper": {"steps": {0: 1}}}}),
            r"rate\.upper: cannot vary in time",
        ),
        (
            matrices(limits={"output": {"lower": {"steps": {0: 0, 7: 3}}, "upper": 2}}),
            r"limits\.output, at step 7: the lower limit of x1, 3, is above",
        ),
        (matrices(plant={"equations": ["x1"]}), r"plant\.equations: has 1, but A gives a 2 states"),
        (matrices(plant={"equations": ["x1", "x3"]}), r"equations\[1\]: 'x3' is no signal"),
        (matrices(plant={"equations": ["x1", "b.x1"]}), r"equations\[1\]: there is no agent 'b'"),
        (matrices(plant={"equations": ["x1", "open(x1)"]}), r"equations\[1\]: .* is not allowed"),
        (matrices(plant={"equations": ["x1", "x2"], "b": 1}), r"plant\.b: has no effect"),
        (matrices() | {"control_horizon": 4}, "control_horizon: is longer than the horizon"),
        (
            matrices() | {"shared_limits": [{"inputs": {"a": 1}, "lower": 1}]},
            r"\[0\]: the safe inputs put",
        ),
        (
            matrices() | {"shared_limits": [{"inputs": {"z": 1}, "upper": 1}]},
            r"inputs\.z: there is no agent",
        ),
        (lone([LAG | {"output": "z"}]), r"responses\[0\]\.output: a has no output 'z'"),
        (lone([LAG | {"input": "b.u"}]), r"responses\[0\]\.input: 'b\.u' is no input"),
        (lone([LAG | {"dead_time": -2}]), r"responses\[0\]\.dead_time: must not be negative"),
        (
            lone([LAG | {"time_constants": [0]}]),
            r"responses\[0\]\.time_constants: must be positive",
        ),
        (lone([LAG, LAG]), r"responses\[1\]: is the second response"),
        (lone([{"time_constants": 1}]), r"responses\[0\]: needs a `gain`"),
        (lone([LAG], cost={"Q": 1, "R": 1}), r"cost\.Q: does not go with a model of `responses`"),
        (lone([LAG]) | {"time": "discrete"}, "responses: are in continuous time"),
    ],
    ids=lambda each: each[:40] if isinstance(each, str) else "",
)
def test_a_mistake_is_refused_with_its_place(data, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.load(data)


def test_equations_that_lose_their_value_stop_the_run_with_their_place():
    data = matrices(plant={"equations": ["x1 - 1", "sqrt(x1)"], "initial": [1.5, 0]})
    with pytest.raises(meshmpc.RunError, match=r"plant\.equations: 'sqrt\(x1\)'.* x1 = -0\.5"):
        episode(data)


def test_a_misspelt_neighbour_is_pointed_to_that_neighbours_input():
    data = meshmpc.load("column").to_dict()
    data["agents"]["top"]["model"]["responses"][1]["input"] = "botom.steam"
    with pytest.raises(meshmpc.InputError, match=r"did you mean 'bottom\.steam'"):
        meshmpc.load(data)
