"""Planners on links in memory: the two ways to a tolerance, and plans in stacks."""

from dataclasses import replace

import numpy as np
import pytest
from in_memory import on_each
from networks import like_agents, random_network, random_state, star

import meshmpc
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.mpc.solvers import Daqp
from meshmpc.protocols.extrapolation import Extrapolation
from meshmpc.protocols.planner import Answer, Planner
from meshmpc.protocols.topology import Turn
from meshmpc.protocols.two_sided import Outlook


def planning(scenario, work, states, **admm):
    """Each agent's result of `work(planner, answers)`, after it has solved for these states."""

    async def agent(links, place):
        problem, answers = scenario.problems[place.index], []
        planner = Planner(problem, place, links, meshmpc.AdmmSettings(**admm))
        planner.use(initial_parameters(problem))
        loads = np.zeros((problem.horizon + 1, problem.layout.disturbances))
        for state in states:
            known = await planner.observe(state[problem.name], loads)
            answers.append(await planner.solve(Question(known, problem.inputs.initial)))
        return await work(planner, answers)

    return on_each(scenario.places, agent)


def solved(scenario, states):
    """The iterations of each solve and the last outlook, on which all agents must agree."""

    async def work(planner, answers):
        return answers, planner.snapshot()["outlook"]

    answers, outlooks = zip(*planning(scenario, work, states), strict=True)
    assert len(set(outlooks)) == 1
    iterations = []
    for state, everyone in zip(states, zip(*answers, strict=True), strict=True):
        ((converged, count),) = {answer.outcome[:2] for answer in everyone}
        assert converged
        exact = meshmpc.solve(scenario, state, centralised=True).action
        for name, answer in zip(scenario.names, everyone, strict=True):
            np.testing.assert_allclose(answer.inputs[0], exact.get(name, []), atol=1e-5)
        iterations.append(count)
    return np.array(iterations), Outlook(*outlooks[0])


@pytest.mark.parametrize("name", ["academic", "power"])
def test_two_sided_penalties_save_a_third_of_the_iterations(name, monkeypatch):
    scenario = meshmpc.load(name)
    states = [random_state(scenario, seed, 0.03) for seed in range(12)]
    quick, _ = solved(scenario, states)
    monkeypatch.setattr(Outlook, "is_due", lambda _: False)
    assert np.median(quick) < 2 / 3 * np.median(solved(scenario, states)[0])


@pytest.mark.parametrize("shape", [{"shape": "chain", "size": 4}, {"shape": "ring", "size": 6}])
def test_taking_turns_saves_a_quarter_of_the_iterations(shape):
    scenario = meshmpc.load(like_agents(horizon=6, **shape))
    states = [random_state(scenario, seed, 0.03) for seed in range(12)]
    in_turns, _ = solved(scenario, states)
    scenario.places = [replace(place, turn=Turn.TOGETHER) for place in scenario.places]
    at_once, _ = solved(scenario, states)
    assert np.median(in_turns) < 0.75 * np.median(at_once)


@pytest.mark.parametrize("seed", range(30))
def test_neighbours_take_turns_unless_there_is_an_odd_cycle(seed):
    places = meshmpc.load(random_network(seed, 2 + seed % 7)).places
    joined = np.zeros((len(places), len(places)), dtype=int)
    for place in places:
        joined[place.index, [neighbour.index for neighbour in place.neighbours]] = 1
    turns = np.array([place.turn for place in places])
    if any(np.linalg.matrix_power(joined, length).trace() for length in (3, 5, 7)):
        assert set(turns) == {Turn.TOGETHER}
    else:
        assert all(set(turns[edge]) == {Turn.LEADS, Turn.FOLLOWS} for edge in np.argwhere(joined))
        assert (turns == Turn.LEADS).sum() <= len(turns) / 2


@pytest.mark.parametrize("seed", range(12))
def test_a_deployment_run_that_is_long_enough_ends_at_the_centralised_action(seed):
    data = random_network(seed, general=seed % 2 == 1) | {"deployment": {"iterations": 600 + seed}}
    scenario = meshmpc.load(data)
    state = random_state(scenario, seed)
    exact = meshmpc.solve(scenario, state, centralised=True).action
    with meshmpc.Controller(scenario) as controller:
        for name, action in controller.act(state).items():
            np.testing.assert_allclose(action, exact[name], atol=1e-6)


def test_a_hub_that_extrapolates_holds_a_star_wherever_it_is_listed():
    for agents in (star(), dict(reversed(star().items()))):
        scenario = meshmpc.load({"horizon": 6, "agents": agents})
        iterations, outlook = solved(scenario, [random_state(scenario, seed) for seed in range(3)])
        assert outlook.pause == 0
        assert iterations.max() < 30


@pytest.mark.parametrize("odd_cycle", [False, True])
def test_where_they_diverge_plain_admm_takes_over_and_they_are_tried_ever_less(
    odd_cycle, monkeypatch
):
    agents = star()
    if odd_cycle:
        agents["0"] = agents["0"] | {"model": {"A": 1.05, "coupling": {"hub": 0.3, "1": 0.01}}}
    else:
        monkeypatch.setattr(Extrapolation, "improved", lambda *_: None)
    scenario = meshmpc.load({"horizon": 6, "agents": agents})
    _, outlook = solved(scenario, [random_state(scenario, seed) for seed in range(6)])
    assert (outlook.pause, outlook.waited) == (4, 0)  # tried in the first, third and sixth


@pytest.mark.parametrize("size", range(2, 12))
def test_news_from_either_end_of_a_chain_reaches_everyone_in_time(size):
    """Only one end is disturbed, so only its news says that the run must go on."""
    scenario = meshmpc.load(like_agents(shape="chain", size=size, horizon=4))
    ends = scenario.names[0], scenario.names[-1]
    states = [{n: np.array([0.5, 0.3]) * (n == end) for n in scenario.names} for end in ends]
    assert solved(scenario, states)[1].pause == 0


@pytest.mark.parametrize("seed", range(5))
def test_extrapolation_removes_two_slow_directions(seed):
    random = np.random.default_rng(seed)
    basis, answer = np.linalg.qr(random.normal(size=(6, 6))).Q, random.normal(size=6)
    shrink = basis * [0.9, -0.6, 0, 0, 0, 0] @ basis.T
    extrapolation, target = Extrapolation(np.ones(6)), np.zeros(6)
    for _ in range(6):
        heard = answer + shrink @ (target - answer)
        better = extrapolation.improved(heard.tobytes(), heard - target)
        target = heard if better is None else better
    np.testing.assert_allclose(target, answer, atol=1e-3)  # 0.9^6 of the error would remain


@pytest.mark.parametrize("change", [1.0, np.nan, np.inf])
def test_extrapolation_makes_nothing_up_from_changes_that_say_nothing(change):
    extrapolation, message = Extrapolation(np.ones(2)), np.array([1.0, 2.0])
    with np.errstate(all="ignore"):
        for each in (1.0, 1.0, 1.0, change, 0.0, 0.0, 0.0):
            better = extrapolation.improved(message.tobytes(), np.full(2, each))
            assert better is None or np.allclose(better, message)


@pytest.mark.parametrize("name", ["academic", "power"])
def test_a_nearly_right_warm_start_is_not_taken_for_quick_convergence(name):
    scenario = meshmpc.load(name)
    state = random_state(scenario, 0, 0.1)
    nudges = [0] * 15 + [1e-5, 0, 0, 1e-4, 0, 0, 0, 0, 3e-4, 0, 1e-3]
    solved(scenario, [{n: x * (1 + by) for n, x in state.items()} for by in np.cumsum(nudges)])


def test_all_stop_together_where_the_news_takes_longer_than_the_solve():
    scenario = meshmpc.load(like_agents(shape="chain", size=30, horizon=4))
    iterations, outlook = solved(scenario, [random_state(scenario, s, 0.1) for s in range(3)])
    assert outlook.pause == 0
    assert iterations[-1] < scenario.places[0].depth


def test_a_snapshot_without_an_outlook_is_restored():
    async def work(planner, answers):
        saved = planner.snapshot()
        assert Outlook(*saved.pop("outlook")) != Outlook()
        planner.restore(saved)
        return Outlook(*planner.snapshot()["outlook"])

    scenario = meshmpc.load("academic")
    assert planning(scenario, work, [random_state(scenario, 0)]) == [Outlook()] * 3


@pytest.mark.parametrize("seed", range(4))
def test_a_stack_of_plans_is_each_plan_by_itself(seed):
    async def rows(planner, answers):
        plans = await planner.as_action_values(planner.plans(answers))
        return np.column_stack([plans.value, gradient_rows(plans, planner.problem.learned)])

    async def work(planner, answers):
        answers.insert(2, Answer(answers[0].outcome))  # a solve that failed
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
        return (await planner.as_action_values(planner.plans(answers))).costates[0]

    scenario = meshmpc.load({"horizon": 3, "agents": agents})
    costates, _ = planning(scenario, work, [random_state(scenario, 0)])
    assert np.isnan(costates).ravel().tolist() == [True, False, False]


@pytest.mark.parametrize("name", ["academic", "power"])
def test_a_long_fixed_count_seldom_calls_the_solver_and_ends_where_the_solver_would(
    name, monkeypatch
):
    scenario, calls, solve = meshmpc.load(name), [], Daqp.solve
    monkeypatch.setattr(Daqp, "solve", lambda *given: calls.append(1) or solve(*given))
    states = [random_state(scenario, seed, 0.03) for seed in range(6)]

    async def work(planner, answers):
        return gradient_rows(planner.plans(answers), planner.problem.learned).ravel()

    settled = np.concatenate(planning(scenario, work, states, iterations=50))
    assert len(calls) < 0.25 * 50 * len(states) * len(scenario.names)
    monkeypatch.setattr(LocalQp, "settle", lambda _: None)
    plain = np.concatenate(planning(scenario, work, states, iterations=50))
    np.testing.assert_allclose(settled, plain, atol=1e-8 * np.abs(plain).max())
