"""One agent's Kalman filter. Its neighbours' estimates and inputs are taken as known.

The state is ξ = (x, w), where the bias w drifts at random and has one entry for each output::

    x(k+1) = F z(k) + noise,   w(k+1) = w(k) + noise,   y(k) = outputs @ z(k) + noise

Both x and w are entries of the stage vector z, so the planner predicts with the bias too. That is
what removes a steady offset.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from meshmpc.mpc.arrays import Array, Indices

# Defaults, as shares of the sensor noise. Only these ratios matter to the filter's gain.
DRIFT = 2.0  # in one step, of the change that the bias makes to an output over the horizon
PROCESS, UNSEEN = 0.3, 0.01  # in one step, of the outputs, and of each state's effect on them
INDEPENDENT = 1e-5  # the least share of a bias's direction that no state may be able to imitate


class UndetectableError(ValueError):
    """A mode that does not die out does not show in the outputs. It is largest in `state`."""

    def __init__(self, state: int, size: float) -> None:
        super().__init__(state, size)
        self.state, self.size = state, size


class Belief(NamedTuple):
    """The filter's estimate, and how uncertain it is."""

    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Filter:
    """The filter's settings. Its state is a `Belief`, which the caller keeps."""

    columns: Indices  # of ξ in z
    outputs: Array  # rows on z
    bias_gain: Array  # the columns of F for w
    sensor: Array  # standard deviations
    process: Array  # the covariance of the noise on ξ
    steady: Array  # the covariance of the prediction, in the long run
    size: Array  # of each entry of ξ that moves an output by about its noise
    rest: Array  # z at the operating point

    def moves(self, F: Array) -> Array:
        """How ξ moves ξ."""
        return np.vstack([F[:, self.columns], np.eye(len(self.columns))[len(F) :]])

    def predicted(self, belief: Belief, F: Array, z: Array) -> Belief:
        """One step on. `z` has the rest of that step's stage vector."""
        z, A = self.with_mean(z, belief.mean), self.moves(F)
        mean = np.append(F.dot(z), belief.mean[len(F) :])
        return Belief(mean, A.dot(belief.covariance).dot(A.T) + self.process)

    def gain(self, covariance: Array, sensors: Indices) -> Array:
        C = self.outputs[np.ix_(sensors, self.columns)] / self.sensor[sensors, None]
        seen = C.dot(covariance)
        return np.linalg.solve(seen.dot(C.T) + np.eye(len(C)), seen).T / self.sensor[sensors]

    def expected(self, belief: Belief, z: Array) -> tuple[Array, Array]:
        """The readings that a belief predicts, and the standard deviations of their errors."""
        C = self.outputs[:, self.columns]
        variances = (C.dot(belief.covariance) * C).sum(axis=1) + self.sensor**2
        return self.outputs.dot(self.with_mean(z, belief.mean)), np.sqrt(variances)

    def corrected(self, belief: Belief, z: Array, readings: Array) -> Belief:
        """By those readings that are finite."""
        sensors = np.flatnonzero(np.isfinite(readings))
        rows, gain = self.outputs[sensors], self.gain(belief.covariance, sensors)
        surprise = readings[sensors] - rows.dot(self.with_mean(z, belief.mean))
        covariance = belief.covariance - gain.dot(rows[:, self.columns]).dot(belief.covariance)
        return Belief(belief.mean + gain.dot(surprise), (covariance + covariance.T) / 2)

    def started(self, F: Array, z: Array, readings: Array) -> Belief:
        """The plant is taken to be at rest at these readings, so that control starts with no bump.

        The bias that this needs is held in doubt, and soon goes if the plant does move.
        """
        sensors, n = np.flatnonzero(np.isfinite(readings)), len(F)
        z = self.with_mean(z, self.rest[self.columns])
        rows = np.vstack([F - np.eye(n, len(z)), self.outputs[sensors]])
        units = np.append(self.size[:n], 1e-4 * self.sensor[sensors])  # the readings come first
        misses = (np.append(np.zeros(n), readings[sensors]) - rows.dot(z)) / units
        effects = rows[:, self.columns] * self.size / units[:, None]
        mean = self.size * np.linalg.lstsq(effects, misses)[0]
        doubt = mean.copy()
        doubt[:n] -= self.size[:n] * np.linalg.lstsq(effects[:, :n], misses)[0]
        return Belief(z[self.columns] + mean, self.steady + np.outer(doubt, doubt))

    def with_mean(self, z: Array, mean: Array) -> Array:
        """Entries of z that are not known count as at the operating point."""
        z = np.where(np.isfinite(z), z, self.rest)
        z[self.columns] = mean
        return z


class Noises(NamedTuple):
    """Standard deviations in one step, in the signals' own units. None leaves the default."""

    sensor: Array
    process: Array | None
    drift: Array | None


def design(
    A: Array, B: Array, outputs: Array, bias: slice, noises: Noises, horizon: int, rest: Array
) -> Filter:
    """`bias` is where w stands in z; it is empty for a filter without one."""
    n, sensor = len(A), noises.sensor
    effects = [outputs[:, :n] / sensor[:, None]]
    for _ in range(max(n, 10)):
        effects.append(effects[-1] @ A)
    largest = np.abs(np.vstack(effects)).max(axis=0)
    size = 1 / np.where(largest > 0, largest, 1)
    A, B, C = A * size / size[:, None], B / size[:, None], effects[0] * size
    _check_detectable(A, C)

    count = bias.stop - bias.start
    directions, mostly = _bias_directions(A, B, C, count, horizon)
    drift = np.full(count, DRIFT) if noises.drift is None else (noises.drift / sensor)[mostly]
    process = PROCESS**2 * np.linalg.pinv(C.T @ C) + UNSEEN**2 * np.diag(largest > 0)
    if noises.process is not None:
        process = np.diag((noises.process / size) ** 2 + 1e-12 * (largest > 0))
    process = block_diag(process, np.diag(drift**2))
    whole = np.block([[A, directions[:n]], [np.zeros((count, n)), np.eye(count)]])
    seen = np.hstack([C, directions[n:]])
    steady = solve_discrete_are(whole.T, seen.T, process, np.eye(len(C)))

    outputs, units = outputs.copy(), np.append(size, np.ones(count))
    outputs[:, bias] = sensor[:, None] * directions[n:]
    columns, squares = np.r_[:n, bias], np.outer(units, units)
    bias_gain = size[:, None] * directions[:n]
    return Filter(
        columns, outputs, bias_gain, sensor, process * squares, steady * squares, units, rest
    )


def _check_detectable(A: Array, C: Array) -> None:
    """The Popov-Belevitch-Hautus test."""
    modes = np.linalg.eigvals(A)
    for mode in np.unique(modes[np.abs(modes) > 1 - 1e-9].round(9)):
        _, sizes, right = np.linalg.svd(np.vstack([A - mode * np.eye(len(A)), C]))
        if sizes[-1] < 1e-8 * max(sizes[0], 1):
            raise UndetectableError(int(np.abs(right[-1]).argmax()), abs(mode))


def _bias_directions(
    A: Array, B: Array, C: Array, count: int, horizon: int
) -> tuple[Array, Indices]:
    """Columns that add to (x+, y), and the output that each moves most.

    Loads mostly enter where the inputs do, and a bias there shows on an integrating plant too.
    Where the inputs are too few, the measured states and then the outputs take the rest.
    """
    n, p = len(A), len(C)
    candidates = block_diag(np.hstack([B, np.linalg.pinv(C)]), np.eye(p))
    chosen = np.vstack([A - np.eye(n), C])
    for column in candidates.T:
        if chosen.shape[1] < n + count:
            left = column - chosen @ np.linalg.lstsq(chosen, column)[0]
            if np.linalg.norm(left) > INDEPENDENT * np.linalg.norm(column):
                chosen = np.column_stack([chosen, column / np.linalg.norm(column)])
    directions = chosen[:, n:]
    stable = A / max(1, np.abs(np.linalg.eigvals(A)).max())
    state, peaks = np.zeros((n, count)), np.zeros((p, count))
    for _ in range(max(horizon, n)):
        state = stable @ state + directions[:n]
        peaks = np.maximum(peaks, np.abs(C @ state + directions[n:]))
    return directions / peaks.max(axis=0), peaks.argmax(axis=0)
