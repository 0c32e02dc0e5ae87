"""Learning what the plant really charges."""

from functools import partial

import numpy as np
import pytest
from in_memory import on_each, run
from mischarged import Chain, mischarged

import meshmpc
from meshmpc.mpc.noises import PROCESS, SENSOR
from meshmpc.mpc.parameters import ParameterSpace, initial_parameters
from meshmpc.mpc.prediction import Record
from meshmpc.protocols.consensus import TreeSum
from meshmpc.protocols.learning.charge import ChargeModel
from meshmpc.protocols.learning.matching import matched
from meshmpc.protocols.learning.noise_fit import Candidates, most_likely
from meshmpc.protocols.learning.ridge import ALONE, ridge, validated


def learned(scenario, folder, steps=400, **options):
    found = meshmpc.train(scenario, folder, steps=steps, runtime="local", **options)
    assert found.better
    return meshmpc.Policy.read(found.policy)


@pytest.mark.parametrize("seed", range(3))
def test_a_regression_between_agents_is_the_central_one(seed):
    random, places = np.random.default_rng(seed), meshmpc.load("academic").places
    columns = [random.normal(size=(90, width)) for width in (4, 1, 7)]
    columns[2][:, 0] = columns[0][:, 0]
    target, whole, dampings = random.normal(size=90), np.hstack(columns), np.array([1e-3, 10])

    async def own(links, place):
        return await ridge(TreeSum(links, place), columns[place.index], target, dampings)

    for found, damping in zip(np.vstack(on_each(places, own)).T, dampings, strict=True):
        expected = np.linalg.solve(whole.T @ whole + damping * np.eye(12), whole.T @ target)
        assert found == pytest.approx(expected, abs=1e-4)


def test_noise_alone_gets_no_fit():
    random, places = np.random.default_rng(0), meshmpc.load("academic").places
    features, target = random.normal(size=(3, 300, 8)), random.normal(size=300)

    async def own(links, place):
        return await validated(TreeSum(links, place), features[place.index], target, np.ones(300))

    assert not np.any(on_each(places, own))


@pytest.mark.parametrize("when_reached", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_weights_prices_and_set_points_are_matched_to_the_charges(seed, when_reached):
    scenario, random = mischarged(10, size=1), np.random.default_rng(seed)
    agent = scenario["agents"]["1"]
    agent["limits"]["state"] = {"upper": [0.2, np.inf]}
    agent["cost"] |= {"violation": 0.2, "move": 5}
    agent["learn"] = ["R", "weights", "violation", "setpoint_shift"]
    (problem,) = meshmpc.load(scenario).problems
    rows = random.normal(size=(200, problem.layout.size + 2))
    rows[:, problem.layout.size - 1] = 1
    (first, second, u), before = rows.T[:3], rows[:, problem.layout.lagged.start]
    if when_reached:
        first, second = rows.T[-2:]
    R, move, price, aim = 10 ** random.uniform(-1, 1, 4)
    costs = (first - aim / 10) ** 2 + second**2 + R * u**2 + move * (u - before) ** 2
    model, space = ChargeModel(problem), ParameterSpace(problem)
    model.add(rows, costs + price * (first - 0.2).clip(0) - 7)
    run(model.refit(ALONE, 1))
    steps = model.steps
    found = matched(space, space.initial, (steps.stages, steps.reached), model.of(steps))
    numbers = [found[name].flat[0] for name in agent["learn"]]
    assert numbers == pytest.approx([R, move, price, aim / 10], rel=0.05, abs=5e-3)


def test_a_small_charge_on_a_neighbours_state_leaves_the_weights_alone(tmp_path):
    """The areas pay a little for their tie lines' flows, which their next states give away.

    So the charge's model has large terms in both states, which cancel only on real steps.
    """
    scenario = meshmpc.load("power").to_dict()
    scenario["learning"]["robust"] = {"guards": False, "q_learning": False}
    run = meshmpc.train(scenario, tmp_path, episodes=3, seed=4, runtime="local")
    policy = meshmpc.Policy.read(run.policy)
    for area in "1234":
        assert np.diag(policy.blocks(area)["Q"])[1:] == pytest.approx([0.1, 0.1, 10])


def test_a_parameter_in_a_formula_becomes_the_plants_own(tmp_path):
    scenario = mischarged(0.01, size=1)
    agent = scenario["agents"]["1"]
    agent |= {"inputs": ["push"], "parameters": {"w": 0.5}, "learn": ["w"]}
    agent["cost"]["formulas"] = [{"square": "push", "weight": "w"}]
    agent["plant"]["parameters"] = {"w": 4}
    assert learned(scenario, tmp_path, 600).blocks("1")["physical.w"] == pytest.approx(4, rel=0.1)


def test_one_reward_in_another_unit_leads_near_the_best_linear_control(tmp_path):
    scenario = mischarged(0.1, learning={"learn": ["Q", "R", "terminal"]})
    make = partial(Chain, 10, unit=0.01)
    plant = meshmpc.environment_plant(scenario, make, reward=True)
    policy = learned(scenario, tmp_path, 500, plant=plant)
    before, after = (
        100 * np.mean(meshmpc.evaluate(scenario, p, episodes=2, plant=plant, runtime="local").costs)
        for p in (None, policy)
    )
    best = make().lqr_cost(range(2))
    assert before > 2 * best
    assert after == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize(
    ("reward", "costs"), [(-3, [1.5, 1.5]), ([-1, 2], [1, -2]), ({"2": -4, "1": 0}, [0, 4])]
)
def test_a_reward_may_be_for_the_network_or_for_each_agent(reward, costs):
    class Paying(Chain):
        def step(self, u):
            return self.x, self.paid, False, False, {}

    plant = meshmpc.environment_plant(mischarged(1), partial(Paying, 1), reward=True)()
    Paying.paid = reward
    plant.apply(np.zeros(2))
    assert plant.costs.tolist() == costs
    Paying.paid = [1, 2, 3]
    with pytest.raises(meshmpc.InputError, match="one number is needed, or one for each agent"):
        plant.apply(np.zeros(2))


@pytest.mark.parametrize("seed", range(3))
def test_a_filters_noises_are_found_in_a_record(seed):
    (problem,) = meshmpc.load(mischarged(1, size=1)).problems
    random, start = np.random.default_rng(seed), initial_parameters(problem)
    sensor, process = np.array([0.3, 0.05]), np.array([0.1, 0.1])
    stages, x = np.zeros((3000, problem.layout.size)), np.zeros(2)
    for stage in stages:
        stage[:] = *(x + sensor * random.normal(size=2)), random.normal(), 1
        x = start["A"] @ x + start["B"] @ stage[2:3] + process * random.normal(size=2)
    found = most_likely(problem, Candidates.only(start), Record(stages, stages[:, :2], [0]))
    assert found[SENSOR] == pytest.approx(sensor, rel=0.15)
    assert found[PROCESS] == pytest.approx(process, rel=0.15)


def test_an_agent_that_learns_its_noises_gets_a_filter(tmp_path):
    scenario = mischarged(0.1, size=1)
    scenario["agents"]["1"]["plant"] |= {"noise": {"std": 0.03}, "sensor_noise": 0.15}
    run = meshmpc.train(
        scenario | {"learning": {"learn": ["noises"]}}, tmp_path, steps=500, runtime="local"
    )
    informed = mischarged(0.1, size=1)
    noises = {"sensor_noise": 0.15, "process_noise": 0.03, "bias": False}
    informed["agents"]["1"] = scenario["agents"]["1"] | {"estimator": noises}
    raw, ours, best = (
        np.mean(meshmpc.evaluate(*each, episodes=5, runtime="local").costs)
        for each in ((scenario,), (scenario, run.policy), (informed,))
    )
    assert meshmpc.Policy.read(run.policy).blocks("1")[SENSOR] == pytest.approx(0.15, rel=0.2)
    assert ours - best < 0.25 * (raw - best)


def test_a_parameter_may_still_be_named_as_a_block_is():
    scenario = mischarged(1, size=1)
    scenario["agents"]["1"] |= {"parameters": {"violation": 0.5}, "learn": ["violation"]}
    scenario["agents"]["1"]["model"]["B"] = [0.1, "violation"]
    assert meshmpc.load(scenario).problems[0].learned == ("physical.violation",)
