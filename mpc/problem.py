"""The description of one agent's part of the network's MPC problem.

With z(k) the stage vector of `Layout`, N the horizon and γ the discount, the agent's term is::

    β(x(0)) + Σ_{k<N} [γ^k ℓ(z(k)) + f'(x(k), u(k))] + γ^N ℓ_N(z(N)) + the penalties of soft limits

subject to ``x(k+1) = F z(k)`` and the hard limits. ℓ is a sum of squares, products and kinks.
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
from meshmpc.mpc.rows.stage import StageRows

PRICE_AS_WEIGHT = 0.02  # of a price over its input's range


@dataclass(frozen=True)
class InputPrices:
    """About what one unit of each input costs: ``|rows @ z| @ gains``. It sets scales alone."""

    rows: Array
    gains: Array
    usual: Array  # that price for an input without a weight, and else zero


@dataclass(frozen=True)
class CouplingVariables:
    """What one agent copies: states at stages 1..last_stage, and inputs and meters at 0..N-1."""

    states: Indices
    inputs: Indices
    meters: Indices
    last_stage: int


@dataclass(frozen=True, kw_only=True)
class Problem(StageRows):
    """All that one agent knows. `learned` and `bounds` name blocks of `parameters`."""

    name: str
    horizon: int
    discount: float
    model: Dynamics
    outputs: Array  # rows on z, for what the sensors give
    input_prices: InputPrices | None = None
    filter: Filter | None = None
    control_horizon: int | None = None  # inputs stand still after so many stages
    learned: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    signed: tuple[str, ...] = ()  # the physical parameters that must keep their signs
    terminal_is_open: bool = False  # no list of learned blocks leaves the terminal weight out
    lists_learned: bool = True  # else the robust recipe may also set its weights and its noises
    samples: int = 1  # scenario MPC: the state is the measured one, this many times over
    stake: float = 0  # the size of the largest cost in its island that a hard limit must beat
    pull: float = 0  # what it must beat besides: all that other owners' prices could come to
    is_concave: bool = False  # a meter may pay more for selling than it charges for buying

    @cached_property
    def measures_states(self) -> bool:
        """Whether the readings are the states, though they may be noisy."""
        rows = np.delete(self.outputs, self.layout.bias, 1)
        return np.array_equal(rows, np.eye(self.layout.states, rows.shape[1]))

    @cached_property
    def is_linear(self) -> bool:
        """Whether some variable has a price and no weight, as in a linear programme."""
        priced = self.input_prices is not None and self.input_prices.usual.any()
        return bool(priced or self.layout.variables)

    @property
    def is_mixed_integer(self) -> bool:
        return bool(self.inputs.switching) or self.is_concave

    @cached_property
    def only_in_terms(self) -> set[str]:
        """The named parameters that stand in the cost or the limits, and not in the model."""
        in_model = {name for each in self.model.formulas.values() for name in each.names}
        in_model |= self.remainders.named(in_model=True) if self.remainders else set()
        return self.parameters_named - in_model

    @cached_property
    def discounts(self) -> Array:
        """γ^k for the stages 0..N."""
        return np.asarray(self.discount ** np.arange(self.horizon + 1))

    @cached_property
    def hinge_discounts(self) -> Array:
        """For each of the stages 0..N and each hinge. It is zero where the row does not hold."""
        discounts, hinges = self.discounts[:-1], self.hinges
        early, late = np.append(discounts, 0), np.append(0, discounts)
        return np.where(hinges.early, early[:, None], late[:, None]) * hinges.binds

    @cached_property
    def used(self) -> Mask:
        """The entries of z that the model, the cost or a limit involves, or may learn to."""
        parts = [self.model.numbers != 0, self.shared.rows != 0, self.cost.pattern("errors")]
        parts += [each.pattern("rows") for each in (self.soft, self.kinks, self.meters)]
        used: Mask = np.asarray(
            np.vstack([*parts, self.products.pattern("quantities")]).any(axis=0)
        )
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
        if self.input_prices is not None:
            stand_in = PRICE_AS_WEIGHT * self.input_prices.usual / np.where(ranges > 0, ranges, 1)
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
        layout = self.layout
        places = layout.neighbours, layout.neighbour_inputs
        states, inputs = (each.get(source, slice(0)) for each in places)
        to_the_end = self.soft.pattern("rows")[:, states].any() or source in layout.changes
        return CouplingVariables(
            np.flatnonzero(self.used[states]),
            np.flatnonzero(self.used[inputs]),
            np.array(layout.meter_sources.get(source, ()), int),
            self.horizon - (not to_the_end),
        )
