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
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.solvers import SolveError
from meshmpc.protocols.iterate import Iterate
from meshmpc.protocols.links import Links
from meshmpc.protocols.penalty import Rebalancer
from meshmpc.protocols.topology import Sharing

HALF_WAY_AFTER = 400  # iterations; from there on, the textbook proof of convergence applies
QUICKEST = 0.5  # the factor by which an iteration can be expected to shrink the residual, at best
AT_REST = 1e-6  # an agent at rest goes by this share of the network's largest squared size
FIRST_SETTLING, WORTH_SETTLING = 2, 15  # iterations made, and still to come
_NEWS = struct.Struct("<dd")  # the worst residual and the largest size heard of


class Outcome(NamedTuple):
    solved: bool  # the last local solve succeeded, and a tolerance that was asked for was met
    iterations: int
    residual: float  # relative, in the penalty's norm


def relative(change: float, size: float) -> float:
    """From their squares."""
    return sqrt(change / size) if change < inf and size < inf else inf


class Run:
    """One agent's side of one ADMM run, from the targets that `iterate` was started with."""

    def __init__(
        self, qp: LocalQp, question: Question, sharing: Sharing, penalty: Array, iterate: Iterate
    ) -> None:
        self._qp, self._question, self._sharing, self._now = qp, question, sharing, iterate
        self._least = 1e-30 * qp.structure.scales.cost  # the size of nothing
        self._set_up(penalty)

    @property
    def targets(self) -> Array:
        """The next run's warm start."""
        return self._now.targets.copy()

    async def for_count(self, links: Links, iterations: int) -> None:
        """In a long run, the QP settles after 2, 6, 18 iterations and so on, if it has to."""
        due = FIRST_SETTLING
        for done in range(1, iterations + 1):
            self._now.hear(b"".join(await links.exchange(self._solve())))
            if done == due and iterations - done >= WORTH_SETTLING:
                self._qp.settle()
                due *= 3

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
                    size = self._size()
                    worst, largest = relative(self._change(), size + AT_REST * largest), size
                if rebalancer and iteration >= rebalancer.due:
                    self._rescale(
                        rebalancer.review(iteration, self.penalty, self._now.sent, self._now.heard)
                    )
                if iteration == HALF_WAY_AFTER:
                    self._now.go_half_way()
                if iteration < asking.start:
                    self._now.hear(b"".join(await links.exchange(self._solve())))
                    continue
                heard = await links.exchange(self._solve(_NEWS.pack(worst, largest)))
                for residual, size in map(_NEWS.unpack_from, heard):
                    worst, largest = max(worst, residual), max(largest, size)
                self._now.hear(b"".join([message[_NEWS.size :] for message in heard]))
            done = asking.stop
            if worst <= tolerance or worst == inf or done >= most:
                return Outcome(worst <= tolerance and not self._failed, done, worst)
            needed = min(int((log(tolerance) - log(worst)) / log(QUICKEST)), most - done)
            unasked = max(0, needed - len(asking))

    def alone(self) -> None:
        """One iteration that sends nothing."""
        self._now.hear(b"".join(self._solve()))

    def outcome(self, iterations: int) -> Outcome:
        return Outcome(not self._failed, iterations, relative(self._change(), self._size()))

    def _set_up(self, penalty: Array) -> None:
        self.penalty, self._failed = penalty, False
        self._for_values = self._for_targets = penalty  # the weights of the norm
        try:
            self._now.base[:] = self._qp.ask(self._question, penalty)
        except SolveError:
            self._fail()

    def _fail(self) -> None:
        self._failed = True
        self._qp.discard()

    def _solve(self, news: bytes = b"") -> list[bytes]:
        """Solve the local QP, and return the message for each neighbour."""
        now = self._now
        if not self._failed:
            try:
                self._qp.respond(now.closed, now.moved)
                return now.reflect(news)
            except SolveError:
                self._fail()
        now.base[:], now.moved[:] = now.targets, 0
        return now.reflect(news)

    def _size(self) -> float:
        """The squared size of the shared entries, and a little of their prices."""
        shared, before = self._now.shared, self._now.before
        values, prices = self._for_values * shared, self._for_targets * before
        size = float(values.dot(shared) + 1e-6 * prices.dot(before)) + self._least
        return size if size < inf else inf  # NaN too, which `max` would pass on or not

    def _change(self) -> float:
        """The squared size of the last iteration's change; infinite after a failure."""
        change = self._now.heard - self._now.before
        squared = float((self._for_targets * change).dot(change))
        return squared if squared < inf and not self._failed else inf

    def _rescale(self, penalty: Array | None) -> None:
        if penalty is not None and not self._failed:
            for targets in (self._now.targets, self._now.before):
                targets[:] = self.restated(targets, penalty)
            self._set_up(penalty)

    def restated(self, targets: Array, penalty: Array) -> Array:
        """Targets for another penalty that keep the consensus and its prices."""
        middle = (self._now.sent + self._now.heard) / 2
        return np.asarray(middle + (targets - middle) * (self.penalty / penalty))
