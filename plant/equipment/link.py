"""Real equipment behind the simulator's interface, whatever the protocol."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.world import World


@dataclass(frozen=True)
class Credentials:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = None  # the certificate that vouches for the other side
    cert: str | None = None
    key: str | None = None

    @classmethod
    def from_environment(cls) -> "Credentials":
        names = ("USERNAME", "PASSWORD", "CA", "CERT", "KEY")
        return cls(*(os.environ.get(f"MESHMPC_EQUIPMENT_{name}") or None for name in names))


@dataclass(frozen=True)
class Site:
    """Where the equipment is. The points list all agents' signals end to end."""

    url: str
    credentials: Credentials
    states: Sequence[str]
    inputs: Sequence[str]
    disturbances: Sequence[str | None]  # None where the schedule stands in
    period: float
    max_age: float | None = None  # if given, the values' own timestamps are held to it as well

    @property
    def measured(self) -> list[str]:
        return [*self.states, *filter(None, self.disturbances)]


class Readings:
    """The latest value of each point. The link's thread writes, and the control loop reads."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._latest: dict[str, tuple[float, float]] = {}
        self.fresh: set[str] = set()  # put since the reader last cleared this

    def put(self, point: str, value: object, timestamp: float | None = None) -> None:
        """Anything but a finite number counts as missing, and so does one stamped too long ago."""
        limit = self._site.max_age
        old = limit is not None and timestamp is not None and not time.time() - timestamp <= limit
        sound = isinstance(value, int | float) and abs(value) < 1e100 and not old
        self._latest[point] = (
            (value if sound and isinstance(value, int | float) else math.nan),
            time.monotonic(),
        )
        self.fresh.add(point)

    def get(self, points: Sequence[str]) -> Array:
        oldest = time.monotonic() - (self._site.max_age or 2 * self._site.period)
        found = (self._latest.get(point, (math.nan, 0.0)) for point in points)
        return np.array([value if at >= oldest else math.nan for value, at in found], dtype=float)


class Link(Protocol):
    """It connects, and reconnects, in a thread of its own. No call waits for the network."""

    readings: Readings

    def write(self, values: dict[str, float]) -> None:
        """Send now or never: an input that waited out an outage would do harm."""

    def close(self) -> None:
        """Let the last write leave, then disconnect."""


class Equipment:
    def __init__(
        self, world: World, site: Site, connect: Callable[[Site], Link], shadow: bool
    ) -> None:
        self._world, self._site, self._shadow = world, site, shadow
        self._link, self.step = connect(site), 0
        self._measured = [index for index, point in enumerate(site.disturbances) if point]

    def reset(self, episode: int) -> None:
        self.step = 0

    def measure(self) -> tuple[Array, Array]:
        """A measured disturbance moves the whole of its forecast."""
        values, count = self._link.readings.get(self._site.measured), len(self._site.states)
        window = self._world.known_disturbances(self.step)
        window[:, self._measured] += values[count:] - window[0, self._measured]
        return values[:count], window

    def apply(self, inputs: Array) -> None:
        self.step += 1
        if not self._shadow:
            self._link.write(dict(zip(self._site.inputs, inputs.tolist(), strict=True)))

    def close(self) -> None:
        self._link.close()
