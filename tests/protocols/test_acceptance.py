"""The acceptance test, the alarms and the referee, on trials that are written out by hand."""

import numpy as np
import pytest
from in_memory import run
from scipy import stats

import meshmpc
from meshmpc.protocols.learning.acceptance import Judgement, cost_share, harms
from meshmpc.protocols.learning.referee import Referee, Role
from meshmpc.protocols.learning.trial import Trial

AGENT = {
    "model": {"A": 0.9, "B": 0.1},
    "estimator": {"sensor_noise": 0.01},
    "cost": {"Q": 1, "R": 1, "violation": 1},
    "limits": {"state": {"lower": -1, "upper": 1}},
}
PROBLEM = meshmpc.load({"horizon": 3, "agents": {"a": AGENT}}).problems[0]
RANDOM = np.random.default_rng(0)


def trial(cost=1.0, states=0.0, noise=0.05, frozen=(), void=()):
    stages, flaws = np.zeros((100, PROBLEM.layout.size)), np.zeros((100, 2))
    stages[:, 0], stages[:, -1] = states + 0.01 * np.sin(np.arange(100)), 1
    flaws[list(void), 0], flaws[list(frozen), 1] = 1, 1
    costs = cost + noise * RANDOM.normal(size=100)
    return Trial.of(costs, np.abs(stages[:, 0]) > 1, flaws, stages)


def judged(pairs):
    return Judgement.of(
        np.array([cost_share(*pair) for pair in pairs]),
        np.array([harms(PROBLEM, *pair) for pair in pairs]),
    )


def test_the_interval_is_that_of_students_paired_test():
    shares = RANDOM.normal(-0.02, 0.03, 7)
    found = Judgement.of(shares, np.zeros((7, 0)))
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(shares, 0).confidence_interval()
    )


def test_paired_episodes_show_a_small_loss_that_their_spread_would_hide():
    costs = zip([10.0, 55, 31, 80], [1.03, 1.02, 1.04, 1.03], strict=True)
    found = judged([(trial(cost, noise=0), trial(cost * more, noise=0)) for cost, more in costs])
    assert 0 < found.low < found.mean == pytest.approx(0.03, abs=1e-3)


def test_an_equal_policy_is_seldom_called_better():
    calls = [judged([(trial(), trial()) for _ in range(4)]).better for _ in range(200)]
    assert np.mean(calls) < 0.06


def test_two_pairs_are_too_few():
    assert not judged([(trial(1), trial(0.5)) for _ in range(2)]).passed
    assert judged([(trial(1), trial(0.5)) for _ in range(3)]).better


@pytest.mark.parametrize(
    ("start", "challenger", "harmful"),
    [
        (0, 0.005, False),  # within the sensor's noise
        (0, 0.1, True),  # an offset
        (0, np.where(np.arange(100) < 10, 1.2, 0), True),  # a violation
        (np.where(np.arange(100) < 10, 1.5, 0), -0.3, False),  # an offset that keeps the limit
    ],
)
def test_cost_cannot_be_bought_with_offset_or_violations(start, challenger, harmful):
    found = judged([(trial(1, start), trial(0.35, challenger)) for _ in range(3)])
    assert (found.harmful, found.better) == (harmful, not harmful)


def test_doubtful_steps_count_against_a_challenger_and_never_for_it():
    late = np.arange(100) >= 60
    cheap, dear = (trial(1 + late * change, noise=0, frozen=range(60, 100)) for change in (-1, 1))
    assert cost_share(trial(noise=0), cheap) == 0
    assert cost_share(trial(noise=0), dear) > 0.3
    wild = trial(np.where(np.arange(100) == 5, 1e9, 1), noise=0, void=[5])
    assert cost_share(wild, trial(noise=0)) == 0


class Alone:
    async def total(self, own):
        return own


def referee(budget=3.0):
    """Each set of parameters is only a name here."""
    found = Referee(PROBLEM, Alone(), "start", budget, online=True)
    run(found.start_ran(trial(), False))
    return found


def contest(judge, name, cost, start=1.0):
    run(judge.passed(name, trial(cost)))
    return run(judge.start_ran(trial(start), False))


def fail(judge, cost, recheck=1.0, steps=10):
    bad = trial(np.where(np.arange(100) < steps, cost, recheck))
    assert run(judge.alarmed(Role.CHALLENGER, bad.part(slice(steps))))
    judge.withdraw(bad.part(slice(steps)), bad)
    run(judge.rechecked(trial(recheck)))


def test_the_policy_is_the_start_until_the_test_is_passed_and_again_once_a_pair_is_lost():
    judge, policies = referee(), []
    for number, cost in enumerate([0.8, 0.8, 0.8, 0.8, 1.01]):
        contest(judge, number, cost)
        policies.append(judge.now.policy)
    assert policies == ["start", "start", 2, 3, "start"]


def test_a_plant_that_became_cheaper_proves_nothing():
    judge = referee()
    for number in range(4):
        contest(judge, number, 0.55, start=0.5)
    assert (judge.now.policy, judge.now.champion) == ("start", "start")


@pytest.mark.parametrize("role", [Role.CHALLENGER, Role.EXPLORING])
def test_a_trial_ends_within_a_block_of_breaking_a_limit_though_it_costs_less(role):
    judge, outside = referee(), trial(0.5, np.where(np.arange(100) >= 20, 1.1, 0))
    assert not run(judge.alarmed(role, outside.part(slice(20))))
    assert run(judge.alarmed(role, outside.part(slice(30))))


def test_three_failures_stop_learning():
    judge = referee()
    for _ in range(3):
        assert not judge.stopped
        fail(judge, 2)
    assert "3 trials in a row" in judge.stopped


def test_the_budget_stops_learning():
    judge = referee()
    fail(judge, 21)
    assert (judge.stopped, judge.now.spent) == (None, pytest.approx(2, abs=0.05))
    fail(judge, 21)
    assert "budget" in judge.stopped


def test_a_plant_that_became_dearer_is_no_failure():
    judge = referee()
    fail(judge, 30, recheck=30)
    assert (judge.now.failures, judge.now.spent) == (0, pytest.approx(0, abs=0.01))


def test_an_alarm_leaves_the_reference_as_strict_as_it_was():
    judge = referee()
    run(judge.passed("good", trial(0.9)))
    fail(judge, 3, recheck=0.9, steps=100)
    judge.plant_changed()
    assert run(judge.alarmed(Role.CHALLENGER, trial(1.2)))
    assert run(judge.alarmed(Role.EXPLORING, trial(1.6)))


@pytest.mark.parametrize("unstable", [False, True])
def test_a_start_that_lost_an_unstable_plant_is_not_tried_again(unstable):
    judge = Referee(PROBLEM, Alone(), "start", 3.0, online=True)
    judge.ran_away(trial(1.2 ** np.arange(100)).part(slice(30)), 100)
    run(judge.rescued("rescuer", unstable))
    assert judge.now.champion == ("rescuer" if unstable else "start")
    for number in range(3):
        run(judge.passed(number, trial()))
    assert (judge.start_is_due, judge.now.policy) == ((False, 2) if unstable else (True, "start"))


def test_the_bump_of_going_back_to_the_start_is_not_held_against_it():
    judge = Referee(PROBLEM, Alone(), "start", 3.0, online=True, settling=10)
    bumpy = np.where(np.arange(100) < 10, 10, 1)
    run(judge.start_ran(trial(bumpy), False))
    for number in range(3):
        run(judge.passed(number, trial(1.2)))
        assert not any(
            run(judge.alarmed(Role.START, trial(bumpy).part(slice(n)))) for n in (10, 50)
        )
        run(judge.start_ran(trial(bumpy), False))
    assert (judge.now.policy, judge.now.champion) == ("start", "start")
