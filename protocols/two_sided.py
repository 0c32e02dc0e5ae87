"""The quick way to a tolerance: each end of an edge has its own penalty, and nothing is averaged.

With ρ an end's penalty and ρ' the neighbour's, one iteration is::

    x = argmin  own cost + Σ ρ (x - target)² / 2
    send x + (x - target) ρ / ρ', and take what is heard as the target

The fixed point is ADMM's. (These are the two-sided Robin conditions of optimised Schwarz methods.)
It needs far fewer iterations while few limits bind, but can diverge where a copy is stiffer than
its state. So it is used only where the residual is checked, and gives way to `admm.py` if that
falls slowly.
"""

import struct
from collections.abc import Iterable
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
_NEWS = struct.Struct("<ddd")

News = tuple[float, ...]  # the most that was heard of: residual, squared change and squared size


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
        self.roots = np.sqrt(self.weights)


class TwoSidedRun(Run):
    """All agents solve at once. `turns.py` has the runs for networks that allow better."""

    def __init__(self, qp: LocalQp, question: Question, sharing: Sharing, sides: TwoSided) -> None:
        super().__init__(qp, question, sharing, sides.penalty, sides.iterate)
        self._for_values, self._for_targets = sides.mean, sides.weights
        self._largest = 0.0  # of the network's squared sizes, when they were last asked for

    async def attempt(
        self, links: Links, tolerance: float, most: int, depth: int, outlook: Outlook
    ) -> tuple[bool, Outcome]:
        """Whether the run stands, on which all agree, and this agent's outcome."""
        reach = self._reach(depth)
        spare = sqrt(reach) / 2 - 0.5  # asking too early costs `reach` rounds
        done, wanted = 0, outlook.needed
        while True:
            checked = max(1, done, min(ceil(wanted + spare), most))
            await self._iterate(links, checked - done)
            worst, change, self._largest = await self._poll(links, reach)
            done = checked + min(reach, FURTHER)
            worst = min(worst, relative(change, AT_REST * self._largest))
            overall = relative(change, self._largest)
            if worst > tolerance and overall > HEAD_START * SLOWEST**checked:
                outlook.gave_up()
                return False, Outcome(False, done, worst)
            rate = min(SLOWEST, (overall + 1e-16) ** (1 / checked))
            worst /= 1 - rate  # all the change that is still to come
            wanted = checked + (log(tolerance) - log(worst + 1e-16)) / log(rate)
            if worst <= tolerance or done >= most:
                outlook.worked(max(1, wanted))
                stayed = relative(self._change(), self._largest) <= 10 * tolerance
                return True, Outcome(worst <= tolerance and stayed, done, worst)
            if reach <= FURTHER:  # asking is free, and a slow run tends to quicken
                wanted = (checked + wanted) / 2

    def _reach(self, depth: int) -> int:
        """The rounds after which all have heard the same news."""
        return depth

    async def _iterate(self, links: Links, iterations: int) -> None:
        for _ in range(iterations):
            self._hear(b"".join(await links.exchange(self._solve())))

    def _hear(self, message: bytes) -> None:
        self._now.hear(message)

    async def _poll(self, links: Links, rounds: int) -> News:
        """The network's news as of now."""
        news = None
        for waited in range(rounds):
            news = await self._spread(links, news, waited < FURTHER)
        return news or self._news()

    async def _spread(self, links: Links, news: News | None, iterating: bool) -> News:
        """One round of news, which in the first round is our own."""
        news = news or self._news()
        heard = await links.exchange(self._write(news, iterating))
        return worst_of(news, self._read(heard, iterating))

    def _news(self) -> News:
        size, change = self._size(), self._change()
        return relative(change, size + AT_REST * self._largest), change, size

    def _write(self, news: News, iterating: bool) -> list[bytes]:
        packed = _NEWS.pack(*news)
        return self._solve(packed) if iterating else [packed] * len(self._sharing.edges)

    def _read(self, heard: list[bytes], iterating: bool) -> Iterable[News]:
        if iterating:
            self._hear(b"".join([message[_NEWS.size :] for message in heard]))
        return map(_NEWS.unpack_from, heard)


def worst_of(own: News, theirs: Iterable[News]) -> News:
    return tuple(map(max, own, *theirs))
