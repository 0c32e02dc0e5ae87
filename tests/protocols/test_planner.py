"""Planners on links in memory: when their runs stop, and plans in stacks."""

import numpy as np
import pytest
from in_memory import on_each
from networks import like_agents, random_network, random_state, star
from plants import canal, shared_resource, tanks

import meshmpc
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.protocols.admm import penalty, run
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.action_values import as_action_values
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.step import Control


def planning(scenario, work, states):
    """Each agent's result of `work(planner, answers)`, after it has solved for these states."""

    async def agent(links, place):
        problem, answers = scenario.problems[place.index], []
        planner = Planner(problem, place, links, meshmpc.AdmmSettings())
        planner.use(initial_parameters(problem))
        control, stop = Control(planner), Stop(1e-6, 5000, place.depth)
        loads = np.zeros((problem.horizon + 1, problem.layout.disturbances))
        for state in states:
            seen = Observation(
                0, 0, False, np.zeros(problem.layout.inputs), state[problem.name], loads
            )
            answers.append((await control.step(0, seen, stop)).answer)
        return await work(planner, answers)

    return on_each(scenario.places, agent)


def solved(scenario, states):
    """The iterations of each solve, which must end at the centralised action."""

    async def work(planner, answers):
        return answers

    iterations = []
    for state, everyone in zip(
        states, zip(*planning(scenario, work, states), strict=True), strict=True
    ):
        assert all(answer.outcome.converged for answer in everyone)
        exact = meshmpc.solve(scenario, state, centralised=True).action
        for name, answer in zip(scenario.names, everyone, strict=True):
            np.testing.assert_allclose(answer.inputs[0], exact.get(name, []), atol=1e-5)
        iterations.append(max(answer.outcome.iterations for answer in everyone))
    return np.array(iterations)


def rounds(data, mode="deployment", steps=15):
    data = meshmpc.load(data).to_dict() | {"deployment": {"period": 1000}}
    data["simulation"] = {"episode_steps": steps}
    return meshmpc.evaluate(data, episodes=1, mode=mode, runtime="local").rounds[0]


@pytest.mark.parametrize("mode", ["training", "deployment"])
def test_the_relaxation_saves_rounds_on_hard_cases(mode, monkeypatch):
    raised = tanks()
    raised["agents"]["a"]["plant"]["initial"] += [3, 0]
    cases = "power", "platoon", canal(), raised, shared_resource(0)
    relaxed = np.array([rounds(case, mode).sum() for case in cases])
    monkeypatch.setattr(run, "HALF_WAY_AFTER", 0)
    textbook = np.array([rounds(case, mode).sum() for case in cases])
    assert np.mean(relaxed / textbook) < 0.95


def test_what_the_penalties_have_learned_saves_rounds_at_later_steps(monkeypatch):
    kept = sum(rounds(shared_resource(seed))[1:].sum() for seed in (0, 2))
    monkeypatch.setattr(penalty, "KEPT", 0)
    assert kept < 0.9 * sum(rounds(shared_resource(seed))[1:].sum() for seed in (0, 2))


def test_few_rounds_while_little_changes_and_many_after_a_surprise():
    made = rounds(canal(), steps=12)
    assert made[:10].max() <= 6
    assert made[10] > 20


def test_deployment_needs_no_more_rounds_on_a_longer_chain():
    short, long = (rounds(like_agents(shape="chain", size=size), steps=5) for size in (10, 60))
    assert long.max() <= short.max() + 2 < 30


def test_news_from_beyond_the_stopping_tests_radius_is_not_passed_over_in_silence():
    """Stiff springs join the carts, so a push on the first must move all at once."""
    spring = {"weight": 1e3, "state": 1, "neighbours": {"neighbour": -1}}
    agent = {"model": {"A": 1, "B": 1}, "cost": {"Q": 0, "R": 1, "terms": [spring]}}
    network = {"shape": "chain", "size": 20, "one_way": True, "agent": agent}
    with meshmpc.Controller({"horizon": 3, "network": network}, period=1000) as controller:
        state = {str(i): float(i == 1) for i in range(1, 21)}
        assert controller.act(state)["20"] == 0
        assert not controller.converged


@pytest.mark.parametrize("seed", range(12))
def test_a_deployment_run_that_is_long_enough_ends_at_the_centralised_action(seed):
    data = random_network(seed, general=seed % 2 == 1) | {"deployment": {"iterations": 600 + seed}}
    scenario = meshmpc.load(data)
    state = random_state(scenario, seed)
    exact = meshmpc.solve(scenario, state, centralised=True).action
    with meshmpc.Controller(scenario) as controller:
        for name, action in controller.act(state).items():
            np.testing.assert_allclose(action, exact[name], atol=1e-6)


def test_a_star_converges_wherever_its_hub_is_listed():
    for agents in (star(), dict(reversed(star().items()))):
        scenario = meshmpc.load({"horizon": 6, "agents": agents})
        assert solved(scenario, [random_state(scenario, seed) for seed in range(3)]).max() < 100


@pytest.mark.parametrize("size", [2, 3, 6, 11])
def test_news_from_either_end_of_a_chain_reaches_everyone_in_time(size):
    """Only one end is disturbed, so only its news says that the run must go on."""
    scenario = meshmpc.load(like_agents(shape="chain", size=size, horizon=4))
    ends = scenario.names[0], scenario.names[-1]
    solved(
        scenario, [{n: np.array([0.5, 0.3]) * (n == end) for n in scenario.names} for end in ends]
    )


@pytest.mark.parametrize("name", ["academic", "power"])
def test_a_nearly_right_warm_start_is_not_taken_for_quick_convergence(name):
    scenario = meshmpc.load(name)
    state = random_state(scenario, 0, 0.1)
    shifts = [0] * 15 + [1e-5, 0, 0, 1e-4, 0, 0, 0, 0, 3e-4, 0, 1e-3]
    solved(scenario, [{n: x * (1 + by) for n, x in state.items()} for by in np.cumsum(shifts)])


def test_a_wild_measurement_does_not_loosen_the_tolerance_of_later_steps():
    scenario = meshmpc.load("power")
    state, wild = (random_state(scenario, 0, size) for size in (0.03, 1e4))
    exact = meshmpc.solve(scenario, state, centralised=True).action
    with meshmpc.Controller(scenario, period=1000) as controller:
        controller.act(wild)
        for name, action in controller.act(state).items():
            np.testing.assert_allclose(action, exact[name], atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_stack_of_plans_is_each_plan_by_itself(seed):
    async def rows(planner, answers):
        plans = await as_action_values(planner, planner.plans(answers))
        return np.column_stack([plans.value, gradient_rows(plans, planner.problem.learned)])

    async def work(planner, answers):
        answers.insert(2, answers[0]._replace(solution=None))  # a solve that failed
        return await rows(planner, answers), [(await rows(planner, [one]))[0] for one in answers]

    scenario = meshmpc.load(random_network(seed, general=True))
    states = [random_state(scenario, k, 1.0) for k in range(4)]
    for stacked, singly in planning(scenario, work, states):
        assert np.isfinite(stacked).all(axis=1).tolist() == [True, True, False, True, True]
        np.testing.assert_allclose(stacked, singly, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("message", [b"", b"odd", bytes(800)], ids=len)
def test_a_message_of_another_length_in_place_of_a_limits_pull_makes_it_unknown(message):
    free = {"model": {"A": 1, "B": 1}, "cost": {"Q": 1, "R": 1}}
    gap = {"state": -1, "neighbours": {"a": 1}, "lower": 1, "violation": 10}
    agents = {"a": free, "b": free | {"limits": {"coupled": [gap]}}}

    async def work(planner, answers):
        if planner.problem.name == "b":
            return planner.links.post(0, message)
        return (await as_action_values(planner, planner.plans(answers))).costates[0]

    scenario = meshmpc.load({"horizon": 3, "agents": agents})
    costates, _ = planning(scenario, work, [random_state(scenario, 0)])
    assert np.isnan(costates).ravel().tolist() == [True, False, False]
