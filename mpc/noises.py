"""The Kalman filter's noises as parameters.

An agent that measures its states and has no filter starts with noises of zero. It has a filter
under any parameters that give its sensors a noise.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.kalman import Filter
from meshmpc.mpc.problem import Problem

NOISES = SENSOR, PROCESS, DRIFT = "noises.sensor", "noises.process", "noises.drift"


def deviations(problem: Problem) -> dict[str, Array]:
    """As described: of each sensor, of each state in one step, and of each bias."""
    n, kalman = problem.layout.states, problem.filter
    if kalman is None:
        return {SENSOR: np.zeros(n), PROCESS: np.zeros(n), DRIFT: np.zeros(0)}
    moving = np.sqrt(np.diag(kalman.process))
    return {SENSOR: kalman.sensor, PROCESS: moving[:n], DRIFT: moving[n:]}


def filter_with(problem: Problem, parameters: Mapping[str, Array]) -> Filter | None:
    """The described filter itself, where these noises are the described ones."""
    described, kalman, sensor = deviations(problem), problem.filter, parameters[SENSOR]
    if not sensor.all() or all(np.array_equal(parameters[n], described[n]) for n in NOISES):
        return kalman
    moving = np.append(parameters[PROCESS], parameters[DRIFT])
    if kalman:
        given = np.append(described[PROCESS], described[DRIFT])
        factors = moving / np.where(given > 0, given, 1)
        return replace(kalman, sensor=sensor, process=kalman.process * np.outer(factors, factors))
    n, size = len(sensor), problem.layout.size
    rest = problem.remainders.formulas.typical if problem.remainders else np.eye(size)[-1]
    covariances = np.diag(moving**2), np.diag(moving**2 + sensor**2)
    return Filter(
        np.arange(n), problem.outputs, np.zeros((n, 0)), sensor, *covariances, sensor, rest
    )
