"""ADMM with one exchange an iteration, in its Douglas-Rachford form.

The two ends of an edge must agree on the entries that they share. Each end keeps a `target` for
every such entry, which stands for the paper's ``z - y / ρ``. One iteration is::

    x = argmin  own cost + Σ ρ (x - target)² / 2
    send 2 x - target, and hear the neighbour's
    move the target toward what was heard

Moving half way is the paper's iteration with one consensus variable an edge. We let the owner of
a state move all the way, and the holder of the copy average over two iterations. That keeps the
fixed point, behaves like taking turns, and needs about half the iterations.
"""

import struct
from asyncio import get_running_loop
from dataclasses import dataclass
from math import inf, log, sqrt

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.solvers import SolveError
from meshmpc.protocols.links import Links
from meshmpc.protocols.penalty import Rebalancer
from meshmpc.protocols.topology import Sharing

# The shares of what was heard, of the target, and of the target before it.
OWNER, HOLDER, HALF_WAY = np.array([[1, 0, 0], [0.6, 0.1, 0.3], [0.5, 0.5, 0]])[:, :, None]
HALF_WAY_AFTER = 400  # iterations; from there on, the textbook proof of convergence applies
QUICKEST = 0.5  # the factor by which an iteration can be expected to shrink the residual, at best
_NEWS = struct.Struct("<dd")  # the worst residual and the largest size heard of

Pinned = tuple[Indices, Array]  # shared entries that are to be held, and at what


@dataclass(frozen=True)
class Outcome:
    solved: bool  # the last local solve succeeded, and a tolerance that was asked for was met
    iterations: int
    residual: float  # relative, in the penalty's norm


class Run:
    """One agent's side of one ADMM run. `targets` is the warm start, and later the next one."""

    def __init__(
        self, qp: LocalQp, question: Question, sharing: Sharing, penalty: Array, targets: Array
    ) -> None:
        self.targets = self._before = self._shared = self._heard = self._sent = targets
        self._qp, self._question, self._sharing = qp, question, sharing
        self._shares = tuple(np.where(sharing.is_copy, HOLDER, OWNER))
        self._set_up(penalty)

    async def for_count(self, links: Links, iterations: int) -> Outcome:
        for _ in range(iterations):
            self._update(b"".join(await links.exchange(self._solve())))
        return Outcome(not self._failed, iterations, self._residual(self._size()))

    async def to_tolerance(
        self, links: Links, tolerance: float, most: int, depth: int, rebalancer: Rebalancer | None
    ) -> Outcome:
        """Stop, all in the same iteration, once the network's worst residual is small.

        To find that out, each message carries the worst that its sender has heard of. After
        `depth` iterations all have heard the same. While that is far too large, no one asks again.
        """
        done, unasked, worst, largest = 0, 1, 0.0, 0.0
        while True:
            asking = range(done + unasked, done + unasked + max(depth, 1))
            for iteration in range(done, asking.stop):
                if iteration == asking.start:
                    size = self._size()  # one at rest goes by a thousandth of the largest
                    worst, largest = self._residual(size + 1e-6 * largest), size
                if rebalancer and iteration >= rebalancer.due:
                    self._rescale(
                        rebalancer.review(iteration, self.penalty, self._sent, self._heard)
                    )
                if iteration == HALF_WAY_AFTER:
                    self._shares = tuple(np.full((3, len(self.targets)), HALF_WAY))
                if iteration < asking.start:
                    self._update(b"".join(await links.exchange(self._solve())))
                    continue
                heard = await links.exchange(self._solve(_NEWS.pack(worst, largest)))
                for residual, size in map(_NEWS.unpack_from, heard):
                    worst, largest = max(worst, residual), max(largest, size)
                self._update(b"".join([message[_NEWS.size :] for message in heard]))
            done = asking.stop
            if worst <= tolerance or worst == inf or done >= most:
                return Outcome(worst <= tolerance and not self._failed, done, worst)
            needed = min(int((log(tolerance) - log(worst)) / log(QUICKEST)), most - done)
            unasked = max(0, needed - len(asking))

    async def until(
        self, links: Links, iterations: int, patience: float, deadline: float, pinned: Pinned | None
    ) -> Outcome:
        """Up to a count, but never past the deadline. A missing message moves no price."""
        clock, done = get_running_loop().time, 0
        while done < iterations and ((now := clock()) < deadline or not done):
            done += 1
            sent = self._solve()
            heard = await links.exchange_until(sent, min(now + patience, deadline))
            for peer, message in enumerate(heard):
                if message is None or len(message) != len(sent[peer]):
                    heard[peer] = self._unanswered(self._sharing.edges[peer], peer in links.silent)
            whole = b"".join(heard)  # type: ignore[arg-type]  # none is missing now
            self._update(self._insisted(whole, *pinned) if pinned else whole)
        return Outcome(not self._failed, done, self._residual(self._size()))

    def _unanswered(self, edge: slice, gone: bool) -> bytes:
        """What a neighbour that is gone would say is that it accepts our plan."""
        return (self._shared if gone else self.targets)[edge].tobytes()

    def _insisted(self, heard: bytes, places: Indices, values: Array) -> bytes:
        """What an owner would say that will not move from these values at any price."""
        answers = np.frombuffer(heard).copy()
        answers[places] = 2 * values - self._sent[places]
        return answers.tobytes()

    def _set_up(self, penalty: Array) -> None:
        self.penalty, self._failed = penalty, False
        try:
            self._qp.ask(self._question, penalty)
        except SolveError:
            self._fail()

    def _fail(self) -> None:
        self._failed = True
        self._qp.discard()

    def _solve(self, news: bytes = b"") -> list[bytes]:
        """Solve the local QP, and return the message for each neighbour."""
        shared = self.targets
        if not self._failed:
            try:
                shared = self._qp.respond(shared)
            except SolveError:
                self._fail()
        sent = shared + shared
        sent -= self.targets
        self._shared, self._sent, raw, messages = shared, sent, sent.tobytes(), []
        for cut in self._sharing.cuts:
            messages.append(news + raw[cut])
        return messages

    def _update(self, heard: bytes) -> None:
        of_heard, of_target, of_before = self._shares
        self._heard = np.frombuffer(heard)
        targets = of_heard * self._heard
        targets += of_target * self.targets
        targets += of_before * self._before
        self._before, self.targets = self.targets, targets

    def _size(self) -> float:
        """The squared size of the shared entries, and a little of their prices."""
        weighted = (self.penalty * self._shared).dot(self._shared)
        return float(weighted + 1e-6 * (self.penalty * self._before).dot(self._before))

    def _residual(self, size: float) -> float:
        change = self._heard - self._before
        squared = float((self.penalty * change).dot(change))
        if self._failed or not squared < inf:
            return inf
        return sqrt(squared / (size + 1e-30 * self._qp.cost_scale))

    def _rescale(self, penalty: Array | None) -> None:
        if penalty is not None and not self._failed:
            self.restate(penalty)
            self._set_up(penalty)

    def restate(self, penalty: Array) -> None:
        """Write the targets for another penalty, keeping the consensus and its prices."""
        if penalty is not self.penalty:
            middle, ratio = (self._sent + self._heard) / 2, self.penalty / penalty
            self.targets = middle + (self.targets - middle) * ratio
            self._before = middle + (self._before - middle) * ratio
