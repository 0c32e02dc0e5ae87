"""The one interface through which agents talk: numbered rounds of messages with fixed peers.

A carrier supplies one `Send` for each peer and calls `deliver`. It may lose, delay, repeat and
reorder messages.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

Send = Callable[[int, bytes], None]

ROUND_BITS = 24  # a message's tag is (step << ROUND_BITS) + round
MAX_OPEN_ROUNDS = 128


class Links:
    """Rounds with every peer. An agent waits as long as it takes unless it gives a time."""

    def __init__(self, sends: Sequence[Send]) -> None:
        self.sends = list(sends)
        self.tag = 0
        self.rounds = self.bytes_sent = 0
        self.silent: set[int] = set()  # peers that were given up on and not heard from since
        self._everyone = range(len(sends))
        self._boxes: dict[int, list[bytes | None]] = {}
        self._missing: set[int] = set()
        self._waiter: asyncio.Future[None] | None = None
        self._loop = asyncio.get_running_loop()

    def begin(self, step: int) -> None:
        """Go to the first round of a step, whatever rounds were left out."""
        self.tag = step << ROUND_BITS
        self._boxes = {tag: box for tag, box in self._boxes.items() if tag >= self.tag}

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
            if not self._missing:
                self._wake()

    def post(self, peer: int, payload: bytes) -> None:
        self.bytes_sent += len(payload)
        self.sends[peer](self.tag, payload)

    def answer(self, peer: int, payload: bytes) -> None:
        """Send within the round just gathered, to a peer that is waiting on the result."""
        self.bytes_sent += len(payload)
        self.sends[peer](self.tag - 1, payload)

    async def exchange(self, payloads: Sequence[bytes]) -> list[bytes]:
        """One round: send each peer its payload, and await theirs."""
        tag = self.tag
        for send, payload in zip(self.sends, payloads, strict=True):
            self.bytes_sent += len(payload)
            send(tag, payload)
        return cast("list[bytes]", await self.gather(self._everyone))

    async def exchange_until(self, payloads: Sequence[bytes], time: float) -> list[bytes | None]:
        """One round that ends by a time on the loop's clock. Silent peers are not waited for."""
        for peer, payload in enumerate(payloads):
            self.post(peer, payload)
        return await self.gather([peer for peer in self._everyone if peer not in self.silent], time)

    async def gather(self, peers: Sequence[int], time: float | None = None) -> list[bytes | None]:
        """End this round once `peers` have been heard. Returns each peer's payload, if any."""
        box = self._boxes.get(self.tag)
        if box is None:
            box = self._boxes[self.tag] = [None] * len(self.sends)
        missing = {peer for peer in peers if box[peer] is None}
        if missing:
            self._missing = missing
            if time is None:
                self._waiter = self._loop.create_future()
                await self._waiter
            else:
                await self._sleep(time)
                self.silent |= missing
                self._missing = set()
        del self._boxes[self.tag]
        self.tag += 1
        self.rounds += 1
        return box

    async def _sleep(self, time: float | None) -> None:
        self._waiter = self._loop.create_future()
        alarm = None if time is None else self._loop.call_at(time, self._wake)
        await self._waiter
        if alarm:
            alarm.cancel()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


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

    async def newest(self, time: float | None) -> tuple[int, bytes, float] | None:
        """The step, payload and arrival of a message not yet seen, if one comes by `time`."""
        if self._newest is None:
            await self._sleep(time)
        newest, self._newest = self._newest, None
        return newest


@dataclass(frozen=True)
class Wiring:
    """An agent's links. Learning beside control has its own, so that neither holds the other up."""

    neighbours: Links
    plant: PlantLink
    learning: Links
