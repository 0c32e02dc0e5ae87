"""One connection with a peer: the hello, the bounds on its frames, and the clocks. No I/O.

The frames are those of `protocols/frames.py`. The sender's field has the number of an edge or of a
limit, or on the lane `MEETING` what kind of frame it is. The hello is JSON, and keeps its form in
every version, so that two versions can tell each other what they are.
"""

import json
import struct
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from meshmpc.protocols.border import payloads
from meshmpc.protocols.border.terms import VERSION, Peer, Treaty, mismatch, readable
from meshmpc.protocols.frames import HEADER, Decoder, FrameError

ROUNDS, ALLOWANCES, MEETING = range(3)  # the lanes
HELLO, PING, PONG, GOODBYE = range(4)
LONGEST_HELLO = 2**18  # bytes
SILENCE = 3.0  # seconds without a frame, after which the connection counts as dead
# A peer may send one frame for each of ours. Beside those it has so many for each edge and limit
# in each period, and so many in each second, and may save up for so many of either.
EACH_PERIOD, EACH_SECOND, SAVED = 32, 4, 4
_CLOCKS = struct.Struct("<dd")  # the age of the asker's session, and the answerer's position


class Pipe(Protocol):
    """A connection's way out."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class Skew(NamedTuple):
    """In seconds. The measurement with the shortest round trip is the best (Cristian, 1989)."""

    round_trip: float
    ahead: float  # by which the peer's steps begin before ours


class Desk(Protocol):
    """Whoever a session reports to."""

    treaty: Treaty

    def position(self) -> float:
        """The time, in periods since 1970."""

    def objection(self, peer: Peer) -> str | None:
        """Why the peer is not wanted now, if so."""

    def met(self, session: "Session", peer: Peer) -> None: ...

    def received(self, peer: Peer, lane: int, number: int, tag: int, payload: bytes) -> None:
        """Raises ValueError for nonsense."""

    def ended(self, session: "Session", state: str, cause: str) -> None: ...


def ping_seconds(period: float) -> float:
    return min(SILENCE / 3, max(period / 2, 0.05))


class Session:
    """Whatever bytes it is fed, it raises nothing. It ends, and names the cause."""

    def __init__(
        self, desk: Desk, pipe: Pipe, clock: Callable[[], float], peer: Peer | None, calls: bool
    ) -> None:
        """`peer` is known if we `call` it, or if it has shown its certificate."""
        self.peer, self.has_met, self.has_ended = peer, False, False
        self._desk, self._pipe, self._clock, self._calls = desk, pipe, clock, calls
        self._decoder = Decoder(LONGEST_HELLO)
        self._heard_at = self._paid_at = self._opened_at = clock()
        self._credit, self._rate, self._most_credit = 2.0, 0.0, 2.0
        self._skews: deque[Skew] = deque(maxlen=8)
        if calls:
            self._say_hello()

    @property
    def skew(self) -> Skew | None:
        return min(self._skews, default=None)

    def send(self, lane: int, number: int, tag: int, payload: bytes) -> None:
        if not self.has_ended:
            self._credit = min(self._credit + (lane == ROUNDS), self._most_credit)
            self._pipe.write(HEADER.pack(len(payload), 0, lane, number, 0, tag) + payload)

    def feed(self, data: bytes) -> None:
        try:
            for _, (lane, number, _), tag, payload in () if self.has_ended else self._frames(data):
                if not self.has_ended:
                    self._take(lane, number, tag, payload)
        except ValueError as error:
            self.end("dropped", f"it sent nonsense: {error}")

    def keep_up(self) -> None:
        """Every `ping_seconds`."""
        if self._clock() - (self._heard_at if self.has_met else self._opened_at) > SILENCE:
            self.end("unreachable", f"nothing has come from it for {SILENCE:g} s")
        elif self.has_met:
            self.send(MEETING, PING, 0, _CLOCKS.pack(self._clock() - self._opened_at, 0))

    def end(self, state: str, cause: str) -> None:
        if not self.has_ended:
            if state == "dropped":
                self.send(MEETING, GOODBYE, 0, cause.encode()[:300])
            self.has_ended = True
            self._pipe.close()
            self._desk.ended(self, state, cause)

    def lost(self) -> None:
        unmet = "it hung up before its hello; it may have another certificate for us, or none"
        self.end("unreachable", "the connection was closed" if self.has_met else unmet)

    def _frames(self, data: bytes) -> list[tuple[int, tuple[int, int, int], int, bytes]]:
        frames, now = self._decoder.feed(data), self._clock()
        self._credit = min(self._credit + (now - self._paid_at) * self._rate, self._most_credit)
        self._paid_at, self._heard_at = now, now if frames else self._heard_at
        return frames

    def _take(self, lane: int, number: int, tag: int, payload: bytes) -> None:
        self._credit -= 1
        if self._credit < 0:
            raise FrameError("more frames than the protocol has")
        if (lane, number) == (MEETING, GOODBYE):
            words = readable(payload.decode(errors="replace"))
            self.end("refused", f"it has dropped us, and says of us: {words}")
        elif not self.has_met:
            if (lane, number) != (MEETING, HELLO):
                raise FrameError("a frame before its hello")
            self._hear_hello(payload)
        elif lane == MEETING:
            self._hear_clocks(number, payload)
        else:
            assert self.peer
            self._desk.received(self.peer, lane, number, tag, payload)

    def _say_hello(self) -> None:
        assert self.peer
        treaty = self._desk.treaty
        names = {"protocol": VERSION, "from": treaty.owner, "to": self.peer.name}
        hello = names | {"terms": treaty.terms_for(self.peer)}
        self.send(MEETING, HELLO, 0, json.dumps(hello, ensure_ascii=False).encode())

    def _hear_hello(self, payload: bytes) -> None:
        treaty, (version, sender, receiver, terms) = self._desk.treaty, _read_hello(payload)
        peer = self.peer = self.peer or next((p for p in treaty.peers if p.name == sender), None)
        if peer is None:
            return self.end("dropped", f"{readable(sender)} is no peer of {treaty.owner}")
        if cause := self._desk.objection(peer):
            return self.end("dropped", cause)
        if not self._calls:
            self._say_hello()
        ours = {"the protocol's version": str(VERSION)}
        theirs = {"the protocol's version": str(version)}
        if version == VERSION:
            ours = _between(treaty.owner, peer.name) | treaty.terms_for(peer)
            theirs = terms | _between(receiver, sender, (treaty.owner, peer.name))
        if cause := mismatch(ours, theirs, peer.name):
            return self.end("mismatch", cause)
        self._desk.met(self, peer)
        lines = len(peer.edges) + len(treaty.shared_with(peer.name))
        by_period, pings = EACH_PERIOD * lines, 1 / ping_seconds(treaty.period)
        self._rate = by_period / treaty.period + EACH_SECOND * pings
        self._credit = self._most_credit = SAVED * (by_period + SILENCE * EACH_SECOND * pings)
        self._decoder.most = max([300, *map(payloads.longest, peer.edges)])
        self.has_met = True
        self.keep_up()

    def _hear_clocks(self, kind: int, payload: bytes) -> None:
        if kind not in (PING, PONG) or len(payload) != _CLOCKS.size:
            raise FrameError(f"a frame of kind {kind} with {len(payload)} bytes")
        (asked, answered), position = _CLOCKS.unpack(payload), self._desk.position()
        if not (abs(asked) < 1e15 and abs(answered) < 1e15):
            raise FrameError("a time that is not a number")
        if kind == PING:
            self.send(MEETING, PONG, 0, _CLOCKS.pack(asked, position))
        elif (trip := self._clock() - self._opened_at - asked) >= 0:
            ahead = (answered - position) * self._desk.treaty.period + trip / 2
            self._skews.append(Skew(trip, ahead))


def _between(one: str, other: str, titles: tuple[str, str] | None = None) -> dict[str, str]:
    """Who each end takes the two to be."""
    pairs = zip(titles or (one, other), (one, other), strict=True)
    return {f"the owner at the address of {title}": name for title, name in pairs}


def _read_hello(payload: bytes) -> tuple[int, str, str, dict[str, str]]:
    try:
        hello = json.loads(payload)
    except (ValueError, RecursionError):
        raise FrameError("a hello that is not JSON") from None
    match hello:
        case {"protocol": int(version), "from": str(sender), "to": str(receiver)}:
            terms = hello.get("terms") if version == VERSION else {}
            if isinstance(terms, dict) and all(isinstance(each, str) for each in terms.values()):
                return version, sender, receiver, terms
    raise FrameError("a hello without its version, its names or its terms")
