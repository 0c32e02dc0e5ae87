"""How hard a peer can pull at an agent's plan, whatever numbers it sends.

A peer acts on the local problem through nothing but the target t and the penalty ρ of each entry
that it shares, as the price ρ (t - x). With the signal's declared range w and highest price P::

    LOWEST P / w <= ρ <= HIGHEST P / w          t is within P / ρ of the range

So within the range the price is at most (1 + HIGHEST) P. Every optimum whose values and prices are
as declared is a fixed point within these bounds, so they do not move it. The stopping test reads
the messages as they came, and so a bound that binds can never pass for agreement.
"""

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.protocols.admm.iteration import Consensus, Iterate
from meshmpc.protocols.admm.profile import Profile
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.border.terms import Edge
from meshmpc.protocols.topology import Place

LOWEST, HIGHEST = 1e-9, 9.0
# A hard limit's penalty is raised to outweigh this many times the highest price.
OUTWEIGHED = 3 * (1 + HIGHEST)


class Bounds:
    """Of one agent, on the entries that it shares with other owners' agents."""

    def __init__(self, place: Place, sharing: Sharing) -> None:
        self._sharing = sharing
        self._edges: dict[int, Edge] = {
            peer: each.edge for peer, each in enumerate(place.neighbours) if each.edge
        }
        self._at: Indices = np.r_[tuple(sharing.edges[peer] for peer in self._edges)]
        self._lower, self._upper, self._price = np.hstack([e.bounds for e in self._edges.values()])
        self._natural = self._price / (self._upper - self._lower)
        self._is_pinned = np.zeros(
            len(sharing.entries), bool
        )  # the copies of absent peers' signals

    def penalty(self, wanted: Array) -> Array:
        """A signal that nobody will move is held at its value by the highest."""
        found = wanted.copy()
        least, most = LOWEST * self._natural, HIGHEST * self._natural
        least = np.where(self._is_pinned[self._at], most, least)
        found[self._at] = _within(wanted[self._at], least, most)
        return found

    def iterate(self, now: Iterate) -> Iterate:
        target, reach = now.target.copy(), self._price / now.penalty[self._at]
        least, most = self._lower - reach, self._upper + reach
        target[self._at] = _within(target[self._at], least, most)
        return Iterate(target, now.before, now.penalty)

    def profile(self, agreed: Profile) -> Profile:
        """No offer of a peer's can make an entry count as wider than its range."""
        ranges = agreed.ranges.copy()
        ranges[self._at] = np.fmin(ranges[self._at], self._upper - self._lower)
        curvatures, natural = agreed.curvatures.copy(), self._natural
        curvatures[self._at] = _within(curvatures[self._at], LOWEST * natural, HIGHEST * natural)
        return agreed._replace(curvatures=curvatures, ranges=ranges)

    def stand_in(self, absent: list[int], known: Array, consensus: Consensus) -> None:
        """For the signals of absent peers that were never heard, or that have a share to use."""
        consensus.factors[self._is_pinned], self._is_pinned[:] = 1, False
        for peer in self._edges.keys() & absent:
            at = self._sharing.edges[peer]
            self._is_pinned[at] = self._sharing.is_copy[at]
            edge, columns = self._edges[peer], self._sharing.copied[peer]
            values = consensus.values[at]
            for signal, column in zip(edge.theirs, columns, strict=True):
                if signal.is_reserved or np.isnan(known[0, column]):
                    known[0, column] = signal.usual
                if signal.is_reserved:
                    values[edge.entries == edge.signals.index(signal)] = signal.usual
                known[0, column] = np.clip(known[0, column], signal.lower, signal.upper)
            lower, upper, _ = edge.bounds
            values[:] = values.clip(lower, upper)


def _within(values: Array, least: Array, most: Array) -> Array:
    """Also where one is not a number."""
    return np.asarray(np.fmin(np.fmax(values, least), most))
