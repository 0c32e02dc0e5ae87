"""Agents in one event loop, on a clock that jumps and a network that misbehaves on request."""

import asyncio
import selectors

from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.links import Links, PlantLink, Wiring


class _Jumping(selectors.DefaultSelector):
    now = 1.0

    def select(self, timeout=None):
        assert timeout is not None, "everyone is waiting for a message that will not come"
        self.now += timeout
        return []


def run(work):
    """Sleeping costs no real time, and computing costs no time on the loop's clock."""
    selector = _Jumping()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        return runner.run(work)


class Network:
    """`delays(sender, receiver)` gives the delay of each copy of a message that is to arrive."""

    def __init__(self, places, delays=lambda sender, receiver: [0]):
        self._delays, self._inboxes = delays, {}
        self.plant = self._links(Links, "plant", PLANT, [place.index for place in places])
        self.wirings = []
        for place in places:
            peers = [neighbour.index for neighbour in place.neighbours]
            self.wirings.append(
                Wiring(
                    self._links(Links, "control", place.index, peers),
                    self._links(PlantLink, "plant", place.index, [PLANT]),
                    self._links(Links, "learning", place.index, peers),
                )
            )

    def _links(self, kind, lane, own, peers):
        def sender(peer):
            def send(tag, payload):
                links, slot = self._inboxes[lane, own, peer]
                for delay in self._delays(own, peer):
                    asyncio.get_running_loop().call_later(delay, links.deliver, slot, tag, payload)

            return send

        links = kind([sender(peer) for peer in peers])
        self._inboxes |= {(lane, peer, own): (links, slot) for slot, peer in enumerate(peers)}
        return links


def on_each(places, work, **options):
    """Each agent's result of `work(links, place)`."""

    async def everyone():
        network = Network(places, **options)
        return await asyncio.gather(*map(work, [w.neighbours for w in network.wirings], places))

    return run(everyone())
