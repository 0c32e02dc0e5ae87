"""Rebalancing the ADMM penalty ρ, of which each shared entry has its own.

A run starts from the agreed curvatures. But limits that bind change the true ones, and a linear
cost has no other kind. So on an edge that converges slowly, each entry's ρ moves toward the
curvature that was observed, ``|change of price| / |change of value|``, as in the spectral ADMM of
Xu, Figueiredo and Goldstein (AISTATS 2017). Where a price creeps while its value stands still, ρ
rises. Where a value creeps at a steady price, ρ falls.

An entry's owner decides, and announces the new ρ one round ahead. Later steps keep most of it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import PENALTY, Round

WINDOW = 5  # iterations between reviews, at first
SLOW = 0.8  # an edge whose residual shrinks by less in an iteration is rebalanced
MOST_CHANGE = 10  # in one review
LOWEST, HIGHEST = 1e-6, 1e9  # ρ, in units of a stage's cost over the entry's squared size
QUIET = 0.1  # an entry whose residual is below this share of its edge's largest changes less
KEPT = 0.9  # the power of a factor that is left a step later


class Sized(Protocol):
    """The scales of a run's residuals."""

    @property
    def sizes(self) -> Array:
        """Of each entry."""

    @property
    def stage_cost(self) -> float:
        """An entry's size times that of its price."""


class Balancer:
    """The reviews of one run. They fall on the same iterations at every agent."""

    def __init__(self, penalty: Array, is_copy: Mask, residuals: Sized, exchange: Exchange) -> None:
        self.proposed, self._is_copy = penalty, is_copy
        self._residuals, self._exchange = residuals, exchange
        self._switch_at, self._review_at = 1, 1 + WINDOW
        self._earlier: Round | None = None

    def after(self, latest: Round, penalty: Array) -> Array | None:
        """The penalty to go on with after this round, if it changes.

        An edge whose ends have different penalties can diverge. So a holder also takes the owner's
        after the first round, and whenever messages have been lost.
        """
        iteration, changed = latest.iteration, None
        if iteration == self._switch_at or self._exchange.lost:
            self.proposed = np.where(self._is_copy, latest.theirs[:, PENALTY], self.proposed)
            changed = None if self.proposed.tobytes() == penalty.tobytes() else self.proposed
        if iteration == self._switch_at:
            self._earlier = latest
        elif iteration == self._review_at and self._earlier:
            edges = self._exchange.live_since(self._earlier.iteration)
            rebalanced = self._rebalanced(penalty, edges, self._earlier, latest)
            self.proposed = np.where(self._is_copy, self.proposed, rebalanced)
            self._switch_at = iteration + 1
            self._review_at += max(WINDOW, iteration // 10)
        return changed

    def _rebalanced(self, penalty: Array, edges: Sequence[slice], then: Round, now: Round) -> Array:
        sizes, shrinkage = self._residuals.sizes, SLOW ** (now.iteration - then.iteration)
        price_sizes = self._residuals.stage_cost / sizes
        before, after = (
            np.maximum(apart / sizes, mismatch / price_sizes)
            for apart, mismatch in (then.gaps(), now.gaps())
        )
        worst = partial(np.maximum.reduce, initial=0)
        slow = [edge for edge in edges if worst(after[edge]) > shrinkage * worst(before[edge])]
        if not slow:
            return penalty
        moved, repriced = np.abs(np.subtract(now.midway(), then.midway())) + 1e-150
        change = (repriced / (penalty * moved)).clip(1 / MOST_CHANGE, MOST_CHANGE)
        found, natural = penalty.copy(), price_sizes / sizes
        wanted = (penalty * change).clip(LOWEST * natural, HIGHEST * natural)
        # The relative primal and dual residuals that would have caused these changes.
        primal, dual = repriced / penalty / sizes, moved * penalty / price_sizes
        for edge in slow:
            ranks = (each[edge] / each[edge].max() for each in (primal, dual))
            activity = np.where(change[edge] > 1, *ranks)
            found[edge] *= (wanted[edge] / penalty[edge]) ** (activity / (activity + QUIET))
        return found
