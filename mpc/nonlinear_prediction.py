"""How well a nonlinear model predicts a record. `prediction` has the same for a linear one.

The model is linearised along a guess of the states, at all steps at once. That gives a linear
predictor which varies in time, and its states are the next guess::

    ξ(k+1) = A(k) (ξ(k) + K(k) e(k)) + drive(k),    e(k) = y(k) - C(k) ξ(k) - through(k)

This is Newton's method on the whole run. Once it has settled, it is the model's own free run if
K = 0, and with Kalman's gains it is the iterated extended Kalman filter.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from meshmpc.mpc.arrays import Array, Mask, finite
from meshmpc.mpc.kalman import Filter
from meshmpc.mpc.prediction import Prediction, Record, held
from meshmpc.mpc.rows.remainders import Remainders
from meshmpc.mpc.stepping import model_slopes, parameter_slopes

SETTLED = 1e-3  # of a state's spread, or of a parameter. The error that is left is its square
MOST_ITERATIONS = 24  # of Newton's method. The second half take half steps, which ends a cycle
RETREATS = (0.01, 0.1, 0.5, 1.0)  # of the way to the typical point, from where there is no value
VAGUE = 100  # times the change that a sensor can just see: how little is known of a first state


class UnsettledError(ValueError):
    """Newton's method has found no run of the model that goes with the record."""


class _Linearisation(NamedTuple):
    states: Array  # along which it was made
    values: Array  # of the parameters
    rows: Array  # on z, for each step and remainder
    by_parameter: Array  # for each step, remainder and parameter
    undefined: Mask  # the remainders that have no value at each step


class Predictor:
    """Runs a model over some steps, again and again as its parameters are fitted.

    It linearises anew only when the parameters or the states have moved. So the finite differences
    of a fit cost no evaluation of the formulas, and see none of an integrator's own error.
    """

    def __init__(self, remainders: Remainders, kalman: Filter, stages: Array) -> None:
        """The states in `stages` are the first guess."""
        self._remainders, self._filter, self._stages = remainders, kalman, stages.copy()
        self._stages[:, remainders.formulas.columns] = 0
        self._last: _Linearisation | None = None

    @property
    def undefined(self) -> Mask:
        """By step and formula: where the last run had no value, so that one nearby stood in."""
        assert self._last
        return self._last.undefined

    def run(
        self,
        F: Array,
        values: Mapping[str, float],
        record: Record,
        noises: Array | None,
        offsets: bool = False,
    ) -> Prediction:
        """As `one_step` with these `noises`, or without any as `free_run`.

        The states are x alone, after the correction by each step's readings.
        """
        remainders, last = self._remainders.at(values), self._last
        numbers = np.array([*remainders.values.values()])
        last = last or self._linearised(remainders, self._stages[:, : len(F)])
        for iteration in range(MOST_ITERATIONS):
            found = self._predicted(F, last, numbers, record, noises, offsets)
            if not finite(found.states):
                break
            moved = found.states - last.states
            spread = found.states.std(axis=0) + SETTLED * self._filter.size[: len(F)]
            is_near = np.allclose(numbers, last.values, rtol=SETTLED, atol=SETTLED**2)
            if is_near and (np.sqrt(np.mean(moved**2, axis=0)) <= SETTLED * spread).all():
                self._last = last
                return found
            share = 1 if 2 * iteration < MOST_ITERATIONS else 0.5
            last = self._linearised(remainders, last.states + share * moved)
        raise UnsettledError("no run of the model could be found that follows the readings")

    def _linearised(self, remainders: Remainders, states: Array) -> _Linearisation:
        z = self._stages.copy()
        z[:, : states.shape[1]] = states
        rows = model_slopes(remainders, z)
        undefined = np.asarray(~np.isfinite(rows).all(axis=2))
        for share in RETREATS:
            if (steps := ~np.isfinite(rows).all(axis=(1, 2))).any():
                z[steps] += share * (remainders.formulas.typical - z[steps])
                rows[steps] = model_slopes(remainders, z[steps])
        if not finite(rows):
            raise UnsettledError(f"{remainders.in_words(undefined)} has no value")
        numbers = np.array([*remainders.values.values()])
        return _Linearisation(states, numbers, rows, parameter_slopes(remainders, z), undefined)

    def _predicted(
        self,
        F: Array,
        along: _Linearisation,
        numbers: Array,
        record: Record,
        noises: Array | None,
        offsets: bool,
    ) -> Prediction:
        kalman, g, n = self._filter, self._remainders.formulas.columns, len(F)
        slopes, known = along.rows.copy(), self._stages.copy()
        slopes[..., -1] += along.by_parameter @ (numbers - along.values)
        known[:, kalman.columns] = 0
        moves, outputs = (each + each[:, g] @ slopes for each in (F, kalman.outputs))
        count, sensors = outputs.shape[:2]
        columns = kalman.columns[: n if noises is None else None]
        size = len(columns) + sensors * (offsets and noises is None)
        A, C = np.tile(np.eye(size), (count, 1, 1)), np.zeros((count, sensors, size))
        A[:, :n, : len(columns)] = moves[..., columns]
        C[..., : len(columns)] = outputs[..., columns]
        C[..., len(columns) :] = np.eye(sensors, size - len(columns))
        drive = np.pad(np.vecdot(moves, known[:, None]), ((0, 0), (0, size - n)))
        through, read = np.vecdot(outputs, known[:, None]), np.isfinite(record.readings)
        wanted, seen = np.where(read, record.readings - through, 0), C * read[..., None]
        gains = 0 * C.mT if noises is None else _gains(kalman, A, seen, noises, n)
        pulls = A @ gains
        states = self._states(
            A - pulls @ seen, drive + _times(pulls, wanted), seen, wanted, record, n
        )
        corrected = states + _times(gains, wanted - _times(seen, states))
        return Prediction(through + _times(C, states), corrected[:, :n])

    def _states(
        self, A: Array, drive: Array, C: Array, wanted: Array, record: Record, n: int
    ) -> Array:
        """Each stretch starts from the state that fits it best. Its first guess is a weak prior."""
        count, size = drive.shape
        starts, guesses = np.array(record.starts), self._stages[:, :n]
        right = np.zeros((count, size, 1 + size))
        right[1:, :, 0], right[starts] = drive[:-1], np.eye(size, 1 + size, 1)
        right[starts, :n, 0] = guesses[starts]
        A = A.copy()
        A[starts - 1] = 0
        solved = _recursion(A, right)
        if not finite(solved):
            return np.nan * drive
        states, effects = solved[..., 0], solved[..., 1:]
        units = np.abs(np.diff(held(record.readings), axis=0)).sum(axis=0) / count
        units = np.maximum(units, SETTLED * self._filter.sensor)
        doubts = np.maximum(np.abs(guesses).max(axis=0), VAGUE * self._filter.size[:n])
        prior = np.eye(n, size) / doubts[:, None]
        for start, stop in pairwise([*record.starts, count]):
            own = slice(start, stop)
            rows = np.vstack([(C[own] @ effects[own] / units[:, None]).reshape(-1, size), prior])
            misses = np.append((wanted[own] - _times(C[own], states[own])) / units, np.zeros(n))
            sizes = np.linalg.norm(rows, axis=0) + 1e-100
            states[own] += effects[own] @ (np.linalg.lstsq(rows / sizes, misses, 1e-8)[0] / sizes)
        return states


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.vecdot(matrices, vectors[:, None]))


def _recursion(A: Array, right: Array) -> Array:
    """``ξ(k) = A(k-1) ξ(k-1) + right(k)``, for each column. It is a banded triangular system."""
    count, size, _ = A.shape
    band = np.zeros((2 * size, count, size))
    for row, column in np.ndindex(size, size):
        band[size + row - column, :, column] = -A[:, row, column]
    flat = band.reshape(2 * size, -1), right.reshape(count * size, -1)
    return np.asarray(dtbtrs(*flat, uplo="L", diag="U")[0]).reshape(right.shape)


def _gains(kalman: Filter, A: Array, C: Array, noises: Array, states: int) -> Array:
    """By step, with the filter's process noise and its drift times the two `noises`."""
    (count, sensors, width), size = C.shape, kalman.size
    factors = np.where(np.arange(width) < states, *noises) / size
    scaled = A * size / size[:, None], C * size / kalman.sensor[:, None]
    _, gains = _riccati(width, sensors, count)(
        kalman.steady / np.outer(size, size),
        *(each.transpose(1, 0, 2).reshape(each.shape[1], -1) for each in scaled),
        kalman.process * np.outer(factors, factors),
    )
    by_step = gains.full().reshape(width, count, sensors).transpose(1, 0, 2)
    return np.asarray(by_step * size[:, None] / kalman.sensor)


@lru_cache(maxsize=32)
def _riccati(size: int, sensors: int, count: int) -> Any:
    """The filter's recursion over so many steps, for sensors whose noise has unit variance."""
    import casadi  # which a linear agent never imports

    P, A, Q = (casadi.SX.sym(name, size, size) for name in "PAQ")
    C = casadi.SX.sym("C", sensors, size)
    K = casadi.solve(C @ P @ C.T + casadi.SX.eye(sensors), C @ P).T
    kept = casadi.SX.eye(size) - K @ C
    following = A @ (kept @ P @ kept.T + K @ K.T) @ A.T + Q  # Joseph's form stays definite
    return casadi.Function("riccati", [P, A, C, Q], [following, K]).mapaccum(count)
