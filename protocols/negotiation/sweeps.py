"""The rounds of one negotiation. In each sweep every agent has a turn, and then all vote."""

from asyncio import get_running_loop
from collections.abc import Sequence
from enum import IntFlag
from math import inf
from typing import NamedTuple

from meshmpc.protocols.links import RUN_BITS, Links
from meshmpc.protocols.negotiation.party import Party
from meshmpc.protocols.negotiation.turns import Act, Phase, Turns

MOST_SWEEPS = 100  # a bound where there is no deadline. Congestion can move from stage to stage
HURRIED_AFTER = 0.5  # of the time for the negotiation; the rest is left for its last two sweeps


class Vote(IntFlag):
    """What an agent has to say after a sweep. The island's vote is the union of its agents'."""

    EXCEEDED = 1  # some limit is
    RISEN = 2  # a toll has
    UNFIT = 4  # a shared limit is exceeded, or an agent has no plan
    HURRIED = 8  # there is no time to let the tolls rise one step at a time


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
        turns, sweeps, vote = self._turns, 0, Vote.UNFIT
        most = min(MOST_SWEEPS, (1 << RUN_BITS) // (turns.rounds + turns.levels + self._depth) - 1)
        phase: Phase | None = Phase.OPENING
        await self._spread_signals()
        while phase and not self._is_late:
            if phase is Phase.CLOSING and self._party:
                self._party.tolls.close()
            await self._sweep(phase)
            await self._spread_signals()
            sweeps += 1
            vote = await self._vote(sweeps >= most - 2 or self._clock() >= self._hurried_at)
            phase = _following(phase, vote)
        self._links.end_run()
        return Settlement(not (self._is_late or vote & Vote.UNFIT), sweeps, self._lost)

    @property
    def _is_late(self) -> bool:
        return self._clock() >= self._until

    async def _sweep(self, phase: Phase) -> None:
        links, party, first = self._links, self._party, self._links.tag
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

    async def _vote(self, is_hurried: bool) -> Vote:
        """The tolls of the stages that are over rise here."""
        party, holds = self._party, {Vote.UNFIT: True, Vote.HURRIED: is_hurried}
        if party:
            over = party.tolls.exceeded(party.trajectory)
            holds[Vote.EXCEEDED], holds[Vote.RISEN] = bool(over.any()), party.tolls.rise(over)
            holds[Vote.UNFIT] = bool(over[party.tolls.is_shared].any()) or not party.has_plan
        vote = Vote(sum(flag for flag in holds if holds[flag]))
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


def _following(phase: Phase, vote: Vote) -> Phase | None:
    if phase in (Phase.OPENING, Phase.RISING):
        return Phase.RISING if vote & Vote.RISEN and not vote & Vote.HURRIED else Phase.CLOSING
    return Phase.FORCING if phase is Phase.CLOSING and vote & Vote.EXCEEDED else None
