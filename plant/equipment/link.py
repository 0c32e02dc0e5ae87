"""What the protocols have in common: each point's latest value, and why it has none."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from meshmpc.plant.equipment.causes import SILENT as SILENT
from meshmpc.plant.equipment.causes import encodable
from meshmpc.plant.equipment.site import Binding, Credentials, Point, Site
from meshmpc.plant.equipment.values import AbsentError, Extractor
from meshmpc.plant.forecast import Forecast

RETRY_SECONDS = 0.5
# The waits after a refused login, in seconds, of which the last is repeated. No quarter of an hour
# then has three failures, at which pam_faillock locks an account by default.
ACCOUNT_WAITS = (30.0, 960.0)
ANONYMOUS_WAITS = (5.0,)


class Reading(NamedTuple):
    value: float | Forecast = math.nan  # the last sound one
    at: float | None = None  # when that arrived, on the monotonic clock
    fault: str | None = SILENT


class Readings:
    """The link's thread writes, and the control loop reads."""

    def __init__(self, site: Site, bindings: Sequence[Binding]) -> None:
        self._site = site
        self.by_address: dict[str, dict[Point, Extractor]] = {}
        for each in bindings:
            extractor = Extractor(each.point, is_switch=each.role == "manual")
            self.by_address.setdefault(each.point.address, {})[each.point] = extractor
        self._latest: dict[Point, Reading] = {}
        self.fresh: set[Point] = set()  # put since the reader last cleared this

    def put(
        self, address: str, message: Any, timestamp: float | None = None, *, retained: bool = False
    ) -> None:
        """A `retained` message has waited at the broker for who knows how long."""
        limit = self._site.max_age
        for point, extractor in self.by_address.get(address, {}).items():
            try:
                value, own_stamp = extractor(message)
            except ValueError as error:
                if not isinstance(error, AbsentError) or self.get(point).fault:
                    self._fail(point, str(error))
                continue
            stamp, lasts = own_stamp or timestamp, point.on_change or isinstance(value, Forecast)
            if retained and not lasts:
                self._fail(point, "only a retained message has arrived; is it `on_change`?")
            elif limit and stamp is not None and not lasts and time.time() - stamp > limit:
                self._fail(point, "its timestamp is older than max_age")
            else:
                self._latest[point] = Reading(value, time.monotonic(), None)
                self.fresh.add(point)

    def fail(self, address: str, cause: str) -> None:
        for point in self.by_address.get(address, ()):
            self._fail(point, cause)

    def get(self, point: Point) -> Reading:
        found, limit = (
            self._latest.get(point, Reading()),
            self._site.max_age or 2 * self._site.period,
        )
        if isinstance(found.value, Forecast):  # it outlasts a fault, until its own end
            stale = time.time() > found.value.until
            return found._replace(fault="its forecast has run out" if stale else None)
        if found.fault or point.on_change or time.monotonic() - (found.at or 0) <= limit:
            return found
        return found._replace(fault=f"no value has arrived for {limit:g} s")

    def number(self, point: Point) -> float:
        value, _, fault = self.get(point)
        return math.nan if fault or isinstance(value, Forecast) else value

    def begin_with(self, other: "Readings") -> None:
        """What another link to the same place has heard, and this one has not yet."""
        for point in (point for points in self.by_address.values() for point in points):
            if self._latest.get(point, Reading()).at is None and point in other._latest:
                self._latest[point] = other._latest[point]

    def _fail(self, point: Point, cause: str) -> None:
        self._latest[point] = self._latest.get(point, Reading())._replace(fault=encodable(cause))


class Link(ABC):
    """It connects, and reconnects, in a thread of its own. No call waits for the network."""

    reads_inputs = False  # whether an input's own point tells its present value
    knows_access = False  # whether it can tell that a point is writable without writing to it

    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        self.site, self.readings = site, Readings(site, listened)
        self.fault: str | None = "the link is not open yet"
        self.connections = 0
        self.namespaces: dict[str, str] = {}  # by node id: what its index meant at first
        self._refused_logins = 0  # since the last that was accepted
        self._credentials = site.credentials  # those of the last login
        self._has_warned = False

    @abstractmethod
    def write(self, values: Mapping[Point, float]) -> None:
        """Send these signals now or never: an input that waited out an outage would do harm."""

    @abstractmethod
    def refusal(self, point: Point) -> str | None:
        """Why the last write to this point did not arrive, or why none can."""

    @abstractmethod
    def close(self) -> None:
        """Let the last write leave, then disconnect."""

    def resolution(self, point: Point) -> float:
        """The least change of its signal that the point can hold."""
        return 0.0

    def relinquish(self, points: Collection[Point]) -> None:  # noqa: B027
        """Withdraw what was written to these points, if the protocol holds it above others' writes.

        That comes after any write that is on its way, and a later write calls it off.
        """

    def expect(self, namespaces: Mapping[str, str]) -> None:
        """What the indexes meant to an earlier link. Nothing is written until that is checked."""
        if any(self.namespaces.get(address) != uri for address, uri in namespaces.items()):
            self.namespaces |= namespaces
            self._look_up_soon()

    def _look_up_soon(self) -> None:  # noqa: B027
        pass

    def _login(self) -> Credentials:
        self._credentials = self.site.login()
        return self._credentials

    def _warn_of_clear_password(self, remedy: str) -> None:
        if self._credentials.password and not self._has_warned:
            self._has_warned = True
            message = "the password for %s crosses the network in the clear; %s"
            logging.getLogger("meshmpc").warning(message, self.site.url, remedy)

    def _refused(self, cause: str) -> float:
        """The login was refused. Returns the seconds to wait before the next."""
        waits = ACCOUNT_WAITS if self._credentials.username else ANONYMOUS_WAITS
        seconds = waits[min(self._refused_logins, len(waits) - 1)]
        self._refused_logins += 1
        self._lost(f"{cause}; the next login comes {seconds:g} s after this one")
        return seconds

    def _opened(self) -> None:
        self.fault, self.connections = None, self.connections + 1
        self._refused_logins = 0

    def _lost(self, cause: str) -> None:
        password = self._credentials.password
        self.fault = encodable(cause.replace(password, "…") if password else cause)
        for address in self.readings.by_address:
            self.readings.fail(address, SILENT)
