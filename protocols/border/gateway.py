"""An owner's one door to its peers. Nothing of theirs reaches an agent or the plant's side unseen.

Steps align by the clock: on the wire a step is its **slot**, the number of periods since 1970.
"""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import floor

from meshmpc.protocols.border.allowances import Allowance, Claim, Keeper, Spans
from meshmpc.protocols.border.edges import Passage, Traded
from meshmpc.protocols.border.health import PeerReport, Standing
from meshmpc.protocols.border.session import ALLOWANCES, ROUNDS, Pipe, Session, ping_seconds
from meshmpc.protocols.border.terms import Edge, Peer, Treaty
from meshmpc.protocols.frames import FrameError
from meshmpc.protocols.links import ROUND_BITS, RUN_BITS

# Shares of the period. Agents stop at 0.7, and the plant's side writes by 0.9.
CUT_OFF, LAST_CALL, CLOSING = 0.78, 0.84, 0.95
NO_KEEPER = b""  # in place of an allowance: there is nobody to wait for


@dataclass(frozen=True)
class BorderReport:
    """How the peers stand, and what has been traded since it was last asked."""

    peers: dict[str, PeerReport]
    settled: list[tuple[str, Traded]]  # with the peer
    fault: str | None = None  # why no peer can call


class Gateway:
    """It is given connections by a carrier, and the time by the plant's side."""

    def __init__(self, treaty: Treaty, position: float) -> None:
        self.treaty, self._loop = treaty, asyncio.get_running_loop()
        self.to_agent: Callable[[Edge, int, int, bytes], None] = lambda *_: None  # slot and round
        self.to_side: Callable[[int, bytes], None] = lambda *_: None  # by allotment
        self.fault: str | None = None
        self._origin = self._loop.time() - position * treaty.period
        self._slot = floor(position + 1 - CLOSING)  # the first that has not been closed
        self._phase = 0.0  # the last of the slot's shares above that has come
        self._standings = {peer.name: Standing(peer.name) for peer in treaty.peers}
        self.sessions: list[Session] = []
        self._shared = {peer.name: treaty.shared_with(peer.name) for peer in treaty.peers}
        self._passages = {
            peer.name: [self._passage(peer, *each) for each in enumerate(peer.edges)]
            for peer in treaty.peers
        }
        self._by_edge = {
            (each.edge.own, each.edge.foreign): each
            for own in self._passages.values()
            for each in own
        }
        spans, life = Spans.of(treaty.period, treaty.watchdog), 1 + secrets.randbits(63)
        self._keepers = {
            number: Keeper(each.total, each.shares, spans, life, self._loop.time())
            for number, each in enumerate(treaty.allotments)
            if each.keeper == treaty.owner
        }
        self._is_dealing = self._is_closed = False
        self._settled: deque[tuple[str, Traded]] = deque(maxlen=100_000)
        self._tasks = [asyncio.create_task(each) for each in (self._keep_time(), self._keep_up())]

    def set_clock(self, position: float) -> None:
        """The news may be late but never early, so it holds the clock back only by degrees."""
        origin = self._loop.time() - position * self.treaty.period
        self._origin = min(origin, self._origin + (origin - self._origin) / 20)

    def position(self) -> float:
        return (self._loop.time() - self._origin) / self.treaty.period

    def report(self) -> BorderReport:
        for task in self._tasks:
            if task.done():
                raise RuntimeError(f"the gateway's loop has ended: {task.exception()!r}")
        settled, self._settled = list(self._settled), deque(maxlen=self._settled.maxlen)
        peers = {name: each.report() for name, each in self._standings.items()}
        return BorderReport(peers, settled, self.fault)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._is_closed = True
        for session in list(self.sessions):
            session.end("unreachable", "this service is ending")

    # What a carrier calls.

    def is_to_be_called(self, peer: Peer) -> bool:
        """Of two owners, the one whose name comes first calls the other."""
        standing = self._standings[peer.name]
        is_free = not standing.session and self._slot >= standing.banned_until
        return self.treaty.owner < peer.name and is_free

    def opened(self, pipe: Pipe, peer: Peer | None, calls: bool) -> Session:
        self.sessions.append(session := Session(self, pipe, self._loop.time, peer, calls))
        return session

    def failed(self, peer: Peer, cause: str) -> None:
        if not self._standings[peer.name].session:
            self._standings[peer.name].become("unreachable", cause)

    # What the own agents and the plant's side send.

    def from_agent(self, own: str, foreign: str, slot: int, number: int, payload: bytes) -> None:
        if not number >> RUN_BITS:  # what follows a step's one run is learning's, and stays here
            self._by_edge[own, foreign].from_own(slot, number, payload, self._loop.time())

    def from_side(self, number: int, payload: bytes) -> None:
        keeper = self.treaty.allotments[number].keeper
        if number in self._keepers:
            self._claimed(number, keeper, payload)
        elif session := self._standings[keeper].session:
            session.send(ALLOWANCES, self._shared[keeper].index(number), 0, payload)
        else:
            self.to_side(number, NO_KEEPER)

    # What a session calls.

    def objection(self, peer: Peer) -> str | None:
        standing = self._standings[peer.name]
        return standing.cause if self._slot < standing.banned_until else None

    def met(self, session: Session, peer: Peer) -> None:
        standing = self._standings[peer.name]
        if standing.session:
            standing.session.end("unreachable", "it has called anew")
        standing.session = session
        standing.state, standing.cause = "silent", "it has only just been reached"
        for passage in self._passages[peer.name]:
            passage.join(floor(self.position()) + 1)

    def received(self, peer: Peer, lane: int, number: int, tag: int, payload: bytes) -> None:
        lines = self._passages[peer.name] if lane == ROUNDS else self._shared[peer.name]
        if number >= len(lines):
            raise FrameError(f"a frame for number {number} of {len(lines)} on lane {lane}")
        if lane == ROUNDS:
            slot, at = divmod(tag, 1 << ROUND_BITS)
            self._passages[peer.name][number].from_peer(slot, at, payload, self._loop.time())
        elif (allotment := self._shared[peer.name][number]) in self._keepers:
            self._claimed(allotment, peer.name, payload)
        else:
            self.to_side(allotment, Allowance.decode(payload).encode())

    def ended(self, session: Session, state: str, cause: str) -> None:
        self.sessions.remove(session)
        standing = self._standings[session.peer.name] if session.peer else None
        if self._is_closed or standing is None or standing.session not in (None, session):
            return
        if state == "dropped" and self._slot >= standing.banned_until:
            standing.ban(self._slot)
        standing.session = None
        standing.become(state, cause)
        for passage in self._passages[standing.name]:
            passage.part()
        for number in self._shared[standing.name]:
            if number not in self._keepers:
                self.to_side(number, NO_KEEPER)
        self._deal_soon()

    def _passage(self, peer: Peer, number: int, edge: Edge) -> Passage:
        def outward(slot: int, at: int, payload: bytes) -> None:
            if session := self._standings[peer.name].session:
                session.send(ROUNDS, number, slot << ROUND_BITS | at, payload)

        inward = partial(self._inward, edge)
        passage = Passage(edge, self.treaty.greetings, self.treaty.period, inward, outward)
        passage.close(self._slot - 1)
        return passage

    def _inward(self, edge: Edge, slot: int, number: int, payload: bytes) -> None:
        self.to_agent(edge, slot, number, payload)

    def _claimed(self, number: int, owner: str, payload: bytes) -> None:
        self._keepers[number].hear(owner, Claim.decode(payload), self._loop.time())
        self._deal_soon()

    def _deal_soon(self) -> None:
        """Once for all the claims that have come together."""
        if self._keepers and not (self._is_dealing or self._is_closed):
            self._is_dealing = True
            self._loop.call_soon(self._deal)

    def _deal(self) -> None:
        self._is_dealing, own = False, self.treaty.owner
        present = [own, *(name for name, each in self._standings.items() if each.session)]
        awaited, is_last = () if self._phase >= CUT_OFF else present, self._phase >= LAST_CALL
        for number, keeper in self._keepers.items():
            for name, answer in list(
                keeper.answers(self._slot, self._loop.time(), awaited, is_last)
            ):
                if name == own:
                    self.to_side(number, answer.encode())
                elif session := self._standings[name].session:
                    session.send(ALLOWANCES, self._shared[name].index(number), 0, answer.encode())

    async def _keep_time(self) -> None:
        while True:
            for phase in (CUT_OFF, LAST_CALL, CLOSING):
                await asyncio.sleep((self._slot + phase - self.position()) * self.treaty.period)
                self._phase = phase
                self._deal()
            slot, self._phase = max(self._slot, floor(self.position() - CLOSING)), 0.0
            self._slot = slot + 1
            connected = sum(bool(each.session) for each in self._standings.values())
            for name, passages in self._passages.items():
                outcomes = [each.close(slot) for each in passages]
                self._settled += ((name, row) for each in outcomes for row in each.settled)
                self._standings[name].judge(outcomes, has_others=connected > 1)
            for passage in self._by_edge.values():  # an agent that has given up on it waits again
                self.to_agent(passage.edge, slot, 0, b"")

    async def _keep_up(self) -> None:
        while True:
            await asyncio.sleep(ping_seconds(self.treaty.period))
            for session in list(self.sessions):
                session.keep_up()
