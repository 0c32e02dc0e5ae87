"""Waiting for a message without going to sleep.

A neighbour on the same machine answers within microseconds, and putting a process to sleep and
waking it takes several times that. So an agent that has a process to itself first reads its
streams directly, and offers its core to others between looks.
"""

import asyncio
import os
import select
from collections.abc import Callable, Sized
from math import inf
from time import perf_counter

LONGEST_LOOK = 1e-3  # seconds; then the agent sleeps after all
LONGEST_HOLD = 10e-3  # of the event loop, which has Ray's calls to serve

# Looking does harm where neighbours are far away, or other work takes the core that is offered.
# It goes on only while it has credit. Each wait that is slept through earns one.
QUICK, SLOW, MOST_CREDIT = 50, -1000, 10_000


class Lookout:
    def __init__(self) -> None:
        self._poller = select.poll()
        self._readers: dict[int, Callable[[], None]] = {}
        self._credit = 0
        self._held_since: float | None = None

    def watch(self, descriptor: int, read: Callable[[], None]) -> None:
        self._readers[descriptor] = read
        self._poller.register(descriptor, select.POLLIN)

    def forget(self, descriptor: int) -> None:
        del self._readers[descriptor]
        self._poller.unregister(descriptor)

    def linger(self, missing: Sized, until: float) -> None:
        """Deliver what comes until nothing is `missing`, or sleeping is the better way to wait."""
        if self._credit < 0:
            self._credit += 1
            return
        if not self._readers:
            return
        if until < inf and until - asyncio.get_running_loop().time() < 2 * LONGEST_LOOK:
            return
        now = began = perf_counter()
        if self._held_since is None:
            self._held_since = now
            asyncio.get_running_loop().call_soon(self._released)
        elif now - self._held_since > LONGEST_HOLD:
            return
        while now - began < LONGEST_LOOK:
            for descriptor, _ in self._poller.poll(0):
                self._readers[descriptor]()
            if not missing:
                if self._credit < MOST_CREDIT:
                    self._credit += QUICK
                return
            os.sched_yield()
            now = perf_counter()
        self._credit += SLOW

    def _released(self) -> None:
        self._held_since = None
