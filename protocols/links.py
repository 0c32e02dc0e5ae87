"""The one interface through which agents talk: numbered rounds of messages with fixed peers.

A carrier supplies one `Send` for each peer and calls `deliver`. It may lose, delay, repeat and
reorder messages.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence, Sized
from dataclasses import dataclass
from math import inf

Send = Callable[[int, bytes], None]

ROUND_BITS = 24  # a message's tag is (step << ROUND_BITS) + round
RUN_BITS = 20  # the rounds of an ADMM run fit in these, so that all know where the next starts
MAX_OPEN_ROUNDS = 128
LINGER = 1e-3  # seconds for which a carrier may look for a message before the agent sleeps


class Links:
    """Rounds with every peer. An agent waits as long as it takes unless it gives a time."""

    def __init__(self, sends: Sequence[Send]) -> None:
        self.sends = list(sends)
        self.tag = 0
        self.rounds = self.bytes_sent = 0
        self.silent: set[int] = set()  # peers that were given up on and not heard from since
        # A carrier may look out for who is missing: up to a time, and for so many seconds at most.
        self.linger: Callable[[Sized, float, float], None] | None = None
        self._everyone = frozenset(range(len(sends)))
        self._boxes: dict[int, list[bytes | None]] = {}
        self._missing: set[int] = set()
        self._waiter: asyncio.Future[None] | None = None
        self._until = self._alarm = inf  # when the present wait ends, and when a timer is due
        self._loop = asyncio.get_running_loop()

    def begin(self, step: int) -> None:
        """Go to the first round of a step, whatever rounds were left out."""
        self._go_to(step << ROUND_BITS)

    def end_run(self) -> None:
        """Go past a run whose rounds not all agents have made."""
        self._go_to((self.tag >> RUN_BITS) + 1 << RUN_BITS)

    def skip_to(self, tag: int) -> None:
        """Go past rounds in which this agent has no part."""
        if tag > self.tag:
            self._go_to(tag)

    def deliver(self, peer: int, tag: int, payload: bytes) -> None:
        if self.silent:
            self.silent.discard(peer)
        if tag < self.tag:
            return
        box = self._boxes.get(tag)
        if box is None:
            box = self._boxes[tag] = [None] * len(self.sends)
            if len(self._boxes) > MAX_OPEN_ROUNDS:
                del self._boxes[next(old for old in self._boxes if old != self.tag)]
        box[peer] = payload
        if tag == self.tag and self._missing:
            self._missing.discard(peer)
            if not self._missing and self._waiter:
                self._wake()

    def post(self, peer: int, payload: bytes) -> None:
        self.bytes_sent += len(payload)
        self.sends[peer](self.tag, payload)

    def post_all(self, payloads: Sequence[bytes]) -> None:
        for peer, payload in enumerate(payloads):
            self.post(peer, payload)

    def answer(self, peer: int, payload: bytes) -> None:
        """Send within the round just gathered, to a peer that is waiting on the result."""
        self.bytes_sent += len(payload)
        self.sends[peer](self.tag - 1, payload)

    def exchange(self, payloads: Sequence[bytes]) -> Awaitable[list[bytes]]:
        """One round: send each peer its payload, and await theirs."""
        self.post_all(payloads)
        return self.gather(self._everyone)  # type: ignore[return-value]  # all have been heard

    def listen_until(self, time: float) -> Awaitable[list[bytes | None]]:
        """End this round by a time on the loop's clock. Silent peers are not waited for."""
        return self.gather(self._everyone - self.silent, time)

    async def gather(
        self, peers: Iterable[int], time: float = inf, fair: bool = True
    ) -> list[bytes | None]:
        """End this round once `peers` have been heard. Returns each peer's payload, if any.

        A peer that misses the time counts as silent, if the time was `fair` to it.
        """
        box = self._boxes.get(self.tag)
        if box is None:
            box = self._boxes[self.tag] = [None] * len(self.sends)
            missing = set(peers)
        else:
            missing = {peer for peer in peers if box[peer] is None}
        self._missing = missing
        if missing and self.linger:
            self.linger(missing, time, LINGER)
        if missing:
            await self._sleep(time)
        if missing:
            if fair:
                self.silent |= missing
            missing.clear()
        del self._boxes[self.tag]
        self.tag += 1
        self.rounds += 1
        return box

    def _go_to(self, tag: int) -> None:
        self.tag = tag
        self._boxes = {later: box for later, box in self._boxes.items() if later >= tag}

    def _sleep(self, time: float) -> "asyncio.Future[None]":
        """Most waits end early, so a timer is left to run out, and serves the waits after it."""
        self._waiter, self._until = self._loop.create_future(), time
        self._set_alarm()
        return self._waiter

    def _set_alarm(self) -> None:
        if self._until < self._alarm:
            self._alarm = self._until
            self._loop.call_at(self._alarm, self._ring, self._alarm)

    def _ring(self, time: float) -> None:
        if time == self._alarm:
            self._alarm = inf
        if self._until <= time:
            self._wake()
        elif self._waiter:
            self._set_alarm()

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter and not waiter.done():
            waiter.set_result(None)


class PlantLink(Links):
    """An agent's link to the plant. In deployment only the newest measurement matters."""

    def __init__(self, sends: Sequence[Send]) -> None:
        super().__init__(sends)
        self._newest: tuple[int, bytes, float] | None = None
        self._newest_tag = -1

    def deliver(self, peer: int, tag: int, payload: bytes) -> None:
        if tag > self._newest_tag:
            self._newest_tag, self._newest = tag, (tag >> ROUND_BITS, payload, self._loop.time())
            if not self._missing:
                self._wake()
        super().deliver(peer, tag, payload)

    async def newest(self, time: float) -> tuple[int, bytes, float] | None:
        """The step, payload and arrival of a message not yet seen, if one comes by `time`."""
        if self._newest is None:
            await self._sleep(time)
        newest, self._newest = self._newest, None
        return newest


class Relay(Links):
    """Links without rounds: each message is handed on as it comes."""

    def __init__(self, sends: Sequence[Send]) -> None:
        super().__init__(sends)
        self.on_message: Callable[[int, int, bytes], None] = lambda peer, tag, payload: None

    def deliver(self, peer: int, tag: int, payload: bytes) -> None:
        self.on_message(peer, tag, payload)


@dataclass(frozen=True)
class Wiring:
    """An agent's links. Learning beside control has its own, so that neither holds the other up."""

    neighbours: Links
    plant: PlantLink
    learning: Links
    crowd: int = 1  # agents in this process

    @property
    def lanes(self) -> tuple[Links, ...]:
        return self.neighbours, self.plant, self.learning
