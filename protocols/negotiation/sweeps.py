"""The rounds of one negotiation. In each sweep every agent has a turn, and then all vote.

The first sweep only fits the plans that the agents came with into the limits. If that succeeds,
the agents return to those plans unless the later sweeps find cheaper ones in time.
"""

from asyncio import get_running_loop
from collections.abc import Sequence
from enum import IntFlag
from math import inf
from typing import NamedTuple

import numpy as np

from meshmpc.protocols.links import RUN_BITS, Links
from meshmpc.protocols.negotiation.party import Party, Position
from meshmpc.protocols.negotiation.turns import Act, Phase, Turns

MOST_SWEEPS = 100  # a bound where there is no deadline. Congestion can move from stage to stage
HURRIED_AFTER = 0.5  # of the time for the negotiation; the rest is left for its last two sweeps


class Vote(IntFlag):
    """What an agent has to say after a sweep. The island's vote is the union of its agents'."""

    EXCEEDED = 1  # some limit is
    RISEN = 2  # a toll has
    UNFIT = 4  # a shared limit is exceeded, or an agent has no plan
    HURRIED = 8  # there is no time to let the tolls rise one step at a time
    DEARER = 16  # the island's plans cost more than those of the first sweep


_FAULTY = Vote.EXCEEDED | Vote.UNFIT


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
        self._hurried_at = self._clock() + HURRIED_AFTER * (until - self._clock())
        self._lost = False

    async def run(self) -> Settlement:
        party, sweeps, vote = self._party, 0, Vote.UNFIT
        each = self._turns.rounds + self._turns.levels + self._depth
        most = min(MOST_SWEEPS, (1 << RUN_BITS) // each - 3)
        phase: Phase | None = Phase.FITTING
        fitted: Position | None = None
        await self._spread_signals()
        while phase and not self._is_late:
            await self._sweep(phase)
            await self._spread_signals()
            sweeps += 1
            is_hurried = sweeps >= most - 2 or self._clock() >= self._hurried_at
            vote = await self._vote(self._opinion() | Vote.HURRIED * is_hurried)
            if phase is Phase.FITTING and party and not (vote & _FAULTY or self._is_late):
                fitted = party.position
            phase = _following(phase, vote, fitted is not None)
        is_settled = not (self._is_late or vote & Vote.UNFIT)
        if party and fitted and sweeps > 1:
            if self._is_late or vote & _FAULTY or await self._is_dearer(party, fitted):
                party.return_to(fitted)
            is_settled = not self._is_late
        self._links.end_run()
        return Settlement(is_settled, sweeps, self._lost)

    @property
    def _is_late(self) -> bool:
        return self._clock() >= self._until

    async def _sweep(self, phase: Phase) -> None:
        links, party, first = self._links, self._party, self._links.tag
        if party and phase is Phase.OPENING:
            party.tolls.open()
        elif party and phase is Phase.CLOSING:
            party.tolls.close()
        for number, act, peers in self._turns.duties:
            links.skip_to(first + number)
            if act is Act.QUOTE:
                for peer in peers:
                    links.post(peer, party.quote(peer) if party else b"")
            elif act is Act.TELL:
                self._tell(peers)
            elif act is Act.HEAR_SIGNALS:
                await self._hear_signals(peers, self._patience)
            elif act is Act.HEAR_QUOTES:
                for peer, payload in await self._heard(peers, inf):
                    if party:
                        party.hear_quote(peer, payload)
            elif party and not self._is_late:
                # Each turn may take an equal part of half the time left, so later sweeps have some.
                party.replan(phase, (self._until - self._clock()) / (2 * self._turns.count))
        links.skip_to(first + self._turns.rounds)

    async def _spread_signals(self) -> None:
        """A sum of sums needs a round for each level."""
        for _ in range(self._turns.levels):
            self._tell(self._everyone)
            await self._hear_signals(self._everyone, inf)

    def _opinion(self) -> Vote:
        """The tolls of the stages that are over rise here."""
        if not (party := self._party):
            return Vote.UNFIT
        over = party.tolls.exceeded(party.trajectory)
        holds = {
            Vote.EXCEEDED: over.any(),
            Vote.RISEN: party.tolls.rise(party.trajectory),
            Vote.UNFIT: over[party.tolls.is_shared].any() or not party.has_plan,
        }
        return Vote(sum(flag for flag in holds if holds[flag]))

    async def _is_dearer(self, party: Party, fitted: Position) -> bool:
        """Each agent's change of cost is added up along a tree, whose root then votes."""
        turns, links = self._turns, self._links
        total = own = party.position.cost - fitted.cost
        for _ in range(self._depth):
            if turns.parent is not None:
                links.post(turns.parent, np.float64(total).tobytes())
            heard = await self._heard(turns.children, inf)
            total = own + sum(np.frombuffer(each)[0] for _, each in heard if len(each) == 8)
        is_dearer = turns.parent is None and bool(total > 0)
        return Vote.DEARER in await self._vote(Vote(Vote.DEARER * is_dearer))

    async def _vote(self, vote: Vote) -> Vote:
        for _ in range(self._depth):
            self._links.post_all([bytes([vote])] * len(self._everyone))
            for _, payload in await self._heard(self._everyone, inf):
                vote |= int.from_bytes(payload[:1]) & sum(Vote)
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


def _following(phase: Phase, vote: Vote, has_fitted: bool) -> Phase | None:
    if phase is Phase.FITTING and not vote & Vote.HURRIED:
        return Phase.OPENING
    if phase in (Phase.OPENING, Phase.RISING):
        return Phase.RISING if vote & Vote.RISEN and not vote & Vote.HURRIED else Phase.CLOSING
    must_force = vote & Vote.EXCEEDED and not has_fitted and phase is not Phase.FORCING
    return Phase.FORCING if must_force else None
