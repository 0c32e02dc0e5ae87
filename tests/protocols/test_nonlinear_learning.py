"""Learning with a nonlinear model, against the true parameters and against plain numpy."""

import asyncio
from functools import partial

import numpy as np
import pytest
from in_memory import Network, run
from misjudged import FRICTION, GRAVITY, RATE, pendulum, pendulum_log, reactors
from online import learned_online
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc.parameters import ParameterSpace, initial_parameters
from meshmpc.mpc.sensitivity import KINK_SHARE
from meshmpc.mpc.stages import transition
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.consensus import TreeSum
from meshmpc.protocols.learning.charge import ChargeModel
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.margins import curved_errors, margins
from meshmpc.protocols.learning.nonlinear import NonlinearIdentifier
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.learning.rollout import Rollout
from meshmpc.protocols.learning.screening import VOID, Screen
from meshmpc.protocols.learning.terminal import cost_to_go
from meshmpc.protocols.spec import AgentSpec

train = partial(meshmpc.train, runtime="local")


def problem_of(scenario):
    return meshmpc.load(scenario).problems[0]


def stages_of(problem, states, inputs):
    stages = np.zeros((len(states), problem.layout.size))
    stages[:, problem.layout.x], stages[:, problem.layout.u], stages[:, -1] = states, inputs, 1
    return stages


def identifier_of(problem):
    return NonlinearIdentifier(ParameterSpace(problem), initial_parameters(problem))


def feed(identifier, problem, states, inputs, readings):
    """Block by block, with a fit whenever one is due. Returns the last model."""
    rows = np.hstack([stages_of(problem, states[:-1], inputs[:-1]), states[1:]])
    both = np.stack([readings[:-1], readings[1:]], axis=1)
    for first in range(0, len(rows), 50):
        block = slice(first, first + 50)
        identifier.add(Sample(rows[block], both[block], 0 * inputs[block]))
        found = identifier.refit()
    return found


def reactor_run(rates, noise, size=0.8):
    random, left, rows = np.random.default_rng(0), 0.6, []
    heats = np.repeat(random.uniform(-size, size, len(rates) // 10), 10)
    for heat, rate in zip(heats, rates, strict=True):
        rows.append([left + random.normal(0, noise), heat])
        left += 0.1 * (1 - left - rate * np.exp(2 * heat) * left)
    return np.hsplit(np.array(rows), 2)


def test_heavy_sensor_noise_does_not_bias_an_agent_without_a_filter():
    problem = problem_of(reactors(1.5 * RATE, 1, filtered=False))
    read, heat = reactor_run([RATE] * 900, noise=0.05)
    found = feed(identifier_of(problem), problem, read, heat, read)
    assert found["physical.k"] == pytest.approx(RATE, rel=0.05)


def test_a_hidden_speed_is_no_bar_to_an_unstable_pendulums_parameters():
    problem, (seen, torque) = problem_of(pendulum(7, 1.2)), np.hsplit(pendulum_log(0).to_numpy(), 2)
    found = feed(identifier_of(problem), problem, np.hstack([seen, 0 * seen]), torque, seen)
    assert found["physical.g"] == pytest.approx(GRAVITY, rel=0.03)
    assert found["physical.friction"] == pytest.approx(FRICTION, rel=0.15)


def test_a_change_of_the_plant_is_noticed_and_followed():
    problem = problem_of(reactors(RATE, 1, filtered=False))
    read, heat = reactor_run([RATE] * 300 + [2 * RATE] * 100, noise=0.001)
    identifier = identifier_of(problem)
    feed(identifier, problem, read[:301], heat[:301], read[:301])
    assert not identifier.has_changed(100)
    feed(identifier, problem, read[300:], heat[300:], read[300:])
    assert identifier.has_changed(100)
    assert identifier.refit()["physical.k"] == pytest.approx(2 * RATE, rel=0.03)


def test_a_parameter_stays_within_its_bounds():
    scenario = reactors(1.0, 1, filtered=False)
    scenario["agents"]["r1"]["bounds"] = {"k": {"lower": 0.9}}
    problem, (read, heat) = problem_of(scenario), reactor_run([RATE] * 100, noise=0.001)
    found = feed(identifier_of(problem), problem, read, heat, read)
    assert found["physical.k"] == pytest.approx(0.9, abs=1e-3)


def test_a_listed_block_is_added_to_the_formulas():
    """The model has a leak of 0.02 a step, which the plant has not."""
    scenario = reactors(RATE, 1, filtered=False)
    scenario["agents"]["r1"]["model"]["equations"][0] += " - 0.02 * left"
    scenario["agents"]["r1"]["learn"] = ["A", "B"]
    problem, (read, heat) = problem_of(scenario), reactor_run([RATE] * 200, noise=0.001)
    found = feed(identifier_of(problem), problem, read, heat, read)
    added = [(found[name] - initial_parameters(problem)[name]).item() for name in ("A", "B")]
    assert added == pytest.approx([0.02, 0], abs=1e-3)


def test_screening_expects_what_the_formulas_do():
    """At this heat the reactor is at rest, where the tangent would have it move."""
    problem, heat = problem_of(reactors(RATE, 1, filtered=False)), 1.2
    read = (
        np.full((31, 1), 1 / (1 + RATE * np.exp(2 * heat))) + 1e-4 * np.cos(np.arange(31))[:, None]
    )
    read[21] += 0.01
    steps = stages_of(problem, read[:-1], heat), np.stack([read[:-1], read[1:]], axis=1)
    model = transition(problem, initial_parameters(problem))
    flaws = Screen(problem).flaws(model, *steps, np.zeros(30, bool), problem.remainders)
    assert np.flatnonzero(flaws[:, VOID]).tolist() == [20, 21]


def test_the_margin_of_a_nonlinear_limit_is_in_its_own_unit_where_the_plant_is():
    scenario = reactors(RATE, 1, filtered=False)
    limit = {"of": "log(left)", "upper": -2, "violation": 10}
    scenario["agents"]["r1"]["limits"]["formulas"] = [limit]
    problem, misses = problem_of(scenario), np.full((20, 1), 0.01)
    rows = np.hstack([stages_of(problem, 10 * misses, 0), 10 * misses])
    curved = curved_errors(problem, initial_parameters(problem), rows, misses)
    found = margins(problem, misses, np.zeros((2, len(problem.soft))), curved)
    assert found[1, -1] == pytest.approx(np.log(0.1 / 0.09))


def test_the_cost_to_go_is_that_of_where_the_plant_is():
    problem = problem_of(pendulum(GRAVITY, FRICTION))
    found = cost_to_go(problem, initial_parameters(problem), stages_of(problem, [[np.pi, 0]], 0))
    A = np.eye(2) + 0.05 * np.array([[0, 1], [GRAVITY, -FRICTION]])
    exact = solve_discrete_are(A, [[0], [0.05]], np.diag([10, 0.1]), 0.001)
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_a_rehearsal_on_the_identified_model_costs_what_the_plant_charges():
    data = reactors(2 * RATE, 1, filtered=False, steps=19)
    agent = data["agents"]["r1"]
    agent["plant"]["sensor_noise"] = 0
    agent["cost"] |= {"setpoint": {"state": 0.3}, "formulas": [{"square": "log(left)"}]}
    read, heat = reactor_run([RATE] * 20, noise=0)
    agent["limits"]["initial_input"] = float(heat[0, 0])
    scenario = meshmpc.load(data)
    (problem,), (place,) = scenario.problems, scenario.places
    scenes = np.hstack([stages_of(problem, read[:-1], heat[:-1]), read[1:]])
    start = initial_parameters(problem)

    async def rehearsed():
        links = Network(scenario.places, lambda *_: [1e-4]).wirings[0].neighbours
        spec = AgentSpec(problem, place, start, scenario.file.solver)
        agent = LearningAgent(spec, links, TreeSum(links, place), online=False)
        model = start | {"physical.k": np.array(RATE)}
        return await Rollout(agent, scenes, model, ChargeModel(problem)).cost(start)

    paid = meshmpc.evaluate(scenario, episodes=1, runtime="local").costs[0]
    assert run(rehearsed()) == pytest.approx(paid, rel=0.02)  # Its plans do not fully settle.


def test_the_gradient_of_q_on_a_nonlinear_limit_lies_between_its_two_slopes():
    """The action puts the next state exactly on the limit, so Q has a kink in the constant b."""

    def solved(constant):
        agent = {
            "inputs": ["u"],
            "model": {"equations": {"x": f"0.5 * x + u + {constant}"}},
            "cost": {"Q": 1, "R": 1},
            "limits": {"formulas": [{"of": "exp(x)", "upper": float(np.exp(2)), "violation": 1}]},
        }
        scenario = {"horizon": 3, "agents": {"a": agent}}
        return meshmpc.solve(scenario, {"a": [2]}, action={"a": [1]}, runtime="local")

    here = solved(0)
    below, above = ((solved(step).value - here.value) / step for step in (-1e-3, 1e-3))
    assert above - below == pytest.approx(np.exp(2), rel=0.01)
    assert here.gradient["a"]["b"][0] == pytest.approx(below + KINK_SHARE * (above - below), 0.01)


@pytest.mark.usefixtures("brief_comparison")
def test_training_finds_the_rate_constant_and_a_resumed_run_repeats_it(tmp_path):
    scenario = reactors(1.5 * RATE, 1, filtered=False)
    scenario |= {"horizon": 3, "learning": {"robust": {"rehearsal": False}}}
    scenario["agents"]["r1"]["cost"]["setpoint"] = {"state": 0.4}
    assert train(scenario, tmp_path / "whole", steps=300).better
    learned = meshmpc.Policy.read(tmp_path / "whole").blocks("r1")
    assert learned["physical.k"] == pytest.approx(RATE, rel=0.03)
    train(scenario, tmp_path / "parts", steps=100)
    train(scenario, tmp_path / "parts", steps=150, resume=True)
    parts, whole = ((tmp_path / each / "history.csv").read_text() for each in ("parts", "whole"))
    assert len(parts.splitlines()) > 150
    assert whole.startswith(parts)


def test_learning_beside_control_lowers_the_cost(monkeypatch):
    async def at_once(work):  # Logical time cannot wait for a thread.
        return work()

    monkeypatch.setattr(asyncio, "to_thread", at_once)
    data = reactors(2 * RATE, 1) | {"horizon": 3, "simulation": {}}
    data["agents"]["r1"]["estimator"]["bias"] = False
    data["agents"]["r1"]["cost"]["setpoint"] = {"state": 0.3}
    data["agents"]["r1"]["plant"]["initial"] = 0.4
    scenario = meshmpc.load(data)
    plant = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    found = learned_online(scenario, plant, 160)
    assert not found.flawed.any()
    assert found.costs[130:150].mean() < found.costs[70:100].mean() / 3


def test_formulas_without_parameters_are_named_before_the_run(tmp_path, caplog):
    scenario = reactors(RATE, 1)
    agent = scenario["agents"]["r1"]
    agent["model"]["equations"][0] = agent["model"]["equations"][0].replace("k *", "0.8 *")
    del agent["parameters"], agent["plant"]["parameters"]
    train(scenario, tmp_path, steps=2, recipe="paper")
    assert "agents.r1: the nonlinear formulas have no parameter that is learned" in caplog.text
    assert "A" not in meshmpc.Policy.read(tmp_path).blocks("r1")
