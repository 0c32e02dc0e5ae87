"""Local model identification: an agent fits ``x+ = F z`` to what it has seen.

It is least squares with the starting model as a prior, so directions that the data never excite
stay where they were. Only the learned blocks and physical parameters move.

Sensor noise is in z as well as in the error, and biases least squares toward a stable model. Where
the errors show such noise, z is replaced by what instruments explain of it: the steps before, and
the exploration. That is two-stage least squares.
"""

from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.parameters import (
    PHYSICAL,
    Parameters,
    ParameterSpace,
    flatten,
    model_columns,
    physical_values,
)
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.experience import Sample

LAGS = 2  # steps before, as instruments
HINTING, TELLING = 2.3, 3.5  # standard errors, by which successive errors undo each other
EXPLORED = 50  # steps. Before, noise hides all that could tell A from B in a closed loop
DOUBT = 0.3  # the prior's standard deviation, as a share of a parameter and of what it predicts
MEMORY = 3000  # steps over which old data fade
KEPT = 600  # steps that are kept whole, for residuals
CHANGED = 0.4  # the plant has changed if a fresh fit leaves less than this share of the error
EXACT = 1e-3  # errors below this share of a state's spread count as none
SETTLED = 1e-3  # a fit ends once a step changes no error's variance by more than this share


class Identifier:
    due = False  # a fit is quick, so none is put off

    def __init__(self, space: ParameterSpace, start: Parameters) -> None:
        self._space, problem = space, space.problem
        self._problem, layout = problem, problem.layout
        learned = problem.learned
        columns = {n: c for n, c in model_columns(layout).items() if n in learned}
        self._physical = [name for name in learned if name.startswith(PHYSICAL)]
        self._blocks = columns
        self.names = [*columns, *self._physical]
        positions = [np.atleast_1d(np.arange(layout.size)[place]) for place in columns.values()]
        self._columns = np.concatenate([np.zeros(0, dtype=int), *positions])
        self._window = max(40, 6 * (len(self._columns) + len(self._physical)))
        width = layout.size + layout.states
        self.prior = self.estimate = start
        self._eye = np.eye(layout.states)
        self.rows: Array = np.zeros((0, width))  # (z, x+) of the latest steps
        self._moments, self._count = np.zeros((width, width)), 0.0
        self._joint: Array | float = 0.0  # the moments of (z, x+, instruments)
        self.noisy, self._explored = False, 0
        self._waits = False  # for exploring, with the model as it was

    def add(self, sample: Sample) -> bool:
        """Take in some steps. True if they show that the plant has changed."""
        rows, layout = sample.rows.copy(), self._problem.layout
        if self._problem.filter:  # its estimates would only echo the model
            rows[:, layout.x], rows[:, layout.size :] = sample.readings.transpose(1, 0, 2)
            rows[:, layout.bias] = 0
        whole = np.isfinite(rows).all(axis=1)
        rows, fade = rows[whole], np.exp(-whole.sum() / MEMORY)
        self.rows = np.concatenate([self.rows, rows])[-max(KEPT, 2 * self._window) :]
        joint = self._with_instruments(sample.dither[whole])
        self._joint = fade * self._joint + joint.T @ joint
        self._moments = fade * self._moments + rows.T @ rows
        self._count = fade * self._count + len(rows)
        # What fades from the data passes into the prior, so nothing drifts back to the start.
        self.prior = self.prior | {
            name: fade * self.prior[name] + (1 - fade) * self.estimate[name] for name in self.names
        }
        self._explored += (
            int(sample.dither[whole].any(axis=1).sum()) if sample.dither.size else len(rows)
        )
        if not self.names or self._waits or len(self.rows) < 2 * self._window:
            return False
        recent = self.rows[-self._window :]
        moments = recent.T @ recent
        errors = self._errors(self.estimate)
        before = _variances(errors, moments, len(recent))
        # Most of the time the errors are no larger than ever, and no fit is needed.
        if (CHANGED * before < _variances(errors, self._moments, self._count)).all():
            return False
        refitted = self._fit(self.estimate, self.estimate, moments, len(recent))
        if (CHANGED * before < _variances(self._errors(refitted), moments, len(recent))).all():
            return False
        self.prior, self.rows = self.estimate, self.rows[-len(rows) :]
        self._moments, self._count = self.rows.T @ self.rows, float(len(self.rows))
        self._joint = joint.T @ joint
        return True

    def refit(self) -> Parameters:
        """The learned blocks of the model that fit best."""
        if self.names and self._count > 1:
            data = self.estimate, self.prior, self._moments, self._count
            plain = self._fit(*data)
            evidence = self._evidence_of_noise(plain)
            self.noisy |= evidence > TELLING
            self._waits = (self.noisy or evidence > HINTING) and self._explored < EXPLORED
            if not self._waits:
                self.estimate = self._fit(*data, self._explained()) if self.noisy else plain
        return {name: self.estimate[name] for name in self.names}

    def residuals(self, parameters: Parameters) -> Array:
        return residuals(self._problem, parameters, self.rows)

    def snapshot(self) -> dict[str, Any]:
        return {
            "prior": self.prior,
            "estimate": self.estimate,
            "rows": self.rows,
            "moments": self._moments,
            "count": self._count,
            "joint": self._joint,
            "noisy": self.noisy,
            "explored": [self._explored, self._waits],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.prior, self.estimate, self.rows = saved["prior"], saved["estimate"], saved["rows"]
        self._moments, self._count = saved["moments"], saved["count"]
        self._joint, self.noisy = saved.get("joint", 0.0), saved.get("noisy", False)
        self._explored, self._waits = saved.get("explored", (EXPLORED, False))

    def _with_instruments(self, dither: Array) -> Array:
        """For the newest rows, one for each of `dither`; but for those just after a break."""
        layout, rows = self._problem.layout, self.rows[-len(dither) - LAGS :]
        follows = np.append(False, (rows[1:, layout.x] == rows[:-1, layout.size :]).all(axis=1))
        now = np.arange(max(LAGS, len(rows) - len(dither)), len(rows))
        now = now[np.all([follows[now - lag] for lag in range(LAGS)], axis=0)]
        before = [rows[now - lag, : layout.u.stop] for lag in range(1, LAGS + 1)]
        given = rows[now, layout.d.start : layout.size]
        return np.hstack([rows[now], *before, given, dither[now - len(rows)]])

    def _evidence_of_noise(self, fitted: Parameters) -> float:
        """A reading's noise is in one step's error, and with the other sign in the next one's."""
        errors = self.residuals(fitted)
        errors -= errors.mean(axis=0)
        products = errors[1:] * errors[:-1] * np.sign(fitted["A"].diagonal())
        return float(np.max(-products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300)))

    def _explained(self) -> Array | None:
        """The moments of what the instruments explain of (z, x+), less what they do by chance."""
        if isinstance(self._joint, float):
            return None
        width, one = len(self._moments), self._problem.layout.size - 1
        (root, whiten), (_, theirs) = (
            _roots(self._joint[part, part]) for part in (slice(width), slice(width, None))
        )
        directions, shares, _ = np.linalg.svd(
            whiten.T @ self._joint[:width, width:] @ theirs, full_matrices=False
        )
        chance = min(0.9, theirs.shape[1] / max(self._joint[one, one], 1))
        explained = root @ directions * np.sqrt(((shares**2 - chance) / (1 - chance)).clip(0))
        return np.asarray(explained @ explained.T)

    def _errors(self, parameters: Parameters) -> Array:
        """Each state's prediction error, as a row on (z, x+)."""
        return np.concatenate([-transition(self._problem, parameters), self._eye], 1)

    def _fit(
        self,
        guess: Parameters,
        prior: Parameters,
        moments: Array,
        count: float,
        explained: Array | None = None,
    ) -> Parameters:
        """Gauss-Newton, with each state's errors weighed by their variance."""
        variances = _variances(self._errors(guess), moments, count)
        used = moments if explained is None else explained
        for _ in range(3):
            try:
                step = self._step(guess, prior, used, count, variances)
                better = self._space.moved(guess, self.names, step)
                before, variances = variances, _variances(self._errors(better), moments, count)
            except (ExpressionError, np.linalg.LinAlgError):
                break
            if not np.isfinite(variances).all():
                break
            guess = better
            if (np.abs(variances - before) < SETTLED * before).all():
                break
        return guess

    def _step(
        self, guess: Parameters, prior: Parameters, moments: Array, count: float, variances: Array
    ) -> Array:
        """Each row of F is a regression of its own. Physical parameters tie the rows together, so
        the rows' entries are eliminated first and the physical parameters solved for last."""
        problem, size, columns = self._problem, self._problem.layout.size, self._columns
        zz, F = moments[:size, :size], transition(problem, guess)
        unexplained = moments[size:, :size] - F @ zz
        typical = np.sqrt(np.diag(moments).clip(0) / count) + 1e-100
        names = [name.removeprefix(PHYSICAL) for name in self._physical]
        slopes = problem.model.derivatives(physical_values(problem, guess), names)

        physical, expected = (flatten(each, self._physical) for each in (guess, prior))
        effects = np.sqrt(np.einsum("prc,cd,prd->pr", slopes, zz / count, slopes).clip(0))
        reach = 1 / ((effects / typical[size:]).max(axis=1) + 1e-100)
        precision = 1 / (DOUBT**2 * (expected**2 + reach**2))
        hessian, slope = np.diag(precision), precision * (expected - physical)
        entries, wanted = (self._entries(each) for each in (guess, prior))
        eliminated = []
        for row, variance in enumerate(variances):
            J = slopes[:, row]
            doubt = DOUBT * np.hypot(wanted[row], typical[size + row] / typical[columns])
            own = zz[np.ix_(columns, columns)] / variance * doubt * doubt[:, None] + np.eye(
                len(doubt)
            )
            cross = doubt[:, None] * (zz[columns] @ J.T) / variance
            pull = (
                doubt * unexplained[row, columns] / variance + (wanted[row] - entries[row]) / doubt
            )
            solved = np.linalg.solve(own, np.column_stack([pull, cross]))
            hessian += J @ zz @ J.T / variance - cross.T @ solved[:, 1:]
            slope += J @ unexplained[row] / variance - cross.T @ solved[:, 0]
            eliminated.append(doubt[:, None] * solved)
        units = 1 / np.sqrt(np.diag(hessian))
        moves = units * np.linalg.solve(hessian * units * units[:, None], slope * units)
        change = np.zeros(F.shape)
        change[:, columns] = np.array(eliminated) @ np.concatenate([[1], -moves])
        return np.concatenate(
            [*(change[:, place].ravel() for place in self._blocks.values()), moves]
        )

    def _entries(self, parameters: Parameters) -> Array:
        none = np.zeros((self._problem.layout.states, 0))
        return np.column_stack([none, *(parameters[name] for name in self._blocks)])


def residuals(problem: Problem, parameters: Parameters, rows: Array) -> Array:
    """What a model fails to predict, for rows of (z, x+)."""
    stages, following = np.split(rows, [problem.layout.size], 1)
    return np.asarray(following - stages @ transition(problem, parameters).T)


def _roots(moments: Array) -> tuple[Array, Array]:
    """R and W with ``R R' = moments`` and ``W' moments W = I``, on the directions that occur."""
    sizes = np.sqrt(moments.diagonal())[:, None] + 1e-100
    values, vectors = np.linalg.eigh(moments / sizes / sizes.T)
    kept = values > 1e-13 * values[-1]
    return sizes * vectors[:, kept] * values[kept] ** 0.5, vectors[:, kept] / sizes / values[
        kept
    ] ** 0.5


def _variances(errors: Array, moments: Array, count: float) -> Array:
    n = len(errors)
    squares, means = moments.diagonal()[-n:] / count, moments[-n - 1, -n:] / count
    least = EXACT**2 * np.maximum(squares - means**2, 1e-6 * squares) + 1e-300
    return np.asarray(np.maximum(((errors @ moments) * errors).sum(axis=1) / count, least))
