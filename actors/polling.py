"""Waiting for a message without going to sleep.

A neighbour on the same machine answers within microseconds, and putting a process to sleep and
waking it takes several times that. So an agent that has a process to itself first reads its
streams directly, and a few that share one keep its event loop turning. Either way the core is
offered to others between looks.
"""

import asyncio
import os
import select
from collections.abc import Callable, Sized
from math import inf
from time import perf_counter

LONGEST_HOLD = 10e-3  # seconds, of the event loop, which has Ray's calls to serve
MOST_STRETCH = 5  # of a look, for agents that share a process

# Looking does harm where neighbours are far away, or other work takes the core that is offered.
# It goes on only while it has credit. Each wait that is slept through earns one.
QUICK, SLOW, MOST_CREDIT = 50, -1000, 10_000


class BusyPoller:
    def __init__(self) -> None:
        self._poller = select.poll()
        self._readers: dict[int, Callable[[], None]] = {}
        self._credit = MOST_CREDIT  # the first waits are slow anywhere, while neighbours start
        self._held_since: float | None = None
        self._awaited: tuple[Sized, float] | None = None  # while the loop is kept turning

    def watch(self, descriptor: int, read: Callable[[], None]) -> None:
        self._readers[descriptor] = read
        self._poller.register(descriptor, select.POLLIN)

    def forget(self, descriptor: int) -> None:
        del self._readers[descriptor]
        self._poller.unregister(descriptor)

    def linger(self, missing: Sized, until: float, longest: float) -> None:
        """Deliver what comes until nothing is `missing`, or sleeping is the better way to wait."""
        if not self._pays():
            return
        if until < inf and until - asyncio.get_running_loop().time() < 2 * longest:
            return
        now = began = perf_counter()
        if self._held_since is None:
            self._held_since = now
            asyncio.get_running_loop().call_soon(self._released)
        elif now - self._held_since > LONGEST_HOLD:
            return
        while now - began < longest:
            for descriptor, _ in self._poller.poll(0):
                self._readers[descriptor]()
            if not missing:
                if self._credit < MOST_CREDIT:
                    self._credit += QUICK
                return
            os.sched_yield()
            now = perf_counter()
        self._credit += SLOW

    def stay_awake(self, missing: Sized, until: float, longest: float, members: int = 1) -> None:
        """Keep the event loop turning, so that other agents run meanwhile.

        A round of several `members` takes longer, and that is no sign of a slow link.
        """
        if self._pays():
            if not self._awaited:
                asyncio.get_running_loop().call_soon(self._turn)
            self._awaited = missing, perf_counter() + longest * min(members, MOST_STRETCH)

    def _pays(self) -> bool:
        if self._credit < 0:
            self._credit += 1
            return False
        return bool(self._readers)

    def _turn(self) -> None:
        assert self._awaited
        missing, end = self._awaited
        if missing and perf_counter() < end:
            os.sched_yield()
            asyncio.get_running_loop().call_soon(self._turn)
        else:
            self._credit = min(self._credit + (SLOW if missing else QUICK), MOST_CREDIT)
            self._awaited = None

    def _released(self) -> None:
        self._held_since = None
