"""Two-sided runs in which neighbours take turns.

If all solve at once and nothing is averaged, a network without an odd cycle works through two
sequences that never meet, and one would do. So leaders, of which no two are neighbours, solve and
send, and followers answer. An iteration is then a trip there and back, and gains as much as two.
"""

from meshmpc.mpc.local import LocalQp, Question
from meshmpc.protocols.extrapolation import Extrapolation
from meshmpc.protocols.links import Links
from meshmpc.protocols.topology import Sharing, Turn
from meshmpc.protocols.two_sided import News, TwoSided, TwoSidedRun, worst_of


class _InTurns(TwoSidedRun):
    def _reach(self, depth: int) -> int:
        """News makes two hops in a round, but a follower's sets out one hop late."""
        return depth // 2 + 1


class Leader(_InTurns):
    """Only leaders extrapolate. If both ends did, each would spoil the other's record."""

    def __init__(self, qp: LocalQp, question: Question, sharing: Sharing, sides: TwoSided) -> None:
        super().__init__(qp, question, sharing, sides)
        self._extrapolation = Extrapolation(sides.roots)

    def _hear(self, message: bytes) -> None:
        now = self._now
        now.hear(message)
        targets = self._extrapolation.improved(message, now.heard - now.before)
        if targets is not None:
            now.targets[:] = targets


class Follower(_InTurns):
    async def _iterate(self, links: Links, iterations: int) -> None:
        for _ in range(iterations):
            self._now.hear(b"".join(await links.listen()))
            links.answer_all(self._solve())

    async def _spread(self, links: Links, news: News | None, iterating: bool) -> News:
        theirs = self._read(await links.listen(), iterating)
        news = worst_of(news or self._news(), theirs)
        links.answer_all(self._write(news, iterating))
        return news


RUNS = {Turn.TOGETHER: TwoSidedRun, Turn.LEADS: Leader, Turn.FOLLOWS: Follower}
