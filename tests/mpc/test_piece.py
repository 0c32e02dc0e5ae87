"""A QP that has settled on a piece, against an interior-point solve of its sparse form."""

import numpy as np
import pytest
from networks import like_agents, random_network

import meshmpc
from meshmpc.mpc import piece
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.solution import plans
from meshmpc.mpc.solvers import Daqp, SolveError
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.protocols.topology import Sharing


class Asked:
    """One agent's QP, with a random question."""

    def __init__(self, scenario, agent, seed, solver="daqp", size=1.0, fixed=False):
        problem, rng = scenario.problems[agent], np.random.default_rng(seed)
        entries, layout = Sharing(problem, scenario.places[agent]).entries, problem.layout
        stages = Stages(problem, initial_parameters(problem))
        self.qp, self.count = LocalQp(Structure(problem, entries), stages, solver), len(entries)
        known = np.zeros((problem.horizon + 1, layout.size))
        known[0, : layout.u.start], known[:, -1] = size * rng.normal(size=layout.u.start), 1
        safe, exploration = problem.inputs.safe, rng.normal(size=layout.inputs)
        self.question = Question(known, safe, safe if fixed else None, exploration)
        self.penalty = rng.uniform(0.5, 5, len(entries))
        self.base = self.qp.ask(self.question, self.penalty)

    def shared(self, target):
        moved = np.empty(self.count)
        self.qp.respond(np.append(target, 1), moved)
        return self.base + moved

    def plan(self):
        return plans(self.qp.stages, [self.qp.solution()])


@pytest.fixture
def solves(monkeypatch):
    """Grows with each call of DAQP."""
    calls, solve = [], Daqp.solve
    monkeypatch.setattr(Daqp, "solve", lambda *given: calls.append(1) or solve(*given))
    return calls


def assert_same_plan(quick, exact):
    stages, inputs = exact.plan().trajectory, exact.qp.stages.problem.layout.u
    np.testing.assert_allclose(quick.plan().trajectory, stages, atol=1e-5)
    np.testing.assert_allclose(quick.qp.inputs(), stages[0, :-1, inputs], atol=1e-5)


def walk(scenario, agent, seed, solves, **options):
    """Small steps, which must mostly stay on the piece, and leaps, which need not."""
    quick, exact = (Asked(scenario, agent, seed, s, **options) for s in ("daqp", "clarabel"))
    rng, on_piece = np.random.default_rng(seed), 0
    for size in (0.1, 1, 5):
        target = size * rng.normal(size=quick.count)
        np.testing.assert_allclose(quick.shared(target), exact.shared(target), atol=1e-5)
        quick.qp.settle()
        for step in (1e-4, 1e-2, 0.1, 1):
            near, before = target + step * rng.normal(size=quick.count), len(solves)
            np.testing.assert_allclose(quick.shared(near), exact.shared(near), atol=1e-5)
            assert_same_plan(quick, exact)
            on_piece += len(solves) == before
    assert on_piece >= 3


@pytest.mark.parametrize("seed", range(24))
def test_on_a_piece_and_off_it_the_answer_is_the_qps(seed, solves):
    scenario = meshmpc.load(random_network(seed, 3, general=seed % 2))
    walk(scenario, seed % 3, seed, solves, size=(0.1, 1, 3)[seed // 8], fixed=seed % 4 > 1)


def test_so_it_is_for_an_agent_whose_copies_are_combined(solves):
    grid = meshmpc.load(like_agents(shape="grid", rows=3, columns=3))
    assert Asked(grid, 4, 0).qp._scaled.copies
    walk(grid, 4, 0, solves, size=0.2)


def test_a_piece_has_the_multipliers_of_limits_that_are_held_and_exceeded(solves):
    scenario, shares = meshmpc.load("academic"), []
    prices = scenario.problems[1].prices
    for seed in range(8):
        quick, exact = (Asked(scenario, 1, seed, name, size=2) for name in ("daqp", "clarabel"))
        target = np.random.default_rng(seed).normal(size=quick.count)
        quick.shared(target)
        quick.qp.settle()
        solves.clear()
        for asked in (quick, exact):
            asked.shared(target + 1e-5)
        assert not solves
        ours, theirs = quick.plan(), exact.plan()
        np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-5)
        assert_same_plan(quick, exact)
        np.testing.assert_allclose(ours.costates, theirs.costates, atol=1e-5)
        shares += (theirs.multipliers[0, 1:-1] / prices[1:-1]).ravel().tolist()
    held, _ = np.histogram(shares, [-0.999, -0.001, 0.001, 0.999])
    assert held.all()
    assert [min(shares), max(shares)] == pytest.approx([-1, 1])


def test_a_new_question_or_penalty_is_not_answered_from_the_old_piece():
    scenario = meshmpc.load("academic")
    used, target = Asked(scenario, 1, 0, size=0.1), np.full(72, 0.3)
    for seed, own_penalty in ((1, False), (2, True)):
        used.shared(target)
        used.qp.settle()
        fresh = Asked(scenario, 1, seed, size=0.1)
        penalty = fresh.penalty if own_penalty else used.penalty
        for asked in (used, fresh):
            asked.base = asked.qp.ask(fresh.question, penalty)
        for _ in range(2):
            np.testing.assert_allclose(used.shared(target), fresh.shared(target), atol=1e-9)
            used.qp.settle()


@pytest.mark.parametrize("name", ["academic", "power", "building"])
def test_a_piece_follows_the_state_and_the_disturbances(name, solves):
    scenario, rng, on_piece = meshmpc.load(name), np.random.default_rng(0), 0
    quick, exact = (Asked(scenario, 1, 0, solver, size=0.3) for solver in ("daqp", "clarabel"))
    start, target = quick.question.known, 0.1 * rng.normal(size=quick.count)
    for step in (0, 1e-4, 1e-3, 1e-2, 1, 0, 1e-3):
        known, before = start.copy(), len(solves)
        known[:, :-1] += step * rng.normal(size=known[:, :-1].shape)
        for asked in (quick, exact):
            asked.base = asked.qp.ask(Question(known, asked.question.previous_input), asked.penalty)
        np.testing.assert_allclose(quick.shared(target), exact.shared(target), atol=1e-5)
        assert_same_plan(quick, exact)
        on_piece += len(solves) == before
        quick.qp.settle()
    assert on_piece >= 3


def test_a_piece_is_not_kept_when_the_previous_input_moves_a_rate_limit():
    agent = {"model": {"A": 0.9, "B": 1}, "cost": {"Q": 1, "R": 0.01}}
    limits = {"limits": {"rate": {"lower": -0.1, "upper": 0.1}}}
    asked = Asked(meshmpc.load({"horizon": 4, "agents": {"only": agent | limits}}), 0, 0)
    known = asked.question.known.copy()
    known[0, 0] = 50
    for previous in (0.0, 0.0, 0.5, 0.5):
        asked.qp.ask(Question(known, np.array([previous])), asked.penalty)
        asked.shared(np.zeros(0))
        assert asked.qp.inputs()[0] == pytest.approx(previous - 0.1)
        asked.qp.settle()


def test_a_piece_that_was_made_for_a_wild_state_keeps_no_trace_of_it(solves):
    unlimited = {"model": {"A": 0.9, "B": 1}, "cost": {"Q": 1, "R": 1}}
    scenario = meshmpc.load({"horizon": 4, "agents": {"only": unlimited}})
    used, fresh, target = Asked(scenario, 0, 0, size=1e14), Asked(scenario, 0, 0), np.zeros(0)
    used.qp.ask(used.question._replace(exploration=None), used.penalty)
    used.shared(target)
    used.qp.settle()
    solves.clear()
    for asked in (used, fresh):
        asked.qp.ask(fresh.question._replace(exploration=None), asked.penalty)
        asked.shared(target)
    assert len(solves) == 1
    assert np.abs(fresh.plan().trajectory[0, 0, :2]).min() > 0.01
    np.testing.assert_allclose(used.plan().trajectory, fresh.plan().trajectory, atol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_target_that_is_not_finite_fails_as_it_does_without_a_piece(bad):
    scenario = meshmpc.load("academic")
    asked, target = Asked(scenario, 0, 0), np.zeros(36)
    asked.shared(target)
    asked.qp.settle()
    target[5] = bad
    with np.errstate(all="ignore"), pytest.raises(SolveError):
        asked.shared(target)


@pytest.mark.parametrize("limit", ["LARGEST", "MOST_ENTRIES"])
def test_a_qp_that_is_too_flat_or_too_large_stays_with_its_solver(limit, monkeypatch, solves):
    monkeypatch.setattr(piece, limit, 1)
    asked, target = Asked(meshmpc.load("academic"), 0, 0, size=0.1), np.zeros(36)
    first = asked.shared(target)
    asked.qp.settle()
    solves.clear()
    np.testing.assert_allclose(asked.shared(target), first, atol=1e-9)
    assert solves
