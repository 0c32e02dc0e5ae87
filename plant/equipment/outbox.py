"""What is still to be sent to a broker: only the newest value of each point, and not for long."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from meshmpc.plant.equipment.causes import TOO_LATE, UNANSWERED
from meshmpc.plant.equipment.site import Point

OVERDUE = 0.9  # of a value's lifetime, so that the next step already knows that it is late


class Message(NamedTuple):
    """The values for one topic."""

    topic: str
    signals: dict[Point, float]
    is_late: bool  # the topic has waited so long that a step's value was lost


@dataclass
class _Waiting:
    """A topic's unsent signals, each with the time of its write."""

    since: float
    signals: dict[Point, tuple[float, float]] = field(default_factory=dict)


class Outbox:
    """A queue of topics. A new value takes the old one's place in it, so no topic starves.

    It does no I/O, and is told the time. The control loop puts, and the link's thread takes.
    """

    def __init__(self, lifetime: float) -> None:
        self._lifetime, self._lock = lifetime, threading.Lock()
        self._waiting: dict[str, _Waiting] = {}
        self._refusals: dict[str, str | None] = {}

    def put(self, values: Mapping[Point, float], now: float) -> None:
        with self._lock:
            for point, signal in values.items():
                waiting = self._waiting.setdefault(point.address, _Waiting(now))
                waiting.signals[point] = signal, now

    def take(self, now: float) -> Message | None:
        """The next message. Values that have outlived their lifetime are dropped."""
        with self._lock:
            while self._waiting:
                topic = next(iter(self._waiting))
                is_late = self._is_late(topic, now)
                signals = self._waiting.pop(topic).signals
                fresh = {
                    p: value for p, (value, at) in signals.items() if now - at < self._lifetime
                }
                if is_late:
                    self._refusals[topic] = TOO_LATE
                if fresh:
                    return Message(topic, fresh, is_late)
        return None

    def answered(self, message: Message, refusal: str | None) -> None:
        self._refusals[message.topic] = refusal or (TOO_LATE if message.is_late else None)

    def abandon(self) -> None:
        """The connection has ended, and what waited for it is never sent."""
        with self._lock:
            self._refusals |= dict.fromkeys(self._waiting, UNANSWERED)
            self._waiting.clear()

    def refusal(self, topic: str, now: float) -> str | None:
        with self._lock:
            return TOO_LATE if self._is_late(topic, now) else self._refusals.get(topic)

    def _is_late(self, topic: str, now: float) -> bool:
        waiting = self._waiting.get(topic)
        return waiting is not None and now - waiting.since > OVERDUE * self._lifetime
