"""The parts of the robust recipe, each against an answer that is known."""

import numpy as np
import pytest
from in_memory import run
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc.parameters import ParameterSpace
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.guards import Guard
from meshmpc.protocols.learning.identification import Identifier
from meshmpc.protocols.learning.margins import margins
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.learning.search import Move, Pace, search
from meshmpc.protocols.learning.terminal import STEEPEST, cost_to_go


def identifier(name, agent):
    scenario = meshmpc.load(name)
    space = ParameterSpace(scenario.problems[agent])
    return (
        Identifier(space, space.initial),
        space,
        scenario.world.parts[agent].eras[0].dynamics.discrete(),
    )


def rows(F, rng, count, noise=0.0, still=()):
    z = np.column_stack([rng.normal(size=(count, F.shape[1] - 1)), np.ones(count)])
    z[:, list(still)] = 0
    following = z @ F.T + noise * rng.normal(size=(count, len(F)))
    readings = np.stack([z[:, : len(F)], following], axis=1)
    return Sample(np.hstack([z, following]), readings, np.zeros((count, 1)))


def test_identification_finds_the_model_and_leaves_what_is_not_excited():
    fit, space, truth = identifier("academic", 1)
    fit.add(rows(truth, np.random.default_rng(0), 500, 0.01, still=[6]))  # the input never moves
    found = transition(space.problem, space.initial | fit.refit())
    np.testing.assert_allclose(np.delete(found, 6, 1), np.delete(truth, 6, 1), atol=2e-3)
    np.testing.assert_allclose(found[:, 6], [0.0312, 0.25])


def test_identification_finds_physical_parameters():
    fit, space, _ = identifier("power", 2)
    fit.add(
        rows(
            space.problem.model.discrete({"P32": 2, "P34": 2}), np.random.default_rng(0), 200, 1e-3
        )
    )
    found = fit.refit()
    assert [found["physical.P32"], found["physical.P34"]] == pytest.approx([2, 2], abs=0.01)


def test_identification_notices_a_change_and_only_then():
    (fit, _, truth), rng, alarms = identifier("academic", 0), np.random.default_rng(1), []
    for block in range(130):
        if block == 100:
            truth[:, 4] *= 1.3
        alarms += [block] * fit.add(rows(truth, rng, 10, 0.01))
        found = fit.refit()
    assert alarms
    assert min(alarms) in range(100, 104)
    np.testing.assert_allclose(found["B"].ravel(), truth[:, 4], atol=3e-3)


@pytest.mark.parametrize(("pressure", "margin"), [(0, 0.05), (0.1, 0.04), (0.9, 0)])
def test_a_margin_is_the_newsvendors_quantile(pressure, margin):
    errors = np.column_stack([np.linspace(-0.05, 0.05, 101), np.zeros(101)])
    found = margins(meshmpc.load("academic").problems[0], errors, np.full((2, 2), pressure))
    np.testing.assert_allclose(found, [[margin, 0]] * 2, atol=1e-12)


def lone_cost_to_go(A, B):
    alone = meshmpc.agent((np.array(A), np.array(B)), cost={"Q": [1, 2], "R": 0.5})
    problem = meshmpc.network({"a": alone}, horizon=3).problems[0]
    return cost_to_go(problem, ParameterSpace(problem).initial)


def test_the_cost_to_go_is_riccatis():
    A, B = np.array([[1.1, 0.4], [0, 0.9]]), np.array([[0], [0.7]])
    exact = solve_discrete_are(A, B, np.diag([1, 2]), [[0.5]])
    np.testing.assert_allclose(lone_cost_to_go(A, B), exact, rtol=1e-9)


def test_the_cost_to_go_of_a_mode_that_no_input_moves_is_bounded():
    P = lone_cost_to_go([[2, 0], [0, 0.5]], [[0], [1.0]])
    assert 21 < P[0, 0] <= STEEPEST * 21  # three stages cost 1 + 4 + 16


def test_a_search_follows_a_move_that_gains_and_leaves_out_its_opposite():
    class Alone:
        async def total(self, own):
            return own

    start, tried = {"p": np.array(1)}, []

    async def cost_of(parameters):
        tried.append(parameters["p"])
        return 1 + (parameters["p"] - 3) ** 2

    axis = [Move(lambda now: {"p": now["p"] + 1}), Move(lambda now: {"p": now["p"] - 1})]
    assert run(search(start, [axis], Alone(), cost_of)) == ({"p": 3}, 0.8)
    assert tried == [1, 2, 3, 4]
    choosy = [[Move(axis[0].make, least_gain=0.55)]]
    assert run(search(start, choosy, Alone(), cost_of)) == ({"p": 2}, 0.6)


def test_searches_thin_out_even_if_each_fits_some_noise():
    pace = Pace()
    for _ in range(200):
        if pace.due:
            pace.searched(0.05)
        else:
            pace.waited += 1
    assert 6 < pace.searches < 16


def judged(*trials):
    """A guard after these (cost, violations), with each trial's number as its parameters."""
    guard = Guard(-1, -1)
    scores = [Score(100, cost, 0.02, violations, 0.002) for cost, violations in trials]
    return guard, [guard.accepts(score, 1, number) for number, score in enumerate(scores)]


STEADY = [(1.0, 0), (1.02, 0), (0.98, 0), (1.01, 0), (0.99, 0)]


@pytest.mark.parametrize("bad", [(1.3, 0), (1.0, 0.2)])
def test_the_guard_goes_back_when_cost_or_violations_rise(bad):
    guard, accepted = judged(*STEADY, bad)
    assert accepted == [True] * 5 + [False]
    assert (guard.policy, guard.trust) == (4, 0.5)


def test_a_trial_ends_once_it_has_cost_too_much_to_pass():
    guard, _ = judged(*STEADY)
    assert not guard.alarmed(2, spent=1.05)
    assert guard.alarmed(2, spent=1.3)


def test_the_policy_is_not_merely_the_last():
    guard, accepted = judged(*STEADY, (1.05, 0))
    assert all(accepted)
    assert guard.policy == 4


def test_the_guard_stops_a_slide_that_no_one_trial_shows():
    slide = [(1 + 0.008 * k, 0) for k in range(1, 20)]
    stopped = judged(*STEADY, *slide)[1].index(False)
    guard, _ = judged(*[*STEADY, *slide][: stopped + 1])
    assert stopped < 15
    assert guard.policy < 8


def test_the_guard_lets_go_when_the_old_parameters_fail_too():
    _, accepted = judged(*STEADY, (2, 0), (2, 0), (2.01, 0))
    assert accepted[-3:] == [False, True, True]
