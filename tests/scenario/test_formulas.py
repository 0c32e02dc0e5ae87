"""A formula gives the same problem as the matrices that it stands for, or a clear refusal."""

import copy

import numpy as np
import pytest
import yaml

import meshmpc
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.stages import Stages
from meshmpc.scenario.equivalence import are_equivalent

IN_MATRICES = """
horizon: 6
time: continuous
dt: 0.5
agents:
  a:
    states: [level, flow]
    inputs: [pump]
    outputs: [seen]
    disturbances: [rain]
    parameters: {k: 0.3}
    model:
      A: [[-k, 1 / k], [0, -0.5]]
      B: [0, 2 * k]
      E: [1, 0]
      b: [0.1, 0]
      C: [[2, 0]]
      D: 0.5
      dead_time: 0.7
      coupling: {b: [0.2, 0]}
      input_coupling: {b: [0, -1]}
    schedule: {steps: {0: 0.2}}
    cost:
      R: 1
      terms: [{weight: 3, state: [0, 1], neighbours: {b: -1}, target: 2}]
    limits:
      input: {lower: -1, upper: 1}
      coupled: [{input: 1, neighbour_inputs: {b: 1}, upper: 0.5, violation: 9}]
    plant: {parameters: {k: 0.4}, initial: [1, 0]}
  b: {states: [tank], inputs: [valve], model: {A: -1, B: 1}, cost: {Q: 1, R: 1, price: 0.2}}
"""


def in_formulas():
    data = yaml.safe_load(IN_MATRICES)
    a, b = data["agents"].values()
    a["model"] = {
        "equations": {
            "flow": "2 * k * pump - flow / 2 - b.valve",
            "level": "flow / k - k * level + rain + 0.1 + 0.2 * b.tank",
        },
        "outputs": ["2 * level + pump / 2"],
        "dead_time": 0.7,
    }
    a["cost"] = {"R": 1, "formulas": [{"square": "flow - b.tank - 2", "weight": 3}]}
    a["limits"]["formulas"] = [{"of": "pump + b.valve", "upper": 0.5, "violation": 9}]
    del a["limits"]["coupled"]
    b["model"] = {"equations": "valve - tank"}
    b["cost"] = {"Q": 1, "R": 1, "formulas": [{"linear": "valve", "weight": 0.2}]}
    return data


def episode(data):
    data = data | {"simulation": {"episode_steps": 8}}
    return meshmpc.evaluate(data, episodes=1, runtime="local")


def test_formulas_compile_to_the_matrices_and_run_alike():
    both = yaml.safe_load(IN_MATRICES), in_formulas()
    for pair in zip(*(meshmpc.load(each).problems for each in both), strict=True):
        matrices, formulas = (Stages(each, initial_parameters(each)) for each in pair)
        np.testing.assert_allclose(formulas.transition, matrices.transition, atol=1e-14)
        np.testing.assert_allclose(formulas.weights, matrices.weights, atol=1e-14)
        np.testing.assert_allclose(formulas.problem.outputs, matrices.problem.outputs, atol=1e-14)
    matrices, formulas = map(episode, both)
    np.testing.assert_allclose(formulas.inputs, matrices.inputs, atol=1e-5)
    assert formulas.costs == pytest.approx(matrices.costs, rel=1e-5)


def test_a_scenario_in_formulas_is_stored_as_it_was_written():
    scenario = meshmpc.load(in_formulas())
    assert meshmpc.load(yaml.safe_load(scenario.to_yaml())).to_dict() == scenario.to_dict()


def test_an_operating_point_gives_defaults_and_does_not_shift_formulas():
    model = {"equations": {"x": "0.5 * x + u + 1"}, "operating_point": {"state": 6, "input": 2}}
    agent = {"inputs": ["u"], "model": model, "cost": {"Q": 1, "R": 1}}
    found = episode({"horizon": 3, "agents": {"a": agent}})
    np.testing.assert_allclose(found.states[0], 6)
    np.testing.assert_allclose(found.inputs[0], 2)


def test_any_name_can_be_written():
    agent = {
        "inputs": ["import", "hot water"],
        "model": {"equations": {"θ": "θ + 2*import - 1e-1*`hot water` + 3 * 2.x + `b-1`.x"}},
        "cost": {"Q": 1, "R": 1},
    }
    other = {"states": ["x"], "model": {"A": 1}, "cost": {"Q": 1}}
    (problem, *_) = meshmpc.load(
        {"horizon": 2, "agents": {"a": agent, 2: other, "b-1": other}}
    ).problems
    assert problem.model.numbers.tolist() == [[1, 3, 1, 2, -0.1, 0]]


def test_like_agents_sum_over_their_neighbours():
    agent = {
        "inputs": ["heat"],
        "model": {"equations": {"air": "air + heat + 0.1 * sum(neighbour.air - air)"}},
        "cost": {"R": 1, "formulas": [{"square": "air - neighbour.air"}]},
    }
    scenario = meshmpc.load(
        {"horizon": 2, "network": {"shape": "chain", "size": 3, "agent": agent}}
    )
    end, middle, _ = scenario.problems
    np.testing.assert_allclose(end.model.numbers, [[0.9, 0.1, 1, 0]])
    np.testing.assert_allclose(middle.model.numbers, [[0.8, 0.1, 0.1, 1, 0]])
    assert middle.cost.errors[2:].tolist() == [[1, -1, 0, 0, 0], [1, 0, -1, 0, 0]]
    agent["model"]["equations"] = {"air": "neighbour.air + heat"}
    with pytest.raises(meshmpc.InputError, match=r"has 2; put that part in sum\(...\)"):
        meshmpc.load({"horizon": 2, "network": {"shape": "chain", "size": 3, "agent": agent}})


HOUSE = {
    "inputs": ["charge"],
    "disturbances": ["load"],
    "parameters": {"eta": 0.9},
    "model": {"equations": {"energy": "energy + eta * charge"}},
    "meters": {"grid": {"of": "load + charge", "buy": 0.3}},
    "limits": {"input": {"lower": -1, "upper": 1}},
}


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            "a.model.equations.energy",
            "enrgy",
            "equations.energy: 'enrgy' is no signal or parameter; did you mean 'energy'?",
        ),
        ("a.model.equations.energy", "energy + c.energy", "there is no agent 'c'"),
        ("a.model.equations.energy", "b.enrgy", "did you mean 'b.energy'?"),
        ("a.model.equations.energy", "a.energy", "not its own neighbour; write energy"),
        ("a.model.equations.energy", "b.load", "one of b's disturbances, which cannot stand here"),
        ("a.model.equations.energy", "energy +", "neither a number nor arithmetic"),
        ("a.model.equations.energy", "energy / (eta - 0.9)", "no finite real value"),
        ("a.model.equations.energy", "energy / 0", "division by zero"),
        ("a.model.equations.energy", "__import__('os').getpid()", "is not allowed"),
        ("a.model.equations.energy", "[energy]", "is not allowed"),
        ("a.model.equations.energy", "energy" + " + 0" * 100, "at most 400 characters"),
        ("a.model.equations.energy", ["energy"], "must be a formula"),
        ("a.model.A", 1, "has both `equations` and `A`"),
        ("a.states", ["energy", "heat"], "equations.heat: is missing"),
        ("a.states", ["level"], "equations.energy: is none of its states"),
        ("a.parameters.load", 1, "'load' is both a signal and a parameter"),
        ("a.model.outputs", {"seen": "energy + load"}, "outputs.seen: 'load' is one of a's dist"),
        ("a.cost.formulas", [{"square": "eta"}], "formulas[0].square: 'eta' names no signal"),
        ("a.cost.formulas", [{"square": "energy", "linear": "energy"}], "exactly one of"),
        ("a.cost.formulas", [{"absolute": "energy", "weight": "-eta"}], "must not be negative"),
        ("a.limits.formulas", [{"of": "energy", "upper": 1}], "needs a `violation`"),
        ("a.limits.formulas", [{"of": "energy", "hard": True}], "needs a `lower` or an `upper`"),
        ("a.limits.state", {"upper": 1}, "need a price, or `hard: true`"),
        ("a.meters.grid.of", "grid + load", "grid.of: includes itself: grid has grid"),
        ("a.meters.grid.of", "b.grid", "add it up in a meter at the top level"),
        ("a.meters.grid.of", "load", "charge needs a weight in R or `move`, or else a price"),
        ("a.meters.load", {"of": "charge"}, "meters.load: is the name of a signal"),
        ("a.meters.grid.per", "hour", "grid.per: needs `dt`"),
        (
            "a.meters.grid.peak",
            {"price": 1, "every": "month"},
            "goes by the clock, so it needs `dt`",
        ),
        ("a.meters.grid.peak", {"price": -1}, "peak.price: must not be negative"),
        ("all.of", ["a.grid", "b.grd"], "meters.all.of[1]: b has no signal or meter 'grd'"),
        ("all.of", ["grid"], "'grid' is no meter of the network, and no AGENT.SIGNAL"),
        ("all.of", ["a.grid", "outer"], "includes itself"),
        ("all.of", "a.grid * b.grid", "is not affine"),
        ("all.lower", 9, "the lower limit of all, 9, is above its upper, 5"),
    ],
)
def test_an_error_names_the_place_and_the_remedy(path, value, message):
    agents = {name: copy.deepcopy(HOUSE) for name in "ab"}
    meters = {"all": {"of": ["a.grid", "b.grid"], "upper": 5}, "outer": {"of": "all"}}
    *keys, last = path.split(".")
    section = agents | meters
    for key in keys:
        section = section.setdefault(key, {})
    section[last] = value
    with pytest.raises(meshmpc.InputError) as error:
        meshmpc.load({"horizon": 4, "agents": agents, "meters": meters})
    assert message in str(error.value)
    assert ("agents.a" if path.startswith("a.") else "meters.") in str(error.value)


def test_a_run_resumes_under_its_model_rewritten_but_not_under_another():
    matrices = meshmpc.load(yaml.safe_load(IN_MATRICES)).to_dict()
    for level, same in (("-k * level", True), ("-0.3 * level", False), ("k * level", False)):
        data = yaml.safe_load(IN_MATRICES)
        model = data["agents"]["a"]["model"] = in_formulas()["agents"]["a"]["model"]
        model["equations"]["level"] = model["equations"]["level"].replace(
            "- k * level", f"+ {level}"
        )
        assert are_equivalent(meshmpc.load(data).to_dict(), matrices) == same
