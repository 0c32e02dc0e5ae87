"""How the true network moves over one step. In continuous time it is integrated as a whole."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.plant.world import World, stacked

MAX_DENSE = 300
MOST_SUBSTEPS = 100_000  # of the integrator, in one step


class Motion:
    """For one era. It works on the signals (states, inputs, disturbances, lagged ones, 1).

    `past` has the inputs and disturbances of the latest steps, the newest first.
    """

    def __init__(self, world: World, age: int) -> None:
        self._hold, self._states = world.hold, world.states[-1].stop
        eras = [each.eras[max(s for s in each.eras if s <= age)] for each in world.truths]
        self._size = self._states + world.inputs[-1].stop + world.disturbances[-1].stop
        lags: list[tuple[int, int]] = []
        positions, splits = [], []
        for index, (part, era) in enumerate(zip(world.parts, eras, strict=True)):
            at = np.full(part.layout.size, -1)  # what the dynamics never use stands on the 1
            at[: part.layout.d.stop] = world.positions(index)
            at[part.layout.lagged] = self._size + len(lags) + np.arange(len(part.layout.lags))
            lags += [(steps, at[source] - self._states) for source, steps in part.layout.lags]
            splits += [(at[column], share) for column, share in era.dynamics.splits]
            positions.append(at)
        self._size += len(lags) + 1
        self._ages, self._sources = np.array(lags, dtype=int).reshape(-1, 2).T
        self._splits, self._shares = (np.array([each[i] for each in splits]) for i in (0, 1))
        spread = sparse.eye(self._size, format="csr")[np.concatenate(positions)]
        self._matrix = stacked([era.dynamics.matrix() for era in eras]) @ spread
        self._outputs = stacked([era.outputs for era in eras]) @ spread
        self._equations = [
            (x, at, era.equations)
            for x, at, era in zip(world.states, positions, eras, strict=True)
            if era.equations
        ]
        self._output_equations = [
            (y, at, era.output_equations)
            for y, at, era in zip(world.outputs, positions, eras, strict=True)
            if era.output_equations
        ]
        # A late signal changes within the step, which is therefore cut at each such moment.
        cuts = pairwise(sorted({0.0, 1.0, *self._shares.tolist()}))
        self._pieces = [(start, self._flow(stop - start)) for start, stop in cuts if self._hold]

    def outputs(self, states: Array, past: Array) -> Array:
        """Before the step's input is applied, so `past` starts with the step before."""
        if not self._outputs.shape[0]:
            return np.zeros(0)
        signals = self._signals(states, past, self._ages - 1)
        found: Array = self._outputs @ signals
        for own, positions, equations in self._output_equations:
            found[own] = equations.values(signals[positions])
        return found

    def advanced(self, states: Array, past: Array) -> Array:
        """`past` starts with this step."""
        signals, late = self._signals(states, past, self._ages), self._splits.astype(int)
        new, old = signals[late], signals[late + 1]
        if self._hold is None:
            signals[late] = new + self._shares * (old - new)
            return self._right_side(signals)
        for start, flow in self._pieces:
            signals[late] = np.where(self._shares > start, old, new)
            signals[: self._states] = flow(signals)
        return signals[: self._states]

    def _signals(self, states: Array, past: Array, ages: Any) -> Array:
        return np.concatenate([states, past[0], past[ages, self._sources], [1]])

    def _right_side(self, signals: Array) -> Array:
        found: Array = self._matrix @ signals
        for own, positions, equations in self._equations:
            found[own] = equations.values(signals[positions])
        return found

    def _flow(self, share: float) -> Callable[[Array], Array]:
        """From the signals to the states, this share of a step later. Linear ones are exact."""
        assert self._hold
        if self._equations:
            return partial(self._integrated, share * self._hold)
        states, size = self._states, self._size
        rates = sparse.vstack([self._matrix, sparse.csr_matrix((size - states, size))])
        generator = share * self._hold * rates
        if size > MAX_DENSE:
            return lambda signals: np.asarray(expm_multiply(generator, signals)[:states])
        return partial(np.dot, expm(generator.toarray())[:states])

    def _integrated(self, time: float, signals: Array) -> Array:
        """By LSODA. Through `solve_ivp`, SciPy 1.17 would keep its work arrays for ever."""
        start, held = np.split(signals, [self._states])
        states, report = odeint(
            lambda states, _: self._right_side(np.append(states, held)),
            start,
            (0, time),
            rtol=1e-9,
            atol=1e-12,
            tcrit=[time],
            mxstep=MOST_SUBSTEPS,
            full_output=True,
        )
        reached = report["tcur"][-1] / time  # it may stop short, and still report success
        if not np.isclose(reached, 1):
            cause = f"they run away or are too stiff, after {reached:.0%} of a step"
            raise ExpressionError(f"the plant's equations cannot be integrated: {cause}")
        return np.asarray(states[-1])
