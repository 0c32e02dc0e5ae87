"""ADMM's arithmetic at one agent, with one exchange an iteration.

The two ends of an edge must agree on the value x of each entry that they share, and the prices λ
that they put on it must cancel. Each end keeps a target t, which is the paper's ``z - y / ρ``::

    x, λ = argmin own cost + Σ ρ (x - t)² / 2,  ρ (t - x)
    send (x, λ), and hear the neighbour's (x', λ')
    move t toward x' - λ' / ρ

At a fixed point x = x' and λ = -λ', even if lost messages have left the two ends with different
penalties. Moving half way is the paper's iteration, with one consensus variable for each edge.
The one accelerator is a relaxation: a signal's owner moves all the way, and the holder of its copy
averages over two iterations.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask

# The shares of the next target: what was heard, the target, and the target before it.
OWNER, HOLDER, HALF_WAY = np.array([[1, 0, 0], [0.6, 0.1, 0.3], [0.5, 0.5, 0]])[..., None]


class Consensus(NamedTuple):
    """What one run hands to the next. Each array has one number for each shared entry."""

    values: Array  # NaN where nothing is known yet
    prices: Array  # that this end pays
    factors: Array  # on the penalty, as rebalancing has found them
    size: float = 0.0  # the largest that `stopping.Progress` has heard of lately

    @classmethod
    def unknown(cls, entries: int) -> "Consensus":
        return cls(np.full(entries, np.nan), np.zeros(entries), np.ones(entries))

    def shifted(self, later: Indices, discount: float) -> "Consensus":
        """One step on. The last stage is repeated."""
        growth = np.where(later == np.arange(len(later)), 1, 1 / discount)
        return self._replace(values=self.values[later], prices=growth * self.prices[later], factors=self.factors[later])


class Iterate(NamedTuple):
    """The state within a run. A message has a row (x, λ) for each shared entry."""

    target: Array
    before: Array  # the target of the iteration before
    penalty: Array

    @classmethod
    def at(cls, values: Array, prices: Array, penalty: Array) -> "Iterate":
        target = values + prices / penalty
        return cls(target, target, penalty)


def message(now: Iterate, shared: Array) -> Array:
    """From the local QP's answer to `now.target`."""
    rows = np.empty((len(shared), 2))
    rows[:, 0], rows[:, 1] = shared, now.penalty * (now.target - shared)
    return rows


def asked(now: Iterate, theirs: Array) -> Array:
    """The target that the neighbours' messages ask for."""
    return theirs[:, 0] - theirs[:, 1] / now.penalty


def advanced(now: Iterate, wanted: Array, shares: Array) -> Iterate:
    target = shares[0] * wanted + shares[1] * now.target + shares[2] * now.before
    return Iterate(target, now.target, now.penalty)


def relaxation(is_copy: Mask) -> Array:
    return np.where(is_copy, HOLDER, OWNER)


def midway(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The values and prices half way between the two ends."""
    return (ours[:, 0] + theirs[:, 0]) / 2, (ours[:, 1] - theirs[:, 1]) / 2
