"""The noise model: what a response leaves unexplained is sensor noise and a load that drifts.

The load is a random walk, and it reaches the output through a lag::

    load(k) = load(k-1) + w(k)
    x(k) = b x(k-1) + (1 - b) load(k),    b = exp(-interval / lag)
    error(k) = x(k) + e(k)

Here w and e are white, and the variance of w is `strength` times the interval times that of e. This
is a Box-Jenkins model with an integrator. Strong drift makes it a differencing of the log, and no
drift makes it a free run. The errors' second differences have a banded covariance, so the exact
likelihood is cheap even for readings that are uneven in time (Ansley, Biometrika 66, 1979).
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.optimize import minimize

from meshmpc.mpc.arrays import Array

EVIDENCE = 4.0  # by which drift must lower -2 log likelihood: Akaike's price of its two numbers


class Drift(NamedTuple):
    strength: float
    lag: float


class Whitener:
    """Turns errors that follow a noise model into independent ones, in each segment of a log."""

    def __init__(self, drift: Drift | None, times: Sequence[Array]) -> None:
        """The errors are scaled so that their sum of squares alone gives the likelihood."""
        self._bands = [_bands(drift, each) for each in times] if drift else []
        ratios = [factor[0] / differences[0] for differences, factor in self._bands]
        self._scale = float(np.exp(np.log(np.concatenate(ratios)).mean())) if ratios else 1.0

    def __call__(self, segment: int, columns: Array) -> Array:
        if not self._bands:
            return columns
        differences, factor = self._bands[segment]
        rows = columns.T
        differenced = differences[0] * rows
        differenced[:, 1:] += differences[1, 1:] * rows[:, :-1]
        differenced[:, 2:] += differences[2, 2:] * rows[:, :-2]
        return np.asarray(self._scale * dtbtrs(factor, differenced.T, uplo="L")[0])


def likeliest(
    deviance: Callable[[Drift | None], float], times: Sequence[Array], lagged: bool = True
) -> Drift | None:
    """The drift with the least `deviance`, which is -2 log likelihood, or None if none shows.

    A load that is not `lagged` acts within a reading.
    """
    interval = _usual_interval(max(times, key=len))
    count = max(map(len, times))

    def drift_at(logarithms: Array) -> Drift:
        """Of the variance that the load adds to the next reading, and of the lag."""
        added, lag = np.exp(logarithms)
        return Drift(float(added * (1 + lag) ** 2 / interval), float(lag * interval))

    def misfit(logarithms: Array) -> float:
        return deviance(drift_at(logarithms))

    bounds = np.array([(-4 * np.log(count), 12), (-2, np.log(count) if lagged else -1)])
    lags = (-1, 1.5, np.log(count) - 1) if lagged else (-2,)
    grid = map(np.array, product((-12, -9, -6, -3, -1, 1, 5), lags))
    start = min(grid, key=misfit).clip(*bounds.T)
    options = {"initial_simplex": start + 0.9 * np.eye(3, 2), "xatol": 0.2, "fatol": 0.2}
    found = minimize(misfit, start, method="Nelder-Mead", bounds=bounds, options=options)
    return drift_at(found.x) if found.fun < deviance(None) - EVIDENCE else None


def plausible(
    deviance: Callable[[Drift | None], float], best: Drift | None
) -> list[tuple[float, Drift | None]]:
    """Drifts around the likeliest, with their probabilities. A longer lag needs a stronger load."""
    if best is None:
        return [(1.0, None)]
    factors = np.exp(np.linspace(-1.2, 1.2, 7))
    drifts = [Drift(best.strength * a * b, best.lag * b) for a, b in product(factors, factors)]
    deviances = np.array([deviance(each) for each in drifts])
    weights = np.exp((deviances.min() - deviances) / 2)
    return [(w, d) for w, d in zip(weights / weights.sum(), drifts, strict=True) if w > 1e-3]


def restricted_deviance(signals: Array, weights: Array, spare: int) -> float:
    """-2 log of the restricted likelihood (Patterson and Thompson, Biometrika 58, 1971).

    A model takes up some of the drift, so the plain likelihood would show too little of it. The
    whitened `signals` are the prediction's slopes by the model's numbers, and then the errors. The
    `weights` hold those numbers to their priors, and `spare` errors are left over by the fit.
    """
    signals = np.vstack([signals, np.diag(np.append(weights, 0))])
    squares = np.diagonal(np.linalg.qr(signals, "r")) ** 2
    squares += 1e-14 * (signals**2).sum(axis=0) + 1e-300
    return float(spare * np.log(squares[-1]) + np.log(squares[:-1]).sum())


def _usual_interval(times: Array) -> float:
    return float((times[-1] - times[0]) / max(1, len(times) - 1)) or 1.0


def _bands(drift: Drift, times: Array) -> tuple[Array, Array]:
    """The differences that turn x into w, and the Cholesky factor of the differenced errors.

    Row j of the differences has the weights of the errors j readings earlier.
    """
    usual = _usual_interval(times)
    intervals = np.append(np.inf, np.maximum(times[1:] - times[:-1], usual / 10))
    now = -1 / np.expm1(-intervals / drift.lag)  # load(k) = now x(k) + before x(k-1)
    before = 1 - now
    differences = np.zeros((3, len(times)))
    differences[0] = now
    differences[1, 1:] = before[1:] - now[:-1]
    differences[2, 1:] = -before[:-1]

    intervals[0] = 0  # the load's first value is part of the segment's offset
    intervals[1:2] += drift.lag / 2  # at first, x is behind the load by its usual amount
    covariance = np.zeros((3, len(times)))
    covariance[0] = (1 + 1e-13) * (differences**2).sum(axis=0) + drift.strength * intervals
    covariance[1, :-1] = (differences[:2, :-1] * differences[1:, 1:]).sum(axis=0)
    covariance[2, :-2] = differences[0, :-2] * differences[2, 2:]
    return differences, dpbtrf(covariance, lower=1)[0]
