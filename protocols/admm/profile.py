"""What the two ends of an edge tell each other about its entries, in a step's greeting.

Each end offers the curvature of its least cost in an entry. Their geometric mean is the best ADMM
penalty while no limit binds, and it changes with units exactly as the costs do. A state that its
owner's inputs barely move has an all but infinite curvature, so each end also says how much the
entry matters to it, its stake, and that bounds the mean. The owner adds the entry's range.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.scales import curvatures, pulse_gains, ranges
from meshmpc.protocols.admm.sharing import Sharing

LEAST_SHARE = 3e-3  # of the owner's curvature, for a holder that has none, such as a feeder
MOST_STAKES = 100  # the highest curvature, over the entry's stake
UNHEARD = 1, 0, 0  # stands in for the zeros of our own offer, until the neighbour's is heard


class Offer(NamedTuple):
    """One agent's part. Only `rows` is sent."""

    rows: Array  # for each entry: a curvature, a stake, and one over its range. Zero is unknown
    swing: float  # what the whole range of the agent's dearest input costs at one stage
    gains: Array  # for each own state and each entry of z: the largest response to a unit pulse

    @classmethod
    def of(cls, qp: LocalQp, swing: float) -> "Offer":
        structure, stages = qp.structure, qp.stages
        least = 0.1 * structure.scales.cost * structure.least_curvatures
        found = curvatures(stages, least.reshape(stages.weights.shape[:2]), swing)
        responses = pulse_gains(stages)
        spans = ranges(stages.problem, responses)[structure.shared % stages.problem.layout.size]
        rows = np.column_stack([*(each.take(structure.shared) for each in found), 1 / spans])
        return cls(rows, swing, responses.max(axis=0))


class Profile(NamedTuple):
    """What both ends have agreed about each entry, and how far it can be from its optimal value."""

    curvatures: Array
    yields: Array  # how far it can move at a cost of one, by its curvature
    ranges: Array
    swing: float  # of the agent's own offer

    @classmethod
    def agreed(cls, offer: Offer, theirs: Array, sharing: Sharing) -> "Profile":
        owner, owners_stake, narrowness = np.where(sharing.is_copy, theirs.T, offer.rows.T)
        holder, stake, _ = np.where(sharing.is_copy, offer.rows.T, theirs.T)
        stake = np.where(stake > 0, stake, owners_stake)
        mean = np.sqrt(owner * (holder + LEAST_SHARE * owner))
        bounded = np.minimum(mean, np.where(stake > 0, MOST_STAKES * stake, np.inf))
        sizes = np.sqrt(2 / bounded), 1 / (narrowness + 1e-150)
        yields, spans = (_as_driven(each, offer.gains, sharing) for each in sizes)
        return cls(bounded, yields, spans, offer.swing)


def _as_driven(sizes: Array, gains: Array, sharing: Sharing) -> Array:
    """An own state moves at least as far as any one of the neighbours' signals can move it."""
    by_column, copies = np.zeros(gains.shape[1]), sharing.first_copies
    by_column[sharing.columns[copies]] = sizes[copies]
    driven = np.zeros(len(by_column))
    driven[: len(gains)] = (gains * by_column).max(axis=1)
    return np.asarray(np.maximum(sizes, driven[sharing.columns]))
