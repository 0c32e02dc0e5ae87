"""One site's equipment behind the simulator's interface, whatever the protocol.

Vectors have a place for each of the network's signals. Those of other sites are NaN.
"""

import logging
import math
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.actuators import Feedback
from meshmpc.plant.equipment.causes import NO_LINK
from meshmpc.plant.equipment.link import SILENT, Link
from meshmpc.plant.equipment.site import WRITTEN, Binding, Point, Role, Site
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.world import ValueName, World

BEATS = 2**15  # the heartbeat counts up to here, so that it fits a PLC's INT
OPENING_SECONDS = 3.0  # within which a point that is only silent is not logged
log = logging.getLogger("meshmpc")


@dataclass(frozen=True)
class PointHealth:
    point: str
    role: Role
    agent: str
    signal: str
    value: float | None = None  # the last that was read or written
    age: float | None = None  # of that value, in seconds
    ok: bool = False
    cause: str | None = None  # of the last failure, which may be over


class Equipment:
    """A `Plant` that is real."""

    def __init__(self, world: World, site: Site, connect: Callable[[Site], Link]) -> None:
        self.world, self.site, self.link, self.step = world, site, connect(site), 0
        self.inputs = {each.position: each.point for each in site.of("input")}
        self.measured = {each.value_name for each in site.of("disturbance")}
        self._readbacks = {each.position: each.point for each in site.of("readback")}
        self._written: dict[Binding, tuple[float, float]] = {}  # each value, and when
        self._relinquished: set[Point] = set()  # since they were last written
        self._health = [PointHealth(str(b.point), b.role, b.agent, b.signal) for b in site.bindings]
        self._logged: dict[int | None, str] = {}  # the faults of points, and of the link
        self._began, self._connections, self._beats = time.monotonic(), 0, 0

    def reset(self, episode: int) -> None:
        self.step = 0

    def follow(self, world: World) -> None:
        """Take the disturbances' schedules from this version of the same network."""
        self.world = world

    def measure(self) -> tuple[Array, Array]:
        """A measured disturbance moves the whole of its schedule."""
        window = self.world.known_disturbances(self.step)
        for each in self.site.of("disturbance"):
            now = self.link.readings.number(each.point)
            window[:, each.position] += now - window[0, each.position]
        return self._vector("reading", self.world.readings[-1].stop), window

    def forecasts(self) -> dict[ValueName, Forecast | float]:
        """Those that are not stale. A number is a value that is to stay."""
        found = {
            each.value_name: self.link.readings.get(each.point)
            for each in self.site.of("forecast", "price")
        }
        return {name: reading.value for name, reading in found.items() if not reading.fault}

    def numbers(self, role: Role) -> dict[int, float]:
        """What the points of one role read, by position."""
        return {each.position: self.link.readings.number(each.point) for each in self.site.of(role)}

    def feedback(self) -> Feedback:
        link, found = self.link, Feedback.none(self.world.inputs[-1].stop)
        connection = 0 if link.fault else link.connections  # one that opens meanwhile is too new
        for index, point in self.inputs.items():
            source = self._readbacks.get(index, point if link.reads_inputs else None)
            found.refused[index] = bool(link.fault or link.refusal(point))
            if source:
                found.present[index] = link.readings.number(source)
                # A node that cannot be read may still be written, but a read-back point must come.
                found.awaited[index] = (
                    source is not point or link.readings.get(point).fault == SILENT
                )
                found.resolution[index] = link.resolution(point)
                found.tolerance[index] = math.nan if source.tolerance is None else source.tolerance
        for each in self.site.of("manual"):  # a switch that cannot be read may be at manual
            found.manual[each.position] = link.readings.number(each.point) != 0
        return found._replace(connection=0 if link.fault else connection)

    def apply(self, inputs: Array) -> None:
        """An input that is NaN is not written."""
        self.step += 1
        given = ((each, float(inputs[each.position])) for each in self.site.of("input"))
        self._write({each: value for each, value in given if math.isfinite(value)})

    def beat(self) -> None:
        self._beats = (self._beats + 1) % BEATS
        self._write(dict.fromkeys(self.site.of("heartbeat"), self._beats))

    def relinquish(self, inputs: Mask) -> None:
        """Leave these inputs to whoever else commands them, until they are written again."""
        self._relinquish(self.inputs[int(index)] for index in np.flatnonzero(inputs))

    def hand_back(self, staying: Collection[str] = ()) -> None:
        """Relinquish every point that was written, but for those `staying` with a successor."""
        points = (each.point for each in self._written)
        self._relinquish(each for each in points if self.site.identity(each) not in staying)

    def health(self, logged: bool = True) -> list[PointHealth]:
        """Each fault that has begun or ended since the last call is also `logged`."""
        link, now = self.link, time.monotonic()
        opening = now < self._began + max(OPENING_SECONDS, 2 * self.site.period)
        if logged:
            self._log_link(opening)
        for index, each in enumerate(self.site.bindings):
            value, at, fault = self._latest(each)
            if logged and not link.fault and not (opening and fault == SILENT):
                self._log(index, f"the point {each.point} ({each.agent}.{each.signal})", fault)
            fault = f"{NO_LINK}: {link.fault}" if link.fault else fault
            before = self._health[index]
            self._health[index] = replace(
                before,
                value=value if math.isfinite(value) else None,
                age=None if at is None else now - at,
                ok=not fault,
                cause=fault or (before.cause if before.age is not None else None),
            )
        return list(self._health)

    def close(self) -> None:
        self.link.close()

    def _latest(self, binding: Binding) -> tuple[float, float | None, str | None]:
        value, at, fault = self.link.readings.get(binding.point)
        if binding.role in WRITTEN:
            value, at = self._written.get(binding, (value, at))
            fault = self.link.refusal(binding.point)
        if isinstance(value, Forecast):
            value = float(value.window(time.time(), 0, np.full(1, np.nan))[0])
        return value, at, fault

    def _log_link(self, opening: bool) -> None:
        link = self.link
        if not link.fault and link.connections != self._connections:
            self._connections = link.connections
            self._logged.pop(None, None)
            log.info("connected to the equipment at %s", self.site.name)
        if link.fault and (link.connections or not opening):
            self._log(None, f"the link to {self.site.name}", link.fault)

    def _log(self, key: int | None, what: str, fault: str | None) -> None:
        if fault and key not in self._logged:
            self._logged[key] = fault
            log.warning("%s has failed: %s", what, fault)
        elif not fault and key in self._logged:
            del self._logged[key]
            log.info("%s works again", what)

    def _vector(self, role: Role, size: int) -> Array:
        values, numbers = np.full(size, np.nan), self.numbers(role)
        values[list(numbers)] = list(numbers.values())
        return values

    def _relinquish(self, points: Iterable[Point]) -> None:
        if held := set(points) - self._relinquished:
            self._relinquished |= held
            self.link.relinquish(held)

    def _write(self, values: dict[Binding, float]) -> None:
        if values and not self.link.fault:
            self.link.write({each.point: value for each, value in values.items()})
            self._relinquished -= {each.point for each in values}
            self._written |= {each: (value, time.monotonic()) for each, value in values.items()}
