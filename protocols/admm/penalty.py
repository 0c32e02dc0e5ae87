"""The ADMM penalty, one for each shared entry, chosen by the two ends of its edge.

Each end offers the curvature of its least cost in that entry, and the best penalty is the
geometric mean of the two. It changes with units exactly as the costs do. Limits that bind change
the curvatures, so a slow run rebalances the penalty, and later runs keep what it found.

A state that its owner's inputs barely move has an all but infinite curvature. Such a penalty would
stall the run, and outweigh all else in the stopping test. So each end also says how much the entry
matters to it, its stake, and that bounds the penalty.
"""

from collections.abc import Sequence

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.scales import curvatures
from meshmpc.protocols.admm.iteration import PENALTY, Round
from meshmpc.protocols.admm.sharing import Sharing

LEAST_SHARE = 3e-3  # of the owner's curvature, for a holder that has none, such as a feeder
MOST_STAKES = 100  # the highest penalty that a run starts with, over the entry's stake
WINDOW = 5  # iterations between reviews, at first
SLOW = 0.8  # an edge whose disagreement shrinks by less in an iteration is rebalanced
MOST_CHANGE, FACTORS = 4, (1e-2, 1e5)  # in one review, and in all
QUIET = 0.3  # an entry that moves by less than this share of its edge's most is all but left alone
KEPT = 0.9  # the power of a factor that is left a step later


def offer(qp: LocalQp) -> Array:
    """A curvature and a stake for each entry. All but an own signal's curvature may be zero."""
    least = 0.1 * qp.structure.scales.cost * qp.structure.least_curvatures
    found = curvatures(qp.stages, least.reshape(qp.stages.weights.shape[:2]))
    return np.column_stack([each.take(qp.structure.shared) for each in found])


def agreed(own: Array, theirs: Array, is_copy: Mask) -> Array:
    owner, owners_stake = np.where(is_copy, theirs.T, own.T)
    holder, stake = np.where(is_copy, own.T, theirs.T)
    stake = np.where(stake > 0, stake, owners_stake)
    mean = np.sqrt(owner * (holder + LEAST_SHARE * owner))
    return np.asarray(np.minimum(mean, np.where(stake > 0, MOST_STAKES * stake, np.inf)))


def next_review(iteration: int) -> int:
    return iteration + max(WINDOW, iteration // 10)


def reviewed(
    base: Array, sharing: Sharing, edges: Sequence[slice], then: Round | None, now: Round
) -> Array:
    """The penalty to go on with. Both ends of each of these edges work it out alike.

    If lost messages have left them with different penalties, the owner's counts: the iteration
    could diverge otherwise. An edge that has just changed is left to settle.
    """
    penalty = np.where(sharing.is_copy, now.theirs[:, PENALTY], now.ours[:, PENALTY])
    if then is None or then.iteration < WINDOW:
        return penalty
    progress = now.disagreement - SLOW ** (2 * (now.iteration - then.iteration)) * then.disagreement
    for edge in edges:
        if progress[edge].sum() > 0 and np.array_equal(then.ours[edge, PENALTY], penalty[edge]):
            moves = np.subtract(now.midway(), then.midway())[:, edge]
            penalty[edge] = _rebalanced(penalty[edge], *moves).clip(*np.outer(FACTORS, base[edge]))
    return penalty


def _rebalanced(penalty: Array, moved: Array, repriced: Array) -> Array:
    """Where a price moves and its entry does not, the penalty is too low, and the reverse."""
    moved, repriced = np.abs(moved) * np.sqrt(penalty), np.abs(repriced) / np.sqrt(penalty)
    quiet = QUIET * np.hypot(moved, repriced).max() + 1e-300
    ratio: Array = (repriced + quiet) / (moved + quiet)
    return np.asarray(penalty * ratio.clip(1 / MOST_CHANGE, MOST_CHANGE))
