"""Fitting a Kalman filter's noises to a record, and the model with them, by maximum likelihood.

The filter's gain rests on the noises' ratios alone. So the search is over those, with the common
scale concentrated out, and that scale then follows from the size of the prediction errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are, solve_triangular
from scipy.optimize import least_squares

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.kalman import PROCESS as USUAL_PROCESS
from meshmpc.mpc.kalman import Filter
from meshmpc.mpc.noises import DRIFT, NOISES, PROCESS, SENSOR, deviations, filter_with
from meshmpc.mpc.parameters import Parameters, flatten
from meshmpc.mpc.prediction import Record, one_step
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.outliers import leverage_weights, spread

SPREAD = 2.0  # the prior's standard deviation, of the noises' logarithms
FURTHEST = 3.0  # standard deviations of the prior, by which one fit may move
LEAST_STEPS = 100


class Candidates(NamedTuple):
    """Models by coordinates, in standard deviations of their prior, from its mean."""

    at: Callable[[Array], Parameters]
    start: Array

    @classmethod
    def only(cls, parameters: Parameters) -> "Candidates":
        return cls(lambda _: parameters, np.zeros(0))


def most_likely(problem: Problem, models: Candidates, record: Record) -> Parameters | None:
    """The best of the models, with its noises. None if the record shows nothing."""
    read, F = np.isfinite(record.readings).all(axis=1), transition(problem, models.at(models.start))
    if read.sum() < LEAST_STEPS:
        return None
    prior = deviations(problem)
    if problem.filter is None:  # an even split of the model's errors
        half = spread(record.readings[1:] - record.stages[:-1] @ F.T) / 2
        prior |= {SENSOR: half, PROCESS: half}
    *cuts, count = np.cumsum([len(prior[name]) for name in NOISES])

    def at(coordinates: Array, scale: float = 1) -> Parameters:
        values = scale * flatten(prior, NOISES) * np.exp(SPREAD * coordinates[:count])
        return models.at(coordinates[count:]) | dict(
            zip(NOISES, np.split(values, cuts), strict=True)
        )

    def whitened(coordinates: Array) -> tuple[Array, float]:
        """The errors in units of their predicted spread, and that spread's geometric mean."""
        parameters = at(coordinates)
        kalman, F = filter_with(problem, parameters), transition(problem, parameters)
        if kalman is None:
            raise ValueError("the readings have no error")
        errors = (record.readings - one_step(F, kalman, record, np.ones(2)).outputs)[read]
        C = kalman.outputs[:, kalman.columns]
        root = np.linalg.cholesky(C @ predicted(kalman, F) @ C.T + np.diag(kalman.sensor**2))
        return solve_triangular(root, errors.T, lower=True).T, np.exp(
            np.log(root.diagonal()).mean()
        )

    def misfit(coordinates: Array) -> Array:
        errors, size = whitened(coordinates)
        return np.append(errors * weights * size / unit, coordinates)

    start = np.append(np.zeros(count), models.start)
    try:
        with np.errstate(all="ignore"):
            errors, size = whitened(start)
            weights = np.sqrt(leverage_weights(errors))[:, None]  # these draw in wild ones alone
            unit = size * np.sqrt(np.mean((errors * weights) ** 2))
            bounds = start - FURTHEST, start + FURTHEST
            best = least_squares(misfit, start, bounds=bounds, ftol=1e-4, max_nfev=12).x
            found = at(best, np.sqrt(np.mean((whitened(best)[0] * weights) ** 2)))
    except (ValueError, np.linalg.LinAlgError):
        return None
    return _with_what_records_hide(problem, found)


def _with_what_records_hide(problem: Problem, found: Parameters) -> Parameters:
    """Two noises stay as large against the sensors' as in the described or the default filter.

    A record without a change of load says nothing of the next, which the bias is there for. And a
    filter's errors come back to it through its neighbours' estimates. No one agent's record shows
    that, and filters that trust their models too far are not stable together.
    """
    if problem.filter is None:
        least = {PROCESS: USUAL_PROCESS * found[SENSOR], DRIFT: found[DRIFT]}
    else:
        given = deviations(problem)
        scale = np.exp(np.mean(np.log(found[SENSOR] / given[SENSOR])))
        least = {name: scale * given[name] for name in (PROCESS, DRIFT)}
    copied = problem.layout.copied_states
    names = (PROCESS, DRIFT) if copied.stop > copied.start else (DRIFT,)
    return found | {name: np.maximum(found[name], least[name]) for name in names}


def without_sensor_noise(problem: Problem, parameters: Parameters, residuals: Array) -> Array:
    """The residuals of readings, shrunk to the size of a learned filter's errors in the states."""
    kalman = filter_with(problem, parameters)
    if kalman is None or kalman is problem.filter:
        return residuals
    try:
        errors = np.sqrt(predicted(kalman, transition(problem, parameters)).diagonal())
    except (ValueError, np.linalg.LinAlgError):
        return residuals
    shares = errors[problem.layout.x] / (residuals.std(axis=0) + 1e-300)
    return np.asarray(residuals * np.minimum(1, shares))


def predicted(kalman: Filter, F: Array) -> Array:
    """The covariance of the filter's prediction one step ahead, in the long run."""
    size, squares = kalman.size, np.outer(kalman.size, kalman.size)
    A = kalman.moves(F) * size / size[:, None]
    C = kalman.outputs[:, kalman.columns] * size / kalman.sensor[:, None]
    return np.asarray(
        squares * solve_discrete_are(A.T, C.T, kalman.process / squares, np.eye(len(C)))
    )
