"""Rebalancing the ADMM penalty ρ, of which each shared entry has its own.

A run starts from the agreed curvatures. Limits that bind change the true ones, and a linear cost has
no others. So on an edge that converges slowly, each entry's ρ moves toward the curvature that was
observed, ``|change of price| / |change of value|``, as in the spectral ADMM of Xu, Figueiredo and
Goldstein (AISTATS 2017). Where a price creeps and its value stands, ρ rises, and the reverse.

An entry's owner decides, and announces the new ρ one round ahead. Later steps keep most of it.
"""

from collections.abc import Sequence

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.protocols.admm.iteration import PENALTY, Round
from meshmpc.protocols.admm.residuals import Residuals

WINDOW = 5  # iterations between reviews, at first
SLOW = 0.8  # an edge whose residual shrinks by less in an iteration is rebalanced
MOST_CHANGE = 10  # in one review
WIDEST = 1e6  # ρ stays within this factor of a stage's cost over the entry's squared size
QUIET = 0.1  # an entry that moves by less than this share of its edge's most is all but left alone
KEPT = 0.9  # the power of a factor that is left a step later


class Balancer:
    """The reviews of one run. They fall on the same iterations at every agent."""

    def __init__(self, penalty: Array, is_copy: Mask, residuals: Residuals) -> None:
        self.proposed, self._is_copy, self._residuals = penalty, is_copy, residuals
        self._switch_at, self._review_at = 1, 1 + WINDOW
        self._earlier: Round | None = None

    def is_due(self, iteration: int) -> bool:
        return iteration in (self._switch_at, self._review_at)

    def after(self, latest: Round, penalty: Array, edges: Sequence[slice]) -> Array:
        """The penalty to go on with, after an iteration that is due. Only `edges` are reviewed.

        Lost messages can leave an edge's ends with different penalties, with which the iteration
        could diverge. So a holder takes the owner's after the first round too.
        """
        if latest.iteration == self._switch_at or self._earlier is None:
            self._earlier = latest
            self.proposed = np.where(self._is_copy, latest.theirs[:, PENALTY], self.proposed)
            return self.proposed
        self.proposed = self._rebalanced(penalty, edges, self._earlier, latest)
        self._switch_at = latest.iteration + 1
        self._review_at += max(WINDOW, latest.iteration // 10)
        return penalty

    def _rebalanced(self, penalty: Array, edges: Sequence[slice], then: Round, now: Round) -> Array:
        sizes, count = self._residuals.sizes, now.iteration - then.iteration
        units = np.array([sizes, self._residuals.stage_cost / sizes])  # of values, and of prices
        before, after = ((each.gaps() / units).max(axis=0) for each in (then, now))
        slow = [
            edge
            for edge in edges
            if after[edge].max(initial=0) > SLOW**count * before[edge].max(initial=0)
        ]
        if not slow:
            return penalty
        moved, repriced = np.abs(np.subtract(now.midway(), then.midway())) + 1e-150
        change = (repriced / (penalty * moved)).clip(1 / MOST_CHANGE, MOST_CHANGE)
        # The relative primal or dual residual that would cause these changes.
        activity = (np.array([repriced / penalty, moved * penalty]) / units).max(axis=0)
        found, natural = penalty.copy(), units[1] / units[0]
        wanted = (penalty * change).clip(natural / WIDEST, natural * WIDEST)
        for edge in slow:
            share = activity[edge] / (activity[edge] + QUIET * activity[edge].max())
            found[edge] *= (wanted[edge] / penalty[edge]) ** share
        return found
