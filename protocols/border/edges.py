"""One edge across a border, as the gateway sees it: the rounds of each step, and their outcome.

An agent never waits for a peer that cannot answer. The gateway answers for it with an empty
message, which ADMM takes for a neighbour that is absent or has finished.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, finite
from meshmpc.protocols.admm.iteration import DUAL, VALUE
from meshmpc.protocols.border import payloads
from meshmpc.protocols.border.payloads import NO_COSTS, Iteration
from meshmpc.protocols.border.terms import Crossing, Edge
from meshmpc.protocols.deployment import PATIENCE
from meshmpc.protocols.frames import FrameError

Send = Callable[[int, int, bytes], None]  # the slot, the round and the payload
AHEAD = 4  # rounds by which one end may lead the other, beside the greetings
FEW_ROUNDS, LONG_WAIT = 8, 0.5  # a peer is slow if so few rounds wait for this share of the period


class Traded(NamedTuple):
    """One signal over one step. Both owners have the same numbers."""

    slot: int  # the step's moment, in periods since 1970
    signal: Crossing
    planned: float
    price: float  # what one more unit of it would cost its reader
    agreed: bool  # both ends had passed the stopping test, and no range held the plan back
    in_range: bool  # at every stage
    actual: float = nan  # as its owner told it at the next step


class Outcome(NamedTuple):
    """How one step went on one edge."""

    traded: list[Traded]  # nothing, unless both ends took part
    settled: list[Traded]  # the step before, now with the actual values
    is_late: bool
    cause: str | None  # why our own end took no part


@dataclass
class _End:
    """What one end has sent in one step."""

    round: int = -1  # the latest that was not empty
    present: Array | None = None
    iterations: dict[int, bytes] = field(default_factory=dict)  # the last few, by round

    def note(self, number: int, payload: bytes, signals: tuple[Crossing, ...] | None) -> None:
        """`signals` are given for a greeting."""
        self.round = max(self.round, number)
        if signals is not None:
            self.present = payloads.present_values(payload, signals)
        else:
            self.iterations[number] = payload
            self.iterations.pop(number - 2 * AHEAD, None)


@dataclass
class _Step:
    ours: _End = field(default_factory=_End)
    theirs: _End = field(default_factory=_End)
    sent_at: float = 0  # of our latest round
    waited: float = 0  # for the peer, in all
    is_off: bool = False  # the two ends exchange no more in this step
    is_heard: bool = False  # anything at all has come
    is_late: bool = False
    cause: str | None = None


class Passage:
    """It passes an edge's messages on, and keeps each end within a few rounds of the other."""

    def __init__(
        self, edge: Edge, greetings: int, period: float, inward: Send, outward: Send
    ) -> None:
        self.edge, self._greetings, self._period = edge, greetings, period
        self._inward, self._outward = inward, outward
        self._steps: dict[int, _Step] = {}
        self._open = 0  # the first slot that has not been closed
        self._joined_at: int | None = None  # the first slot of the present connection
        self._was_heard = True  # in the step before; else nobody waits for it in this one
        self._is_behind = False  # a message has come for a step that was closed
        self._traded: list[Traded] = []

    def join(self, slot: int) -> None:
        self._joined_at, self._was_heard = slot, True

    def part(self) -> None:
        self._joined_at = None
        for slot, step in self._steps.items():
            self._turn_off(slot, step)

    def from_own(self, slot: int, number: int, payload: bytes, now: float) -> None:
        step, is_greeting = self._steps.setdefault(slot, _Step()), number < self._greetings
        is_joined = self._joined_at is not None and slot >= self._joined_at
        if is_joined and not step.is_off:
            step.cause = payloads.outside(payload, self.edge.ours) if is_greeting else None
            step.is_off = bool(step.cause) or number > step.theirs.round + self._greetings + AHEAD
            wire = b"" if step.is_off else payload if is_greeting else payload[len(NO_COSTS) :]
            self._outward(slot, number, wire)
            if wire:
                step.ours.note(number, wire, self.edge.ours if is_greeting else None)
                step.sent_at = now
            if wire and not (self._was_heard or step.is_heard):
                step.is_off = True  # our greeting shows it that we are there, for the next step
                self._outward(slot, number + 1, b"")
        if payload and (step.is_off or not is_joined):
            self._inward(slot, number, b"")

    def from_peer(self, slot: int, number: int, payload: bytes, now: float) -> None:
        """Raises `FrameError`. A message for another step is left out, as clocks may differ."""
        is_greeting = number < self._greetings
        if payload:
            check = payloads.check_greeting if is_greeting else payloads.check_iteration
            check(payload, self.edge)
        if not self._open <= slot <= self._open + 1:
            self._is_behind = True
            return
        step = self._steps.setdefault(slot, _Step())
        if number > step.ours.round + self._greetings + AHEAD + 1:
            if step.ours.round < 0:  # our own agent has only just been started, or is down
                return
            raise FrameError(f"{self.edge.foreign} is at round {number}, far ahead of ours")
        step.is_heard = True
        if payload and number <= step.theirs.round:
            return
        if payload and number <= step.ours.round:
            step.waited += now - step.sent_at
            step.is_late |= number < step.ours.round or now - step.sent_at > PATIENCE * self._period
        if step.is_off:
            return
        if not payload and is_greeting:
            return self._turn_off(slot, step)
        if payload:
            step.theirs.note(number, payload, self.edge.theirs if is_greeting else None)
        self._inward(slot, number, payload if is_greeting or not payload else NO_COSTS + payload)

    def close(self, slot: int) -> Outcome:
        """At the end of a step."""
        step = self._steps.get(slot, _Step())
        self._steps = {later: each for later, each in self._steps.items() if later == slot + 1}
        self._open = slot + 1
        if self._joined_at is not None and slot >= self._joined_at:
            self._was_heard = step.is_heard
        is_slow = step.ours.round < FEW_ROUNDS and step.waited > LONG_WAIT * self._period
        is_late, self._is_behind = step.is_late or is_slow or self._is_behind, False
        told = self._told(step)
        settled = [
            each._replace(actual=value) if each.slot == slot - 1 else each
            for each, value in zip(self._traded, told.tolist(), strict=False)
        ]
        self._traded = self._outcome(slot, step) if finite(told) and not step.is_late else []
        return Outcome(self._traded, settled, is_late, step.cause)

    def _turn_off(self, slot: int, step: _Step) -> None:
        if not step.is_off and step.ours.round > step.theirs.round:
            self._inward(slot, step.ours.round, b"")
        step.is_off = True

    def _told(self, step: _Step) -> Array:
        """The present value of each of the edge's signals."""
        told, is_ours = np.full(len(self.edge.signals), nan), self.edge.is_ours
        for end, where in ((step.ours, is_ours), (step.theirs, ~is_ours)):
            told[where] = nan if end.present is None else end.present
        return told

    def _outcome(self, slot: int, step: _Step) -> list[Traded]:
        """From the last round that both ends sent."""
        if not (common := step.ours.iterations.keys() & step.theirs.iterations.keys()):
            return []
        ends = [Iteration.of(each.iterations[max(common)]) for each in (step.ours, step.theirs)]
        edge, (ours, theirs) = self.edge, (each.rows for each in ends)
        is_ours, (lower, upper, _) = edge.is_ours[edge.entries, None], edge.bounds
        owner, reader = np.where(is_ours, ours, theirs), np.where(is_ours, theirs, ours)
        values, prices = owner[:, VALUE], (reader[:, DUAL] - owner[:, DUAL]) / 2
        beyond = abs(values - values.clip(lower, upper)) > payloads.SLACK * (upper - lower)
        agreed, outside = all(e.has_passed for e in ends) and not beyond.any(), edge.entries[beyond]
        return [
            Traded(
                slot, signal, float(values[at]), float(prices[at]), agreed, number not in outside
            )
            for number, (signal, at) in enumerate(
                zip(edge.signals, edge.first_entries, strict=True)
            )
        ]
