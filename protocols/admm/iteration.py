"""ADMM's arithmetic at one agent, with one exchange an iteration.

The two ends of an edge must agree on the value x of each entry that they share, and the prices λ
that they put on it must cancel. Each end keeps a target t, which is the paper's ``z - y / ρ``::

    x = argmin own cost + Σ ρ (x - t)² / 2,  at the price λ = ρ (t - x)
    send (x, λ), and hear the neighbour's (x', λ')
    move t toward x' - λ' / ρ

Moving half way is the paper's iteration, with one consensus variable for each edge. The one
accelerator is a relaxation: a signal's owner moves all the way, and the holder of its copy
averages over two iterations.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices

VALUE, DUAL, PENALTY = range(3)  # the columns of a message, which has a row for each entry
HOLDER_KEEPS = 0.35  # this share of its target of two iterations ago


class Consensus(NamedTuple):
    """What one run hands to the next. Each array has one number for each shared entry."""

    values: Array  # NaN where nothing is known yet
    duals: Array
    factors: Array  # on the penalty, as rebalancing has found them

    @classmethod
    def unknown(cls, entries: int) -> "Consensus":
        return cls(np.full(entries, np.nan), np.zeros(entries), np.ones(entries))

    def shifted(self, later: Indices, discount: float, kept: float) -> "Consensus":
        """One step on. The last stage is repeated, and each factor is raised to a power."""
        growth = np.where(later == np.arange(len(later)), 1, 1 / discount)
        return Consensus(self.values[later], growth * self.duals[later], self.factors**kept)


class Iterate(NamedTuple):
    """The state within a run."""

    target: Array
    before: Array  # the target of the iteration before
    penalty: Array

    @classmethod
    def at(cls, values: Array, duals: Array, penalty: Array) -> "Iterate":
        target = values + duals / penalty
        return cls(target, target, penalty)


class Round(NamedTuple):
    """The messages of one iteration. The two ends of an edge see the same."""

    iteration: int
    ours: Array
    theirs: Array

    def midway(self) -> tuple[Array, Array]:
        """The values and prices half way between the two ends."""
        ours, theirs = self.ours, self.theirs
        return (ours[:, VALUE] + theirs[:, VALUE]) / 2, (ours[:, DUAL] - theirs[:, DUAL]) / 2

    def gaps(self) -> tuple[Array, Array]:
        """By how much the values differ, and by how much the prices fail to cancel."""
        ours, theirs = self.ours, self.theirs
        return abs(ours[:, VALUE] - theirs[:, VALUE]), abs(ours[:, DUAL] + theirs[:, DUAL])


def message(now: Iterate, shared: Array, proposed: Array) -> Array:
    """From the local QP's answer to `now.target`, and the penalty that we propose to go on with."""
    return np.array([shared, now.penalty * (now.target - shared), proposed]).T


def asked(now: Iterate, theirs: Array) -> Array:
    """The target that the neighbours' messages ask for."""
    return theirs[:, VALUE] - theirs[:, DUAL] / now.penalty


def relaxed(now: Iterate, wanted: Array, kept: Array) -> Iterate:
    """`kept` is `HOLDER_KEEPS` for a copy, and zero for an own signal."""
    return Iterate(wanted + kept * (now.before - wanted), now.target, now.penalty)


def half_way(now: Iterate, wanted: Array) -> Iterate:
    return Iterate((wanted + now.target) / 2, now.target, now.penalty)


def with_penalty(now: Iterate, latest: Round, penalty: Array) -> Iterate:
    """The entries whose penalty changes go on from the values and prices between the two ends."""
    return Iterate(*np.where(penalty != now.penalty, Iterate.at(*latest.midway(), penalty), now))
