"""Learning beside control on plants that misbehave, in logical time."""

from functools import partial

import numpy as np
import pytest
from online import learned_online
from unkind import Unkind, lags, true_cost

import meshmpc
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator


def by_hundreds(costs):
    return np.reshape(costs[: len(costs) // 100 * 100], (-1, 100)).sum(axis=1)


def distinct(policies):
    return list({str(policy.to_dict()): policy for policy in policies}.values())


def test_the_academic_example_is_learned_and_served_only_once_proven():
    scenario = meshmpc.load("academic")
    plant = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    found = learned_online(scenario, plant, 830)
    start, learned = distinct(found.policies)
    assert found.policies[70].to_dict() == start.to_dict()
    assert learned.blocks("1")["b"][0] < -0.03
    assert found.costs[-100:-20].mean() < found.costs[:100].mean() / 5


def test_a_wild_reading_does_no_lasting_harm():
    plant = Unkind(4, "wild", lags, fault=range(250, 251))
    found = learned_online(plant.scenario, plant.as_plant(), 560)
    assert np.flatnonzero(found.flawed).tolist() == [249, 250]
    assert np.sum(plant.costs[410:510]) < 1.5 * np.sum(plant.costs[140:240])


@pytest.mark.parametrize("trouble", ["stuck", "dead"])
def test_a_long_fault_leaves_no_policy_that_is_worse_than_the_start(trouble):
    plant = Unkind(8, trouble, lags, fault=range(250, 550))
    found = learned_online(plant.scenario, plant.as_plant(), 1000)
    assert found.flawed[250:550].all() == (trouble == "dead")
    assert np.median(by_hundreds(plant.costs)[7:]) < 1.1 * by_hundreds(plant.costs)[0]
    start, *later = (true_cost(plant, policy, 2) for policy in distinct(found.policies))
    assert max(later, default=0) < start


def test_steps_with_an_input_in_manual_are_dropped():
    plant = Unkind(0, "load", lags)
    manual = lambda step: OperatorCommands(manual={0: 0.3} if 50 <= step < 80 else {})  # noqa: E731
    found = learned_online(plant.scenario, plant.as_plant(), 120, manual)
    assert np.flatnonzero(found.flawed).tolist() == list(range(51, 81))
