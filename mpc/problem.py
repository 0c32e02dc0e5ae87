"""The description of one agent's part of the network's MPC problem.

With z(k) the stage vector of `Layout`, N the horizon and γ the discount, the agent's term is::

    β(x(0)) + Σ_{k<N} [γ^k ℓ(z(k)) + f'(x(k), u(k))] + γ^N ℓ_N(z(N)) + the price of soft limits

subject to ``x(k+1) = F z(k)`` and the hard limits on u, on its moves, and on sums of inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.kalman import Filter
from meshmpc.mpc.layout import Layout

PRICE_AS_WEIGHT = 0.02  # of a price over its input's range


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
    purchases: Array | None = None  # rows for the inputs, and for their prices; ℓ adds the bill
    # The size of each input's price if it has no weight, and else zero. None if all have weights.
    usual_prices: Array | None = None

    @cached_property
    def weight(self) -> Array:
        return error_weight(self.Q, self.R, self.weights)

    @cached_property
    def factors(self) -> Array:
        """Two sets of rows, whose products on z add up to ℓ."""
        squares = np.array([self.errors, self.weight @ self.errors])
        return squares if self.purchases is None else np.hstack([squares, self.purchases])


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
    names: tuple[str, ...] = ()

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

    @cached_property
    def ranges(self) -> Array:
        return self.upper - self.lower

    def clip(self, wanted: Array, previous: Array) -> Array:
        """The nearest allowed input. Where the two kinds of limit conflict, the rate yields."""
        if self.rated:
            lowest, highest = previous + self.rate_lower, previous + self.rate_upper
            wanted = np.minimum(np.maximum(wanted, lowest), highest)
        return np.minimum(np.maximum(wanted, self.lower), self.upper)


@dataclass(frozen=True)
class SharedLimits:
    """``lower <= rows @ inputs <= upper``: hard limits on sums of several agents' inputs."""

    rows: Array
    lower: Array
    upper: Array

    def keep(self, inputs: Array, safe: Array) -> Array:
        """The inputs, with those that push a sum past its limit scaled toward the safe ones.

        Where that breaks another limit, all members are scaled alike, which keeps every limit.
        """
        for row, lower, upper in zip(self.rows, self.lower, self.upper, strict=True):
            total, pushes = row.dot(inputs), row * (inputs - safe)
            if excess := total - np.clip(total, lower, upper):
                pushing = pushes * excess > 0
                share = max(0, 1 - excess / pushes[pushing].sum() - 1e-12)
                inputs = np.where(pushing, safe + share * (inputs - safe), inputs)
        totals, at_rest = self.rows.dot(inputs), self.rows.dot(safe)
        allowed = totals.clip(self.lower, self.upper)
        if (broken := totals != allowed).any():
            shares = (allowed - at_rest)[broken] / (totals - at_rest)[broken]
            share = max(0, shares.min() - 1e-12) if shares.max() <= 1 else 0  # or none can keep it
            inputs = np.where(self.rows.any(axis=0), safe + share * (inputs - safe), inputs)
        return inputs


@dataclass(frozen=True)
class CouplingVariables:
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
    outputs: Array  # rows on z, for what the sensors give
    shared: SharedLimits  # on z: those that this agent plans for, and its input limits that vary
    filter: Filter | None = None
    control_horizon: int | None = None  # inputs stand still after so many stages
    learned: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    signed: tuple[str, ...] = ()  # the physical parameters that must keep their signs
    terminal_is_open: bool = False  # no list of learned blocks leaves the terminal weight out
    samples: int = 1  # scenario MPC: the state is the measured one, this many times over

    @cached_property
    def measures_states(self) -> bool:
        """Whether the readings are the states, though they may be noisy."""
        rows = np.delete(self.outputs, self.layout.bias, 1)
        return np.array_equal(rows, np.eye(self.layout.states, rows.shape[1]))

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
        rows = np.vstack([self.model.numbers, self.cost.errors, self.soft.rows, self.shared.rows])
        used: Mask = np.asarray(rows.any(axis=0))
        used[[column for _, column in self.model.formulas]] = True
        layout = self.layout
        for name, place in layout.neighbours.items():
            used[place] |= f"coupling.{name}" in self.learned or f"ramp.{name}" in self.learned
        for name, place in layout.neighbour_inputs.items():
            used[place] |= f"input_coupling.{name}" in self.learned
        used[[source for source, _ in layout.lags]] = True
        ramped, changes = layout.ramps
        used[changes] = used[ramped]
        return used

    @cached_property
    def own_weights(self) -> Array:
        """The diagonals of Q and R. Where one is zero, what the further terms weigh stands in.

        An input with only a price has a stand-in too. These give sizes, and are never charged.
        """
        cost, own, ranges = self.cost, self.layout.own, self.inputs.ranges
        given = np.append(np.diag(cost.Q), np.diag(cost.R))
        weights = np.where(given > 0, given, cost.weights @ cost.errors[len(own) :, own] ** 2)
        if cost.usual_prices is not None:
            stand_in = PRICE_AS_WEIGHT * cost.usual_prices / np.where(ranges > 0, ranges, 1)
            weights[self.layout.states :] += stand_in
        return weights

    def hard_rows(self) -> tuple[Any, Array]:
        """Sparse rows on Z, and their two sides: the limits on moves, and the shared limits."""
        limits, horizon, shared = self.inputs, self.horizon, self.shared
        sides = np.tile([limits.rate_lower, limits.rate_upper], horizon - 1)
        sides[:, ((self.control_horizon or horizon) - 1) * self.layout.inputs :] = 0
        steps = (
            sparse.eye(horizon - 1, horizon + 1, 1) - sparse.eye(horizon - 1, horizon + 1)
            if horizon > 1
            else np.zeros((0, 2))
        )
        moves = sparse.kron(steps, np.eye(self.layout.size)[self.layout.u], format="csr")
        limited = np.isfinite(sides).any(axis=0)
        sums = sparse.kron(sparse.eye(horizon, horizon + 1), shared.rows, format="csr")
        sides = np.hstack([sides[:, limited], np.tile([shared.lower, shared.upper], horizon)])
        return sparse.vstack([moves[limited], sums], format="csr"), sides

    def copies_of(self, source: str) -> CouplingVariables:
        """Which of another agent's signals this one needs."""
        places = self.layout.neighbours, self.layout.neighbour_inputs
        states, inputs = (each.get(source, slice(0)) for each in places)
        to_the_end = self.soft.rows[:, states].any() or source in self.layout.changes
        last = self.horizon - (not to_the_end)
        return CouplingVariables(
            np.flatnonzero(self.used[states]), np.flatnonzero(self.used[inputs]), last
        )
