"""The description of one agent's part of the network's MPC problem.

With z(k) the stage vector of `Layout`, N the horizon and γ the discount, the agent's term is::

    β(x(0)) + Σ_{k<N} [γ^k ℓ(z(k)) + f'(x(k), u(k))] + γ^N ℓ_N(z(N)) + the price of soft limits

subject to ``x(k+1) = F z(k)`` and the hard limits on u and its rate of change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.layout import Layout


@dataclass(frozen=True)
class Cost:
    """``ℓ(z) = e' diag(Q, R, weights) e`` with ``e = errors @ z``.

    The rows of `errors` are the state less its set-point, the input less its set-point, and one
    row for each further term, which may involve neighbours. `terminal` weighs the state's error
    at the end of the horizon. ``β(x) = offset + initial_linear' x + x' initial_quadratic x``.
    """

    errors: Array
    Q: Array
    R: Array
    weights: Array
    terminal: Array
    f: Array
    offset: float
    initial_linear: Array
    initial_quadratic: Array

    @cached_property
    def weight(self) -> Array:
        return error_weight(self.Q, self.R, self.weights)


def error_weight(Q: Array, R: Array, weights: Array) -> Array:
    """``diag(Q, R, weights)``."""
    n, m = len(Q), len(R)
    weight = np.diag(np.concatenate([np.zeros(n + m), weights]))
    weight[:n, :n], weight[n : n + m, n : n + m] = Q, R
    return weight


@dataclass(frozen=True)
class SoftLimits:
    """``lower <= rows @ z <= upper``, at a price of `violation` per unit of excess.

    The first rows are the own states. Rows without inputs hold at stages 1..N, priced γ^(k-1);
    rows with anyone's inputs at stages 0..N-1, priced γ^k.
    """

    rows: Array
    lower: Array
    upper: Array
    violation: Array

    def excess(self, z: Array) -> Array:
        values = z @ self.rows.T
        return np.maximum(0, np.maximum(self.lower - values, values - self.upper))


@dataclass(frozen=True)
class InputLimits:
    """Hard limits on the input and on its change over one step, and the input of last resort."""

    lower: Array
    upper: Array
    rate_lower: Array
    rate_upper: Array
    safe: Array
    initial: Array  # before the first step; the rate limit counts from here

    @cached_property
    def rated(self) -> bool:
        return bool(np.isfinite([self.rate_lower, self.rate_upper]).any())

    def clip(self, wanted: Array, previous: Array) -> Array:
        """The nearest allowed input. Where the two kinds of limit conflict, the rate yields."""
        if self.rated:
            lowest, highest = previous + self.rate_lower, previous + self.rate_upper
            wanted = np.minimum(np.maximum(wanted, lowest), highest)
        return np.minimum(np.maximum(wanted, self.lower), self.upper)


@dataclass(frozen=True)
class Loan:
    """What one agent keeps copies of: states at stages 1..last_stage, and inputs at 0..N-1."""

    states: Indices
    inputs: Indices
    last_stage: int


@dataclass(frozen=True)
class Problem:
    """All that one agent knows. `learned` and `bounds` name blocks of `parameters`."""

    name: str
    horizon: int
    discount: float
    layout: Layout
    model: Dynamics
    cost: Cost
    soft: SoftLimits
    inputs: InputLimits
    learned: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    terminal_is_open: bool = False  # no list of learned blocks leaves the terminal weight out
    samples: int = 1  # scenario MPC: the state is the measured one, this many times over

    @cached_property
    def rows_with_inputs(self) -> Mask:
        return np.asarray(self.soft.rows[:, self.layout.all_inputs].any(axis=1))

    @cached_property
    def discounts(self) -> Array:
        """γ^k for the stages 0..N."""
        return np.asarray(self.discount ** np.arange(self.horizon + 1))

    @cached_property
    def prices(self) -> Array:
        """The price of each soft row at each stage 0..N; zero where the row does not hold."""
        discounts = self.discounts[:-1]
        early, late = np.append(discounts, 0), np.append(0, discounts)
        limited = np.isfinite(self.soft.lower) | np.isfinite(self.soft.upper)
        by_stage = np.where(self.rows_with_inputs, early[:, None], late[:, None])
        return by_stage * self.soft.violation * limited

    @cached_property
    def used(self) -> Mask:
        """The entries of z that the model, the cost or a limit involves, or may learn to."""
        rows = np.vstack([self.model.numbers, self.cost.errors, self.soft.rows])
        used: Mask = np.asarray(rows.any(axis=0))
        used[[column for _, column in self.model.formulas]] = True
        layout = self.layout
        for name, place in layout.neighbours.items():
            used[place] |= f"coupling.{name}" in self.learned or f"ramp.{name}" in self.learned
        for name, place in layout.neighbour_inputs.items():
            used[place] |= f"input_coupling.{name}" in self.learned
        ramped, changes = layout.ramps
        used[changes] = used[ramped]
        return used

    def borrows(self, source: str) -> Loan:
        """Which of another agent's signals this one needs."""
        places = self.layout.neighbours, self.layout.neighbour_inputs
        states, inputs = (each.get(source, slice(0)) for each in places)
        to_the_end = self.soft.rows[:, states].any() or source in self.layout.changes
        last = self.horizon - (not to_the_end)
        return Loan(np.flatnonzero(self.used[states]), np.flatnonzero(self.used[inputs]), last)
