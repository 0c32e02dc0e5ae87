"""What an input is taken to be, under actuators that are noisy, slow, coarse or stuck."""

import numpy as np
import pytest

from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.plant.actuators import Actuators, Feedback


def driven(actuator, steps=40):
    """It is sent from 45 toward 70. Returns the commands, what was believed, and who was stuck."""
    actuators = Actuators(InputLimits(*np.array([[0.0], [100], [-2], [2], [0], [0]])))
    position, rows = 45.0, []
    for step in range(steps):
        feedback = Feedback.none(1)
        feedback.present[0] = position
        actuators.observe(feedback, np.full(1, np.nan))
        command = actuators.allowed(np.array([70.0]))
        rows.append([command[0], actuators.applied[0], position, actuators.stuck[0]])
        actuators.command(command, np.ones(1, bool))
        position = actuator(step, position, command[0])
    return np.transpose(rows)


@pytest.mark.parametrize(
    "actuator",
    [
        lambda step, _, command: command + 0.3 * np.sin(step**2),
        lambda _, position, command: position + 0.4 * (command - position),
        lambda _, __, command: round(command),
    ],
    ids=["noisy", "slow", "coarse"],
)
def test_an_imperfect_actuator_gets_there_and_is_not_called_stuck(actuator):
    commands, believed, real, stuck = driven(actuator)
    assert commands[-5:].tolist() == [70] * 5
    assert np.abs(np.diff(commands, prepend=45)).max() <= 2
    assert np.abs(believed - real).max() <= 1.001
    assert not stuck.any()


def test_a_stuck_one_is_named_and_is_freed_without_a_jump():
    commands, believed, real, stuck = driven(lambda step, at, command: at if step < 20 else command)
    assert np.flatnonzero(stuck).tolist() == list(range(3, 21))
    assert commands[:21].tolist() == [47] * 21
    np.testing.assert_array_equal(believed, real)
