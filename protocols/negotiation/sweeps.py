"""The rounds of one negotiation. In each sweep every agent has a turn, and then all vote.

The first sweep is open to all. While a limit is exceeded, the tolls rise, and those that pay them
replan. A last open sweep, at the highest tolls, lets each take up the room that has come free.
"""

from asyncio import get_running_loop
from collections.abc import Sequence
from enum import IntFlag
from math import inf
from typing import NamedTuple

from meshmpc.protocols.links import RUN_BITS, Links
from meshmpc.protocols.negotiation.party import Party
from meshmpc.protocols.negotiation.turns import Act, Turns

MOST_SWEEPS = 30  # tolls that triple in each have by then grown by more than 1e13


class Vote(IntFlag):
    """What an agent has to say after a sweep. The island's vote is the union of its agents'."""

    CONGESTED = 1  # a limit is exceeded, and its toll can still rise
    UNFIT = 2  # a shared limit is exceeded, or an agent has no plan


class Settlement(NamedTuple):
    """How a negotiation ended, as one agent saw it."""

    is_settled: bool
    sweeps: int
    lost: bool  # a neighbour was not heard


class Sweeps:
    """One agent's side. Without a `party` it has no plan to offer, and only keeps the rounds."""

    def __init__(
        self,
        links: Links,
        turns: Turns,
        depth: int,
        party: Party | None,
        until: float,
        patience: float,
    ) -> None:
        self._links, self._turns, self._depth, self._party = links, turns, depth, party
        self._until, self._patience, self._clock = until, patience, get_running_loop().time
        self._everyone = range(len(links.sends))
        self._lost = False

    async def run(self) -> Settlement:
        turns, rises, is_open, sweeps = self._turns, 0.0, True, 0
        most = min(MOST_SWEEPS, (1 << RUN_BITS) // (turns.rounds + turns.levels + self._depth) - 1)
        is_settled = False
        await self._spread_signals()
        while sweeps < most and not is_settled and not self._is_late:
            await self._sweep(rises, is_open)
            await self._spread_signals()
            vote, sweeps = await self._vote(rises), sweeps + 1
            if self._is_late:
                break
            if vote & Vote.CONGESTED:
                rises, is_open = rises + 1, False
            elif rises < inf:
                rises, is_open = inf, True
            elif vote & Vote.UNFIT:
                break
            else:
                is_settled = True
        self._links.end_run()
        return Settlement(is_settled, sweeps, self._lost)

    @property
    def _is_late(self) -> bool:
        return self._clock() >= self._until

    async def _sweep(self, rises: float, is_open: bool) -> None:
        links, party, first = self._links, self._party, self._links.tag
        for number, act, peers in self._turns.duties:
            links.skip_to(first + number)
            if act is Act.QUOTE:
                for peer in peers:
                    links.post(peer, party.quote(peer, rises) if party else b"")
            elif act is Act.TELL:
                self._tell(peers)
            elif act is Act.HEAR_SIGNALS:
                await self._hear_signals(peers, self._patience)
            elif act is Act.HEAR_QUOTES:
                for peer, payload in await self._heard(peers, inf):
                    if party:
                        party.hear_quote(peer, payload)
            elif party and not self._is_late:
                # Each turn gets an equal part of half of the time left, so later sweeps have some.
                party.replan(
                    rises, is_open, (self._until - self._clock()) / (2 * self._turns.count)
                )
        links.skip_to(first + self._turns.rounds)

    async def _spread_signals(self) -> None:
        """A sum of sums needs a round for each level."""
        for _ in range(self._turns.levels):
            self._tell(self._everyone)
            await self._hear_signals(self._everyone, inf)

    async def _vote(self, rises: float) -> Vote:
        party, vote = self._party, Vote.UNFIT
        if party:
            can_rise, is_broken = party.tolls.congestion(party.trajectory, rises)
            vote = Vote(Vote.CONGESTED * can_rise | Vote.UNFIT * (is_broken or not party.has_plan))
        for _ in range(self._depth):
            self._links.post_all([bytes([vote])] * len(self._everyone))
            for _, payload in await self._heard(self._everyone, inf):
                vote |= int.from_bytes(payload[:1]) & (Vote.CONGESTED | Vote.UNFIT)
        return vote

    def _tell(self, peers: Sequence[int]) -> None:
        for peer in peers:
            self._links.post(peer, self._party.signals(peer) if self._party else b"")

    async def _hear_signals(self, peers: Sequence[int], patience: float) -> None:
        for peer, payload in await self._heard(peers, patience):
            if self._party:
                self._party.hear_signals(peer, payload)

    async def _heard(self, peers: Sequence[int], patience: float) -> list[tuple[int, bytes]]:
        """`patience` is infinite where others' turns may come first, since those take any time."""
        links, time = self._links, self._clock() + patience
        fair = time < self._until
        heard = await links.gather({*peers} - links.silent, min(time, self._until), fair)
        self._lost |= any(heard[peer] is None and peer in links.silent for peer in peers)
        return [(peer, payload) for peer in peers if (payload := heard[peer]) is not None]
