"""The member that holds an owner's gateway. To the own agents it stands for every foreign one."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from meshmpc.actors.rationing import CLOCK, TIME
from meshmpc.protocols.border.gateway import BorderReport, Gateway
from meshmpc.protocols.border.terms import Edge, Treaty
from meshmpc.protocols.links import ROUND_BITS, Relay
from meshmpc.protocols.topology import Place


class Carrier(Protocol):
    """It makes a gateway's connections, until it is cancelled."""

    async def __call__(self, gateway: Gateway) -> None: ...


class BorderLinks(NamedTuple):
    side: Relay
    agents: Mapping[int, tuple[Relay, Sequence[int]]]  # by foreign agent, with its own neighbours


def edges_of(places: Sequence[Place]) -> dict[tuple[int, int], tuple[str, str]]:
    """The names of the own and the foreign agent of each edge, by their numbers."""
    return {
        (place.index, each.index): (each.edge.own, each.edge.foreign)
        for place in places
        for each in place.neighbours
        if each.edge
    }


class BorderPost:
    """It opens when the plant's side first tells it the time."""

    def __init__(
        self,
        links: BorderLinks,
        treaty: Treaty,
        edges: Mapping[tuple[int, int], tuple[str, str]],
        carrier: Carrier,
        before: "BorderPost | None" = None,
    ) -> None:
        """With the same treaty as the one `before` it, it keeps that one's connections."""
        self._treaty, self._carrier, self._side = treaty, carrier, links.side
        self._before: BorderPost | None = before if not before or before._open else before._before
        self._open: tuple[Gateway, asyncio.Task[None]] | None = None
        self._offset, self.has_begun = 0, False
        self._sends: dict[tuple[str, str], Callable[[int, bytes], None]] = {}
        links.side.on_message = self._from_side
        for foreign, (relay, agents) in links.agents.items():
            names = [edges[own, foreign] for own in agents]
            relay.on_message = partial(self._from_agent, names)
            self._sends |= {pair: partial(_send, relay, at) for at, pair in enumerate(names)}

    async def report(self) -> BorderReport | None:
        if self._open and self._open[1].done():
            raise RuntimeError(
                f"the border's connections have ended: {self._open[1].exception()!r}"
            )
        return self._open[0].report() if self._open else None

    async def close(self) -> None:
        self._shut()

    def _shut(self) -> None:
        if self._open:
            self._open[1].cancel()
            self._open[0].close()
        self._open = None

    def _begin(self, position: float) -> None:
        before, self._before, self.has_begun = self._before, None, True
        if before and before._treaty == self._treaty:
            self._open, before._open = before._open, None
        elif before:
            before._shut()
        if not self._open:
            gateway = Gateway(self._treaty, position)
            self._open = gateway, asyncio.create_task(self._carrier(gateway))
        self._open[0].to_agent, self._open[0].to_side = self._to_agent, self._to_side

    def _from_side(self, _: int, tag: int, payload: bytes) -> None:
        if tag == TIME:
            position, self._offset = CLOCK.unpack(payload)
            if not self.has_begun:
                self._begin(position + self._offset)
            if self._open:
                self._open[0].set_clock(position + self._offset)
        elif self._open:
            self._open[0].from_side(tag - 1, payload)

    def _from_agent(
        self, names: list[tuple[str, str]], peer: int, tag: int, payload: bytes
    ) -> None:
        step, number = divmod(tag, 1 << ROUND_BITS)
        if self._open:
            self._open[0].from_agent(*names[peer], step + self._offset, number, payload)
        elif payload:
            self._sends[names[peer]](tag, b"")

    def _to_agent(self, edge: Edge, slot: int, number: int, payload: bytes) -> None:
        if (step := slot - self._offset) >= 0:
            self._sends[edge.own, edge.foreign](step << ROUND_BITS | number, payload)

    def _to_side(self, allotment: int, payload: bytes) -> None:
        self._side.sends[0](1 + allotment, payload)


def _send(relay: Relay, peer: int, tag: int, payload: bytes) -> None:
    relay.sends[peer](tag, payload)
