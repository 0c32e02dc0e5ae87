"""The noise model: what a response leaves unexplained is sensor noise and a load that drifts.

The load is a random walk, or one that returns to its mean. It reaches the output through a lag::

    load(k) = a load(k-1) + w(k),         a = exp(-interval / memory)
    x(k) = b x(k-1) + (1 - b) load(k),    b = exp(-interval / lag)
    error(k) = x(k) + e(k)

Here w and e are white. The variance of w is that of e, times `strength` and the interval. This is a
Box-Jenkins model: strong drift makes it a differencing of the log, and no drift makes it a free
run. The errors' second differences have a banded covariance, so the exact likelihood is cheap even
for readings that are uneven in time (Ansley, Biometrika 66, 1979).
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.optimize import minimize

from meshmpc.mpc.arrays import Array

EVIDENCE = 4.0  # by which drift must lower -2 log likelihood: Akaike's price of its two numbers
RETURNS = 6.6  # by which a finite memory must lower it further: the 1% point of χ²
FOR_EVER = 1e12  # a random walk's memory


class Drift(NamedTuple):
    strength: float
    lag: float
    memory: float = FOR_EVER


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

    A load that is not `lagged` is a random walk that acts within a reading. A random walk is the
    cautious choice, as it leaves a log the least to say on gains, so a memory needs clear evidence.
    """
    interval, longest = _usual_interval(max(times, key=len)), np.log(max(map(len, times)))

    def drift_at(logarithms: Array) -> Drift:
        """Of the variance that the load adds to the next reading, the lag, and any memory."""
        added, lag, *memory = np.exp(logarithms).tolist()
        return Drift(added * (1 + lag) ** 2 / interval, *(t * interval for t in (lag, *memory)))

    def misfit(logarithms: Array) -> float:
        return deviance(drift_at(logarithms))

    def search(starts: Iterable[Sequence[float]]) -> tuple[float, Array]:
        start = min(map(np.array, starts), key=misfit)
        bounds = np.array([(-4 * longest, 12), (-2, longest if lagged else -1), (-2, longest)])
        bounds, corners = bounds[: len(start)], 0.9 * np.eye(len(start) + 1, len(start))
        start = start.clip(*bounds.T)
        options = {"initial_simplex": start + corners, "xatol": 0.3, "fatol": 0.3}
        found = minimize(misfit, start, method="Nelder-Mead", bounds=bounds, options=options)
        return found.fun, found.x

    lags = (-1, 1.5, longest - 1) if lagged else (-2,)
    least, best = search(product((-12, -9, -6, -3, -1, 1, 5), lags))
    found = [(deviance(None), None), (least + EVIDENCE, drift_at(best))]
    if lagged:
        least, best = search((best[0], *each) for each in product((-1, best[1]), (1, 2.5, 4)))
        found.append((least + EVIDENCE + RETURNS, drift_at(best)))
    return min(found, key=lambda each: each[0])[1]


def plausible(
    deviance: Callable[[Drift | None], float], best: Drift | None
) -> list[tuple[float, Drift | None]]:
    """Drifts around the likeliest, with their probabilities. A longer lag needs a stronger load."""
    if best is None:
        return [(1.0, None)]
    factors = np.exp(np.linspace(-1.2, 1.2, 7))
    drifts = [
        best._replace(strength=best.strength * stronger * longer, lag=best.lag * longer)
        for stronger, longer in product(factors, factors)
    ]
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
    kept = np.exp(-intervals[1:] / drift.memory)
    differences = np.zeros((3, len(times)))
    differences[0] = now
    differences[1, 1:] = before[1:] - kept * now[:-1]
    differences[2, 1:] = -kept * before[:-1]

    shocks = -drift.memory / 2 * np.expm1(-2 * intervals / drift.memory)
    behind = shocks[0] * drift.lag / (drift.lag + drift.memory)  # the variance of load - x
    # A random walk's first value is part of the segment's offset.
    shocks[0] = 0 if drift.memory == FOR_EVER else shocks[0] - behind
    shocks[1:2] += behind
    covariance = np.zeros((3, len(times)))
    covariance[0] = (1 + 1e-13) * (differences**2).sum(axis=0) + drift.strength * shocks
    covariance[1, :-1] = (differences[:2, :-1] * differences[1:, 1:]).sum(axis=0)
    covariance[2, :-2] = differences[0, :-2] * differences[2, 2:]
    return differences, dpbtrf(covariance, lower=1)[0]
