"""The quick way to a tolerance: each end of an edge has its own penalty, and nothing is averaged.

With ρ an end's penalty and ρ' the neighbour's, one iteration is::

    x = argmin  own cost + Σ ρ (x - target)² / 2
    send x + (x - target) ρ / ρ', and take what is heard as the target

The fixed point is ADMM's. (These are the two-sided Robin conditions of optimised Schwarz methods.)
It takes about a third of the iterations, but can diverge where a copy is stiffer than its state.
So it is used only where the residual is checked, and gives way to `admm.py` if that falls slowly.
"""

import struct
from dataclasses import dataclass
from math import ceil, log, sqrt

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.protocols.admm import AT_REST, Outcome, Run, relative
from meshmpc.protocols.iterate import TwoSidedIterate
from meshmpc.protocols.links import Links
from meshmpc.protocols.topology import Sharing

SLOWEST, HEAD_START = 0.7, 4  # after k iterations, a residual above 4 · 0.7^k is given up
FURTHER = 4  # iterations while the news travels; more would let a divergence grow unchecked
LONGEST_PAUSE = 128  # solves
_NEWS = struct.Struct("<ddd")  # the most that was heard of: residual, squared change and size


@dataclass
class Outlook:
    """What earlier runs have shown. It rests on news that all hear, so all have the same."""

    needed: float = 8.0  # iterations
    pause: int = 0  # solves to leave to plain ADMM, after a run was given up
    waited: int = 0

    def is_due(self) -> bool:
        """Call once for each solve."""
        self.waited += 1
        return self.waited > self.pause

    def worked(self, needed: float) -> None:
        self.needed += 0.3 * (needed - self.needed)
        self.pause = self.waited = 0

    def gave_up(self) -> None:
        self.pause, self.waited = min(2 * self.pause or 1, LONGEST_PAUSE), 0


class TwoSided:
    """An agent's two-sided penalty, and the table for its runs."""

    def __init__(self, own: Array, theirs: Array, sharing: Sharing) -> None:
        self.penalty, self.iterate = own, TwoSidedIterate(sharing, own / theirs)
        # The stiffer end's target is the value and the softer end's the price. These weights put
        # both in the norm of plain ADMM, so that a tolerance means the same.
        self.mean = np.sqrt(own * theirs)
        self.weights = self.mean * np.minimum(1, own / theirs)


class TwoSidedRun(Run):
    def __init__(self, qp: LocalQp, question: Question, sharing: Sharing, sides: TwoSided) -> None:
        super().__init__(qp, question, sharing, sides.penalty, sides.iterate)
        self._for_values, self._for_targets = sides.mean, sides.weights

    async def attempt(
        self, links: Links, tolerance: float, most: int, depth: int, outlook: Outlook
    ) -> tuple[bool, Outcome]:
        """Whether the run stands, on which all agree, and this agent's outcome."""
        spare = sqrt(depth) / 2 - 0.5  # asking too early costs `depth` rounds
        done, largest, wanted = 0, 0.0, outlook.needed
        while True:
            checked = max(1, done, min(ceil(wanted + spare), most))
            await self.for_count(links, checked - done)
            worst, change, largest = await self._poll(links, depth, largest)
            done = checked + min(depth, FURTHER)
            worst = min(worst, relative(change, AT_REST * largest))
            overall = relative(change, largest)
            if worst > tolerance and overall > HEAD_START * SLOWEST**checked:
                outlook.gave_up()
                return False, Outcome(False, done, worst)
            rate = min(SLOWEST, (overall + 1e-16) ** (1 / checked))
            worst /= 1 - rate  # all the change that is still to come
            wanted = checked + (log(tolerance) - log(worst + 1e-16)) / log(rate)
            if worst <= tolerance or done >= most:
                outlook.worked(max(1, wanted))
                stayed = relative(self._change(), largest) <= 10 * tolerance
                return True, Outcome(worst <= tolerance and stayed, done, worst)

    async def _poll(self, links: Links, depth: int, largest: float) -> tuple[float, float, float]:
        """The network's news as of now. After `depth` rounds all have heard the same."""
        size, change = self._size(), self._change()
        worst, largest = relative(change, size + AT_REST * largest), size
        for waited in range(depth):
            news, iterating = _NEWS.pack(worst, change, largest), waited < FURTHER
            heard = await links.exchange(
                self._solve(news) if iterating else [news] * len(links.sends)
            )
            for theirs in map(_NEWS.unpack_from, heard):
                worst, change, largest = map(max, theirs, (worst, change, largest))
            if iterating:
                self._now.hear(b"".join([message[_NEWS.size :] for message in heard]))
        return worst, change, largest
