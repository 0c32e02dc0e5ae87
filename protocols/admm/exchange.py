"""The messages of one run, with neighbours that may finish early, fall silent or be absent."""

import struct
from asyncio import get_running_loop
from collections.abc import Collection

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.admm.iteration import DUAL, VALUE
from meshmpc.protocols.admm.residuals import Costs
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Heard, Stop
from meshmpc.protocols.links import Links

_ROW = 24  # bytes for one entry
_FINISHED = b""


class Exchange:
    """A neighbour that sends nothing is taken to repeat its last message.

    One that is `absent` has sent nothing in this step. It is taken to keep to the `expected`
    values of its own signals at any price, and to accept any of ours for free.
    """

    def __init__(
        self, links: Links, sharing: Sharing, stop: Stop, expected: Array, absent: Collection[int]
    ) -> None:
        self._links, self._sharing, self._stop = links, sharing, stop
        self._cuts = [slice(_ROW * edge.start, _ROW * edge.stop) for edge in sharing.edges]
        self._expected, raw = expected, expected.tobytes()
        self._last = [raw[cut] for cut in self._cuts]
        self._costs: list[tuple[float, float, float]] = [Costs()] * len(self._cuts)
        self._running, self._absent = set(range(len(self._cuts))), set(absent)
        self._clock = get_running_loop().time
        self.lost = bool(absent)  # some neighbour's message did not come in fair time
        self._unheard, self._rounds, self._changed_at = sorted(absent), 0, 0
        self._width = (stop.bits + 7) // 8
        self._header = struct.Struct(f"<ddd{self._width}s")

    @property
    def is_late(self) -> bool:
        return self._clock() >= self._stop.deadline

    def live_since(self, iteration: int) -> list[slice]:
        """The edges whose other end is iterating with us. None, if that has changed since then."""
        edges = enumerate(self._sharing.edges if self._changed_at < iteration else ())
        return [edge for peer, edge in edges if peer not in self._unheard]

    async def round(self, ours: Array, bits: int, costs: Costs) -> tuple[Array, Heard]:
        """The neighbours' rows for the same entries, and what they say of the stopping test."""
        links, stop, last, size = self._links, self._stop, self._last, self._header.size
        header, raw = self._header.pack(*costs, bits.to_bytes(self._width)), ours.tobytes()
        for peer in self._running:
            links.post(peer, header + raw[self._cuts[peer]])
        patience = self._clock() + stop.patience
        fair = patience <= stop.deadline  # else a neighbour that misses the time is only slow
        heard = await links.gather(
            self._running - links.silent, patience if fair else stop.deadline, fair
        )
        common, frozen, unheard = -1, [], []
        for peer, payload in enumerate(heard):
            if payload and len(payload) == size + len(last[peer]):
                squares, linear, nearby, row = self._header.unpack_from(payload)
                self._costs[peer], last[peer] = (squares, linear, nearby), payload[size:]
                common &= int.from_bytes(row)
                self._absent.discard(peer)
                continue
            unheard.append(peer)
            if payload == _FINISHED:
                self._running.discard(peer)
            elif peer in self._running and peer in links.silent:
                self.lost = True
            elif peer in self._running:
                common = 0
            if peer in self._absent:
                last[peer] = self._stand_in(self._sharing.edges[peer], ours).tobytes()
            else:
                frozen.append(self._sharing.edges[peer])
        self._rounds += 1
        if unheard != self._unheard:
            self._unheard, self._changed_at = unheard, self._rounds
        return np.frombuffer(b"".join(last)).reshape(-1, 3), Heard(common, self._costs, frozen)

    def finish(self, early: bool) -> None:
        """Before the run's last possible round, neighbours must be told not to wait."""
        for peer in self._running if early else ():
            self._links.post(peer, _FINISHED)
        self._links.end_run()

    def _stand_in(self, edge: slice, ours: Array) -> Array:
        is_copy, rows = self._sharing.is_copy[edge], ours[edge].copy()
        rows[is_copy, VALUE] = self._expected[edge][is_copy, VALUE]
        rows[:, DUAL] *= -1 * is_copy
        return rows
