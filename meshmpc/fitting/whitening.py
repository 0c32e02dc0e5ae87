"""The free-run errors of an agent with formulas, whitened by one output's noise model."""

from itertools import pairwise

import numpy as np

from meshmpc.fitting.drift import Drift, Whitener, likeliest, restricted_deviance
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.prediction import Record


class OutputErrors:
    """Under drift, each stretch of the record has an unknown offset and an unknown first state."""

    def __init__(self, record: Record, output: int) -> None:
        read = np.isfinite(record.readings[:, output])
        stretches = pairwise([*record.starts, len(read)])
        rows = [start + np.flatnonzero(read[start:stop]) for start, stop in stretches]
        self._rows = [each for each in rows if len(each) > 2]
        self._times = [(each - each[0]).astype(float) for each in self._rows]

    def whitened(self, errors: Array, poles: Array, drift: Drift) -> Array:
        """`errors` has a row for each step, and `poles` are those of the discrete model."""
        found = np.zeros(len(errors))
        if self._rows:
            projected, _ = self._projected(errors[:, None], poles, drift)
            found[np.concatenate(self._rows)] = projected[:, 0]
        return found

    def drift(self, errors: Array, jacobian: Array, poles: Array) -> Drift | None:
        """The likeliest. `jacobian` has the errors' change by each parameter's prior deviation."""
        spare = sum(max(0, len(each) - 1 - len(poles)) for each in self._rows)
        if not spare:
            return None
        signals = np.column_stack([jacobian, errors])
        priors = np.full(jacobian.shape[1], np.diff(errors[np.concatenate(self._rows)]).std())

        def deviance(drift: Drift | None) -> float:
            projected, volume = self._projected(signals, poles, drift)
            return restricted_deviance(projected, priors, spare) + volume

        return likeliest(deviance, self._times)

    def _projected(self, signals: Array, poles: Array, drift: Drift | None) -> tuple[Array, float]:
        """Without what the starts explain; and the log determinant of the information on them."""
        whitener, parts, volume = Whitener(drift, self._times), [], 0.0
        for index, (rows, times) in enumerate(zip(self._rows, self._times, strict=True)):
            decays = np.append(1, poles).astype(complex) ** times[:, None]
            free = np.where(np.append(1, poles).imag < 0, decays.imag, decays.real)
            free, own = whitener(index, free), whitener(index, signals[rows])
            gram = free.T @ free
            gram += np.diag(1e-10 * gram.diagonal() + 1e-200)  # for poles that coincide
            parts.append(own - free @ np.linalg.solve(gram, free.T @ own))
            volume += np.linalg.slogdet(gram)[1]
        return np.vstack(parts), volume
