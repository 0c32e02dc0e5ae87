"""Sums over a connected network, or over one island, by talking to neighbours only.

A NaN from any agent makes that entry NaN for all, which is how they drop a transition together.
"""

from typing import Protocol

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.links import Links
from meshmpc.protocols.topology import Place


class Adder(Protocol):
    async def total(self, own: Array) -> Array:
        """The sum of every agent's vector."""


async def anyone(adder: Adder, flag: bool) -> bool:
    """Whether it holds for any agent."""
    return bool((await adder.total(np.array([float(flag)])))[0])


class AverageConsensus:
    """The paper's GAC with Metropolis weights. It is slow to converge on long networks."""

    def __init__(self, links: Links, place: Place, rounds: int) -> None:
        self._links, self._agents = links, place.agents
        self._rounds = max(rounds, place.depth)  # so that a NaN reaches everyone
        degree = len(place.neighbours)
        weights = [1 / (1 + max(degree, neighbour.degree)) for neighbour in place.neighbours]
        self._weights = np.array([1 - sum(weights), *weights])

    async def total(self, own: Array) -> Array:
        estimate, peers = (float(self._agents) * own).tobytes(), len(self._weights) - 1
        raw = bytearray(len(self._weights) * len(estimate))
        estimates = np.frombuffer(raw).reshape(len(self._weights), -1)
        for _ in range(self._rounds):
            raw[:] = estimate + b"".join(await self._links.exchange([estimate] * peers))
            estimate = self._weights.dot(estimates).tobytes()
        return np.frombuffer(estimate).copy()


class TreeSum:
    """Up a spanning tree and down again: exact, and the same to the last bit for every agent."""

    def __init__(self, links: Links, place: Place) -> None:
        self._links, self._place = links, place
        self._parent: list[int] = []  # empty at the root
        self._children: list[int] | None = None

    async def total(self, own: Array) -> Array:
        if self._children is None:
            self._children = await self._grow_tree()
        links, subtotal = self._links, np.array(own, dtype=float)
        heard = await links.gather(self._children)
        for child in self._children:
            subtotal += np.frombuffer(heard[child] or b"")
        result = subtotal.tobytes()
        for parent in self._parent:
            links.answer(parent, result)
        heard = await links.gather(self._parent)
        for parent in self._parent:
            result = heard[parent] or b""
        for child in self._children:
            links.answer(child, result)
        return np.frombuffer(result).copy()

    async def _grow_tree(self) -> list[int]:
        """Breadth first from the root: an agent's parent is the first that it hears has joined."""
        peers = range(len(self._place.neighbours))
        joined = self._place.index == self._place.root
        for _ in range(self._place.depth):
            heard = await self._links.exchange([b"joined" * joined] * len(peers))
            if not joined and any(heard):
                joined, self._parent = True, [next(peer for peer in peers if heard[peer])]
        heard = await self._links.exchange([b"child" * (peer in self._parent) for peer in peers])
        return [peer for peer in peers if heard[peer]]
