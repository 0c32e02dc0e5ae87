"""How well a model predicts a record. `fit` and learning both minimise these errors.

The predictor is::

    ξ(k+1) = A ξ(k) + drive(k) + K e(k),    e(k) = y(k) - C ξ(k) - through(k)

With K = 0 the model runs free. With a Kalman gain the errors are one step ahead, which stays right
for an unstable plant and in a closed loop.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur, solve_discrete_are

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.kalman import Filter


class Record(NamedTuple):
    """Some steps of one agent."""

    stages: Array  # z. The states and biases in it are not used
    readings: Array  # NaN where there is none
    starts: Sequence[int]  # the rows at which the state is unknown: the first, and after a break

    @classmethod
    def of(cls, stages: Array, following: Array, readings: Array) -> "Record":
        """There is a break wherever a stage's states are not those `following` the one before."""
        moved = (stages[1:, : following.shape[1]] != following[:-1]).any(axis=1)
        return cls(stages, readings, np.flatnonzero(np.append(True, moved)).tolist())


class Prediction(NamedTuple):
    outputs: Array
    states: Array  # ξ


def simulated(F: Array, stages: Array) -> Array:
    """The stages with the states that follow from zero."""
    stages, x = stages.copy(), slice(len(F))
    stages[:, x] = 0
    stages[:, x] = _states(F[:, x], stages @ F.T)
    return stages


def free_run(F: Array, outputs: Array, record: Record, offsets: bool = False) -> Prediction:
    """`outputs` are rows on z. With `offsets`, each stretch adds a constant to each output."""
    known, x, extra = record.stages.copy(), slice(len(F)), len(outputs) * offsets
    known[:, x] = 0
    A, C = (
        block_diag(F[:, x], np.eye(extra)),
        np.hstack([outputs[:, x], np.eye(len(outputs), extra)]),
    )
    drive = np.pad(known @ F.T, ((0, 0), (0, extra)))
    return _predicted(A, C, 0 * C.T, drive, known @ outputs.T, record)


def one_step(F: Array, kalman: Filter, record: Record, noises: Array) -> Prediction:
    """By the agent's filter, with its process noise and its drift times the two `noises`."""
    known, size = record.stages.copy(), kalman.size
    known[:, kalman.columns] = 0
    A, C = kalman.moves(F), kalman.outputs[:, kalman.columns]
    factors = np.where(np.arange(len(A)) < len(F), *noises) / size
    process = kalman.process * np.outer(factors, factors)
    seen = C * size / kalman.sensor[:, None]
    steady = solve_discrete_are((A * size / size[:, None]).T, seen.T, process, np.eye(len(C)))
    gain = A @ kalman.gain(steady * np.outer(size, size), np.arange(len(C)))
    drive = np.pad(known @ F.T, ((0, 0), (0, len(A) - len(F))))
    return _predicted(A, C, gain, drive, known @ kalman.outputs.T, record)


def _predicted(
    A: Array, C: Array, gain: Array, drive: Array, through: Array, record: Record
) -> Prediction:
    """Each stretch starts from the state that fits it best, which is a linear problem."""
    measured, closed = np.isfinite(record.readings), A - gain @ C
    wanted = held(record.readings) - through
    drive = drive + wanted @ gain.T
    ends = [*record.starts, len(drive)]
    powers = _powers(closed, int(np.diff(ends).max()))
    states = _states(closed, drive)
    units = np.abs(np.diff(wanted, axis=0)).mean(axis=0) + 1e-100
    for start, stop in pairwise(ends):
        own, seen = slice(start, stop), measured[start:stop]
        effects = (C / units[:, None] @ powers[: stop - start])[seen]
        misses = ((wanted[own] - states[own] @ C.T) / units)[seen]
        sizes = np.linalg.norm(effects, axis=0) + 1e-100
        first = np.linalg.lstsq(effects / sizes, misses, rcond=1e-8)[0] / sizes
        states[own] += powers[: stop - start] @ first
    return Prediction(through + states @ C.T, states)


def held(values: Array) -> Array:
    """Each NaN takes the value before it in its column, or else the first that there is."""
    known = np.isfinite(values)
    latest = np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(values, np.maximum.accumulate(latest), 0))


def _states(A: Array, drive: Array) -> Array:
    """``ξ(k+1) = A ξ(k) + drive(k)`` from zero. In Schur's form each entry is one scalar filter."""
    from scipy.signal import lfilter  # slow to import, and most agents never need it

    triangle, basis = schur(A, "complex")
    modes = (drive @ basis.conj()).T.copy()
    for i in reversed(range(len(A))):
        pushed = modes[i] + triangle[i, i + 1 :] @ modes[i + 1 :]
        modes[i] = lfilter([0, 1], [1, -triangle[i, i]], pushed)
    return np.asarray((basis @ modes).real.T)


def _powers(A: Array, count: int) -> Array:
    powers = np.eye(len(A))[None]
    while len(powers) < count:
        powers = np.concatenate([powers, (powers @ (powers[-1] @ A))[: count - len(powers)]])
    return powers
