"""The ADMM penalty, one for each shared entry, chosen by the two ends of its edge.

Each end offers the curvature of its least cost in that entry, and the best penalty is the
geometric mean of the two. It changes with units exactly as the costs do. Limits that bind change
the curvatures, so a slow run rebalances the penalty, and later runs keep what it found.
"""

from collections.abc import Sequence

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.scales import curvatures
from meshmpc.protocols.admm.iteration import PENALTY, Round

LEAST_SHARE = 1e-2  # of the owner's curvature, for a holder that has none, such as a feeder
FIRST_REVIEW, WINDOW = 8, 4  # iterations; the window between reviews grows with the run
SLOW = 0.8  # an edge whose disagreement shrinks by less in an iteration is rebalanced
MOST_CHANGE, FACTORS = 4, (1e-2, 1e5)  # in one review, and in all
QUIET = 0.3  # an entry that moves by less than this share of its edge's most is all but left alone
KEPT = 0.9  # the power of a factor that is left a step later


def offer(qp: LocalQp) -> Array:
    """Positive for the agent's own signals; for a copy it may be zero."""
    least = 0.1 * qp.structure.scales.cost * qp.structure.least_curvatures
    found = curvatures(qp.stages, least.reshape(qp.stages.weights.shape[:2]))
    return found.take(qp.structure.shared)


def agreed(own: Array, theirs: Array, is_copy: Mask) -> Array:
    owner, holder = np.where(is_copy, theirs, own), np.where(is_copy, own, theirs)
    return np.asarray(np.sqrt(owner * (holder + LEAST_SHARE * owner)))


def next_review(iteration: int) -> int:
    return iteration + max(WINDOW, iteration // 10)


def rebalanced(base: Array, edges: Sequence[slice], then: Round, now: Round) -> Array:
    """Where an entry's price moves and the entry does not, the penalty is too low, and the reverse.

    Both ends of an edge work this out alike. An edge that has just changed is left to settle.
    """
    penalty, before, after = now.ours[:, PENALTY].copy(), then.disagreement(), now.disagreement()
    enough = SLOW ** (2 * (now.iteration - then.iteration))
    for edge in edges:
        settled = np.array_equal(then.ours[edge, PENALTY], penalty[edge])
        if settled and after[edge].sum() > enough * before[edge].sum():
            moved, repriced = np.abs(np.subtract(now.midway(), then.midway()))[:, edge]
            moved, repriced = moved * np.sqrt(penalty[edge]), repriced / np.sqrt(penalty[edge])
            quiet = QUIET * np.hypot(moved, repriced).max() + 1e-300
            ratio = ((repriced + quiet) / (moved + quiet)).clip(1 / MOST_CHANGE, MOST_CHANGE)
            penalty[edge] = (ratio * penalty[edge]).clip(*np.outer(FACTORS, base[edge]))
    return penalty


def reconciled(penalty: Array, now: Round, is_copy: Mask) -> Array:
    """The owner's penalty counts, if a lost message has left the two ends with different ones.

    The iteration could diverge otherwise.
    """
    theirs = now.theirs[:, PENALTY]
    differs = theirs != now.ours[:, PENALTY]
    return np.where(differs & is_copy, theirs, penalty) if differs.any() else penalty
