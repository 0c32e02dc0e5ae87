"""The plant's side of an owner: it keeps its part of each limit, and tells the gateway the time."""

import asyncio
import contextlib
import secrets
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, inf
from time import time
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.io import Flag, Outcome, PlantLoop
from meshmpc.plant.io.modes import WRITTEN, Mode
from meshmpc.plant.world import ValueName
from meshmpc.protocols.border.allowances import Allowance, Member, Spans
from meshmpc.protocols.border.session import ping_seconds
from meshmpc.protocols.border.terms import Allotment
from meshmpc.protocols.links import Relay

CLOCK = struct.Struct("<dq")  # the time in steps, and how far a slot's number is above its step's
TIME = 0  # the tag of that. The tag of a claim or an allowance is one more than its allotment's
# Steps begin on a whole period of some zone's clock, and so never this share before one of UTC.
NO_ZONE = 0.13
ROUNDING = 1e-14  # so that the safe inputs are within any cap, however their sum is rounded


class Ration(NamedTuple):
    """One owner's part in an allotment, with its signs."""

    allotment: Allotment
    share: float
    rest: float  # at the safe inputs
    weights: tuple[float, ...]  # on all of the owner's inputs

    @property
    def name(self) -> ValueName:
        return self.allotment.name, self.allotment.side


@dataclass(frozen=True)
class Used:
    """One ration at the last step, with the signs of the file."""

    name: str
    side: str
    limit: float
    share: float
    wanted: float
    allowed: float
    used: float | None  # None while an input is not known to stand where it was written


class Rationing:
    """Invariant: outside `allowed` and `written`, the loop's caps let no sum rise."""

    def __init__(
        self, link: Relay, rations: Sequence[Ration], spans: Spans, offset: int | None = None
    ) -> None:
        """`offset` is as in `CLOCK`. Left out, it is read off the machine's clock."""
        self._link, self._rations, self._spans, self._offset = link, rations, spans, offset
        self._clock, link.on_message = asyncio.get_running_loop().time, self._hear
        self._weights = np.array([each.weights for each in rations])
        self._members: list[Member] = []
        self._left: dict[str, Member] = {}  # for a successor, once it is closed
        self._unreachable: set[int] = set()  # the rations whose keeper cannot answer this step
        self._wanted, self._allowed = np.zeros((2, len(rations)))
        self._news = asyncio.Event()
        self._telling: asyncio.Task[None] | None = None
        self.used: list[Used] = []

    def start(self, loop: PlantLoop, origin: float, before: "Rationing | None") -> None:
        """Step 0 was at `origin`, on the event loop's clock. It goes on from a side `before` it."""
        self._loop, now, period = loop, self._clock(), self._spans.period
        if self._offset is None:
            self._offset = floor((time() - now + origin) / period + NO_ZONE)
        known = before._left if before and before._spans == self._spans else {}
        self._members = [
            known.get(_terms(each))
            or Member(each.share, each.rest, self._spans, 1 + secrets.randbits(63), now)
            for each in self._rations
        ]
        self._cap([each.rest for each in self._rations])
        self._tell_time(origin)
        self._telling = asyncio.create_task(self._keep_telling(origin))

    def close(self) -> None:
        """From here on it claims nothing, and its loop may write only what needs no share."""
        if self._telling:
            self._telling.cancel()
            self._cap([each.rest for each in self._rations])
            self._left = dict(zip(map(_terms, self._rations), self._members, strict=True))
        self._members, self._telling = [], None

    def planned(self) -> dict[ValueName, Array]:
        """The agents plan within the share while the keeper does not answer."""
        stages = self._loop.world.horizon + 1
        return {
            ration.name: np.full(stages, ration.allotment.sign * ration.share)
            for ration, member in zip(self._rations, self._members, strict=False)
            if not member.is_answered
        }

    async def allowed(self, step: int, wanted: Array, deadline: float) -> None:
        """Ask for what the inputs need, and raise the loop's caps to what may be written now."""
        if not self._members:
            return
        self._wanted, self._unreachable = self._weights @ self._loop.intended(wanted), set()
        for number, member in enumerate(self._members):
            claim = member.ask(step + (self._offset or 0), self._wanted[number], self._clock())
            self._link.sends[0](1 + number, claim.encode())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                while self._is_waiting():
                    self._news.clear()
                    await self._news.wait()
        if self._members:
            self._allowed = np.array([each.cap(self._clock()) for each in self._members])
            self._cap(self._allowed.tolist())

    def written(self, done: Outcome) -> None:
        """Give back what the inputs do not use."""
        modes, self.used = self._loop.modes, []
        is_known = (WRITTEN[modes] & (done.flags & Flag.REFUSED == 0)) | (modes == Mode.MANUAL)
        is_known &= np.isfinite(done.inputs)
        caps = []
        for number, member in enumerate(self._members):
            ration, row, allowed = (
                self._rations[number],
                self._weights[number],
                self._allowed[number],
            )
            uses = float(row @ np.nan_to_num(done.inputs)) if is_known[row != 0].all() else inf
            caps.append(max(ration.rest, min(uses, allowed)) if uses < inf else ration.rest)
            self._link.sends[0](1 + number, member.report(uses, self._clock()).encode())
            sign = ration.allotment.sign
            amounts = ration.allotment.total, ration.share, self._wanted[number], allowed
            used = sign * uses + 0 if uses < inf else None
            total, share, wanted, most = (float(sign * each) + 0 for each in amounts)
            self.used.append(Used(*ration.name, total, share, wanted, most, used))
        self._cap(caps)

    def _cap(self, amounts: Sequence[float]) -> None:
        pairs = zip(self._rations, amounts, strict=False)
        self._loop.caps |= {
            each.name: each.allotment.sign * (amount + ROUNDING * abs(amount))
            for each, amount in pairs
        }

    def _is_waiting(self) -> bool:
        members, now = enumerate(self._members), self._clock()
        return any(each.is_waiting(now) for n, each in members if n not in self._unreachable)

    def _hear(self, _: int, tag: int, payload: bytes) -> None:
        if payload and self._members:
            self._members[tag - 1].hear(Allowance.decode(payload), self._clock())
        else:
            self._unreachable.add(tag - 1)
        self._news.set()

    def _tell_time(self, origin: float) -> None:
        position = (self._clock() - origin) / self._spans.period
        self._link.sends[0](TIME, CLOCK.pack(position, self._offset))

    async def _keep_telling(self, origin: float) -> None:
        """Often, so that a gateway that was restarted soon knows it."""
        while True:
            await asyncio.sleep(ping_seconds(self._spans.period))
            self._tell_time(origin)


def _terms(ration: Ration) -> str:
    """A member goes on over a change of the network as long as these stay the same."""
    return repr((ration.name, ration.allotment.keeper, ration.share, ration.rest))
