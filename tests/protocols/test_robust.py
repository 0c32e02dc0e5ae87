"""The parts of the robust recipe, each against an answer that is known."""

import numpy as np
import pytest
from in_memory import run
from scipy.linalg import solve_discrete_are

import meshmpc
from meshmpc.mpc.parameters import ParameterSpace
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.experience import Sample
from meshmpc.protocols.learning.identification import Identifier
from meshmpc.protocols.learning.margins import margins
from meshmpc.protocols.learning.search import Move, Pace, search
from meshmpc.protocols.learning.terminal import STEEPEST, cost_to_go


def identifier(name, agent):
    scenario = meshmpc.load(name)
    space = ParameterSpace(scenario.problems[agent])
    return (
        Identifier(space, space.initial),
        space,
        scenario.world.truths[agent].eras[0].dynamics.discrete(),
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
    """P34 starts 27 times too small, so it gets there only once a policy nearer to it is proven."""
    (fit, space, _), rng = identifier("power", 2), np.random.default_rng(0)
    truth, path = space.problem.model.discrete({"P32": 2, "P34": 2}), [0.073]
    for block in range(6):
        fit.add(rows(truth, rng, 40, 1e-3))
        path.append(float((found := fit.refit())["physical.P34"]))
        if block == 2:
            assert path[-1] == pytest.approx(0.73)
            fit.anchor = fit.estimate
    assert [found["physical.P32"], found["physical.P34"]] == pytest.approx([2, 2], abs=0.01)
    assert np.divide(path[1:], path[:-1]).max() < 5.1


def lone_identifier(**agent):
    model = {"A": "1 - 1 / R", "B": "gain"}
    data = {"model": model, "parameters": {"R": 5, "gain": 1}, "cost": {"Q": 1, "R": 1}} | agent
    space = ParameterSpace(meshmpc.load({"horizon": 3, "agents": {"a": data}}).problems[0])
    return Identifier(space, space.initial)


def fitted(fit, truth):
    rng = np.random.default_rng(0)
    for _ in range(8):
        fit.add(rows(np.array([truth]), rng, 30, 0.01))
        found = fit.refit()
    return float(found["physical.R"]), float(found["physical.gain"])


def test_a_physical_parameter_keeps_its_sign_and_size_unless_its_bounds_say_otherwise():
    negative = [1.05, -0.5, 0]  # R is -20
    resistance, gain = fitted(lone_identifier(), negative)
    assert 5 < resistance <= 50
    assert gain == pytest.approx(0.1)
    assert fitted(lone_identifier(bounds={"gain": {"upper": 2}}), negative)[1] == pytest.approx(0.1)
    allowed = lone_identifier(bounds={"gain": {"lower": -2}, "physical.R": {"upper": 80}})
    assert fitted(allowed, negative) == pytest.approx((80, -0.5), rel=0.03)


@pytest.mark.parametrize("wild", [3.0, 85.0, 32767.0])
def test_identification_is_not_steered_by_a_burst_of_wild_readings(wild):
    fit, space, truth = identifier("academic", 1)
    sample = rows(truth, np.random.default_rng(0), 300, 0.01)
    sample.rows[50:55, 0], sample.rows[49:54, -2] = wild, wild
    fit.add(sample)
    found = transition(space.problem, space.initial | fit.refit())
    np.testing.assert_allclose(found, truth, atol=4e-3)


def test_identification_notices_a_change_and_only_then():
    (fit, _, truth), rng, alarms = identifier("academic", 0), np.random.default_rng(1), []
    for trial in range(13):
        if trial == 10:
            truth[:, 4] *= 1.3
        fit.add(rows(truth, rng, 100, 0.01))
        alarms += [trial] * fit.has_changed(100)
        found = fit.refit()
    assert alarms == [10]
    np.testing.assert_allclose(found["B"].ravel(), truth[:, 4], atol=3e-3)


def test_a_load_that_comes_in_every_trial_is_no_change():
    (fit, _, truth), rng = identifier("academic", 0), np.random.default_rng(2)
    for _ in range(8):
        sample = rows(truth, rng, 100, 0.01)
        sample.rows[60:, -2] += 0.2
        fit.add(sample)
        assert not fit.has_changed(100)
        fit.refit()


@pytest.mark.parametrize(("pressure", "margin"), [(0, 0.049), (0.1, 0.04), (0.9, 0)])
def test_a_margin_is_the_newsvendors_quantile(pressure, margin):
    """The rarest hundredth of the errors is left out."""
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
