"""Users' own recipes, and the gradient recipe."""

import json
from functools import partial

import numpy as np
import pytest
from mischarged import Chain, mischarged
from online import learned_online

import meshmpc
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator

TWO = mischarged(10, 0.1, learning={"learn": ["R"]}, simulation={"episode_steps": 30})


class Halving(meshmpc.Recipe):
    """It lowers R at each update, and from the third on does what `fault` does in agent 2."""

    def __init__(self, fault=None):
        self.fault = fault

    async def learn(self, steps):
        if (steps.first + len(steps)) % self.every:
            return None
        self.memory["updates"] = self.memory.get("updates", 0) + 1
        if self.fault and self.memory["updates"] > 2 and self.agent.name == "2":
            return await self.fault(self, steps)
        assert await self.agent.total([self.memory["updates"]]) == 2 * self.memory["updates"]
        return self.agent.moved(self.parameters, -self.agent.vector(self.parameters) / 2)


async def raising(recipe, steps):
    raise RuntimeError("no luck")


async def giving(recipe, steps, **blocks):
    await recipe.agent.total([3])
    return recipe.parameters | blocks


async def adding_more(recipe, steps):
    await recipe.agent.total([3, 3])


async def adding_nothing(recipe, steps):
    return None


async def keeping_a_function(recipe, steps):
    recipe.memory["model"] = print
    return await giving(recipe, steps)


def trained(folder, recipe, steps=60, scenario=TWO, **options):
    return meshmpc.train(scenario, folder, steps=steps, recipe=recipe, runtime="local", **options)


def weights(policy):
    policy = policy if isinstance(policy, meshmpc.Policy) else meshmpc.Policy.read(policy)
    return [policy.blocks(name)["R"].item() for name in "12"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (raising, "the recipe failed in 2: RuntimeError: no luck"),
        (partial(giving, R=[[np.nan]]), "failed in 2: ValueError: the block R is not finite"),
        (partial(giving, R=np.ones(3)), "it gave the block R the shape (3,)"),
        (partial(giving, Q=np.ones((2, 2))), "it changed the block Q, which `learn` does not"),
        (adding_more, "did not ask for the same sums"),
        (adding_nothing, "did not ask for the same sums"),
        (keeping_a_function, "`memory` may hold numbers"),
    ],
)
def test_a_faulty_recipe_stops_all_agents_on_the_last_good_parameters(tmp_path, fault, words):
    run = trained(tmp_path, Halving(fault), 40)
    assert words in run.stopped
    assert weights(run.policy) == [2.5, 2.5]


def test_in_a_service_too_the_last_good_policy_stays():
    scenario = meshmpc.load(TWO)
    plant = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    found = learned_online(scenario, plant, 60, recipe=Halving(raising))
    assert found.stopped
    assert [weights(each)[0] for each in found.policies] == [5, 2.5, 2.5, 2.5, 2.5]


def test_what_a_recipe_makes_worse_is_not_handed_over(tmp_path):
    scenario = mischarged(10, learning={"learn": ["R"]}, simulation={"episode_steps": 30})
    run = trained(tmp_path, Halving(), scenario=scenario)
    assert run.rejected.cost > run.before.cost
    assert not run.better
    assert weights(run.policy) == [10, 10]


def test_a_run_keeps_a_recipes_memory_and_its_name_but_never_its_code(tmp_path):
    trained(tmp_path, Halving(), 20)
    assert json.loads((tmp_path / "run.json").read_text())["recipe"] == "own Halving"
    with pytest.raises(meshmpc.InputError, match=r"is Halving in this run.*pass it"):
        trained(tmp_path, None, resume=True)
    assert "no luck" in trained(tmp_path, Halving(raising), 30, resume=True).stopped


@pytest.mark.parametrize("recipe", [Halving, "own Halving", "os.system", print])
def test_anything_else_is_refused_as_a_recipe(tmp_path, recipe):
    with pytest.raises(meshmpc.InputError, match="an instance of a subclass"):
        trained(tmp_path, recipe)


def test_a_recipe_sees_the_gradients_that_a_controller_gives(tmp_path):
    seen = {}

    class Looking(meshmpc.Recipe):
        async def learn(self, steps):
            slopes = await self.agent.policy_gradients(steps, np.ones((len(steps), 1)))
            both = self.agent.gradients(steps)[-1], slopes[-1]
            seen[self.agent.name] = steps.states[-1], steps.inputs[-1], np.ravel(both)

    trained(tmp_path, Looking(), 10)
    state, action, found = ({name: seen[name][i] for name in "12"} for i in range(3))
    with meshmpc.Controller(TWO, mode="training") as controller:
        value = controller.gradient(state, action).to_vector()
        policy = controller.policy_gradient(state, {"1": 1, "2": 1}).to_vector()
    assert pytest.approx(np.array([value, policy]), rel=0.01) == np.array([*found.values()]).T


def test_a_perturbation_is_cut_to_a_hard_limit(tmp_path):
    states = []

    class Shaking(meshmpc.Recipe):
        def perturbation(self, step):
            return [(-1) ** (step // 3)]

        async def learn(self, steps):
            states.extend(steps.next_states.ravel())

    agent = {"model": {"A": 1, "B": 1}, "cost": {"Q": 0.01, "R": 1}}
    agent["limits"] = {"state": {"lower": -1.5, "upper": 1.5, "hard": True}}
    trained(tmp_path, Shaking(), 30, {"horizon": 4, "agents": {"a": agent}})
    assert np.abs(states).max() == pytest.approx(1.5, abs=1e-6)


def test_the_gradient_recipe_comes_near_the_best_linear_control(tmp_path):
    scenario = mischarged(0.1, size=1, learning={"learn": ["Q", "R", "terminal"]})
    make = partial(Chain, 10, size=1)
    plant = meshmpc.environment_plant(scenario, make, reward=True)
    run = trained(tmp_path, "gradient", 1500, scenario, plant=plant)
    before, after = (
        np.mean(meshmpc.evaluate(scenario, p, episodes=5, plant=plant, runtime="local").costs)
        for p in (None, run.policy)
    )
    best = make().lqr_cost(range(5))
    assert run.better
    assert after - best < 0.3 * (before - best)


def test_a_resumed_run_of_the_gradient_recipe_repeats_exactly(tmp_path):
    scenario = mischarged(10, 0.1, size=1)
    trained(tmp_path / "whole", "gradient", 600, scenario)
    trained(tmp_path / "parts", "gradient", 200, scenario)
    trained(tmp_path / "parts", None, 600, scenario, resume=True)
    whole, parts = ((tmp_path / each / "parameters.csv").read_text() for each in ("whole", "parts"))
    assert whole == parts
    assert len({line.partition(",")[2] for line in whole.splitlines()}) > 3


def test_the_gradient_recipe_learns_beside_control():
    scenario = meshmpc.load(mischarged(0.1, 10, size=1, learning={"learn": ["Q", "R"]}))
    plant = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    found = learned_online(scenario, plant, 920, recipe="gradient")
    assert not (found.stopped or found.flawed.any())
    assert found.costs[810:910].sum() < 0.7 * found.costs[10:110].sum()
