"""BACnet/IP, through bacpypes3: a client that polls present values, and writes at a priority."""

import asyncio
import contextlib
import secrets
from collections.abc import Awaitable, Collection, Iterator, Mapping
from typing import Any

from bacpypes3.apdu import AbortPDU, AbortReason, ErrorRejectAbortNack
from bacpypes3.basetypes import ErrorType, PropertyIdentifier, StatusFlags
from bacpypes3.errors import RejectException
from bacpypes3.pdu import IPv4Address, RemoteStation
from bacpypes3.primitivedata import Null, ObjectIdentifier

from meshmpc.plant.equipment import bacnet_stack
from meshmpc.plant.equipment.bacnet_rules import BacnetObject
from meshmpc.plant.equipment.bacnet_server import StandIn
from meshmpc.plant.equipment.causes import MALFORMED, NO_ANSWER
from meshmpc.plant.equipment.polled import Batch, PolledLink, RefusedError, UnansweredError
from meshmpc.plant.equipment.site import Point, Site

MOST_IN_A_READ = 16  # objects; their answer fits the 480 bytes of an MS/TP device, unsegmented
VALUE, FLAGS = PropertyIdentifier("present-value"), PropertyIdentifier("status-flags")
_BAD_FLAGS = {  # an alarm is not among them, since the value is then still true
    StatusFlags.fault: "fault",
    StatusFlags.overridden: "overridden",
    StatusFlags.outOfService: "out-of-service",
}
_NO_SUCH_PROPERTY = "the device says unknown-property"


def batches_of(objects: Collection[BacnetObject]) -> list[Batch]:
    by_station: dict[object, list[str]] = {}
    for each in sorted(objects, key=str):
        by_station.setdefault(each.station, []).append(str(each))
    return [
        tuple(addresses[first : first + MOST_IN_A_READ])
        for addresses in by_station.values()
        for first in range(0, len(addresses), MOST_IN_A_READ)
    ]


class BacnetLink(PolledLink):
    """The device at one host and port, and the devices to which it routes."""

    attempts = 2  # the library's own retries are off, since they would send an old input
    # bacpypes3 names the destination of each datagram, which uvloop refuses on a connected socket.
    new_loop = asyncio.SelectorEventLoop

    def __init__(self, site: Site) -> None:
        addresses = {each.point.address for each in site.bindings}
        self._objects = {address: BacnetObject.parse(address) for address in addresses}
        super().__init__(site, batches_of(self._objects.values()))

    def resolution(self, point: Point) -> float:
        return abs(point.scale) * self._objects[point.address].is_whole

    def relinquish(self, points: Collection[Point]) -> None:
        self._owed.update(points)
        self._loop.call_soon_threadsafe(self._wake.set)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        address = bacnet_stack.host_and_port(self.site.url)
        self._client, self._host = bacnet_stack.application(), IPv4Address(address)
        self._client.asap.numberOfApduRetries = 0
        self._client.next_invoke_id = secrets.randbelow(256)
        with bacnet_stack.attached(self._client, address):
            yield

    def _device(self, address: str) -> tuple[int, bytes] | None:
        return self._objects[address].station

    async def _read(self, batch: Batch, seconds: float) -> Mapping[str, float | str]:
        """One object is read with ReadProperty, since some devices have no other service."""
        objects = [self._objects[address] for address in batch]
        device, names = await self._destination(objects[0]), [_name(each) for each in objects]
        found = {}
        if len(batch) == 1:
            for wanted in (VALUE, FLAGS)[: 1 + objects[0].heeds_status]:
                request = self._client.read_property(device, names[0], wanted)
                found[names[0], wanted] = await self._ask(request, seconds)
        else:
            asked = [part for name in names for part in (name, [VALUE, FLAGS])]
            answer = await self._ask(self._client.read_property_multiple(device, asked), seconds)
            found = {(name, wanted): value for name, wanted, _, value in answer or ()}
        return {
            address: _value(each, found.get((name, VALUE)), found.get((name, FLAGS)))
            for address, each, name in zip(batch, objects, names, strict=True)
        }

    async def _write(self, point: Point, signal: float, until: float) -> None:
        target = self._objects[point.address]
        toggles = self._written[point.address] == "heartbeat" and target.family == "binary"
        await self._command(target, target.fitted(signal % 2 if toggles else point.value(signal)))

    async def _relinquish(self, point: Point) -> None:
        """An object without a priority array holds nothing of ours, and keeps its last value."""
        target = self._objects[point.address]
        device = await self._destination(target)
        slot = self._client.read_property(device, _name(target), "priority-array", target.priority)
        try:
            await self._ask(slot, self.timeout)
        except RefusedError as error:
            if isinstance(error, UnansweredError):
                raise
            if str(error) == _NO_SUCH_PROPERTY:
                return
        await self._command(target, Null(()))

    async def _command(self, target: BacnetObject, value: Any) -> None:
        device = await self._destination(target)
        request = self._client.write_property(
            device, _name(target), VALUE, value, priority=target.priority
        )
        await self._ask(request, self.timeout)

    async def _destination(self, target: BacnetObject) -> Any:
        """The library is told the router, or it would look for one by broadcast."""
        if not target.station:
            return self._host
        routers = self._client.nsap.router_info_cache
        await routers.update_path_info(None, self._host, {target.station[0]})
        return RemoteStation(*target.station)

    async def _ask(self, request: Awaitable[Any], seconds: float) -> Any:
        self._client.asap.apduTimeout = 1000 * seconds
        try:
            async with asyncio.timeout(seconds + 1):  # the library's own timer should come first
                return await request
        except TimeoutError:
            raise UnansweredError(NO_ANSWER) from None
        except ErrorRejectAbortNack as error:
            if isinstance(error, AbortPDU) and error.reason == AbortReason.noResponse:
                raise UnansweredError(NO_ANSWER) from None
            raise RefusedError(f"the device says {error.reason}") from None
        except (RejectException, ValueError, TypeError, AttributeError):  # from decoding the answer
            raise RefusedError(MALFORMED) from None


def _name(target: BacnetObject) -> Any:
    return ObjectIdentifier(target.identifier)


def _value(target: BacnetObject, value: Any, flags: Any) -> float | str:
    """The present value, or why it is not to be trusted."""
    for each in (value, flags)[: 1 + target.heeds_status]:
        if isinstance(each, ErrorType):
            return f"the device says {each.errorCode}"
    if not isinstance(value, int | float):
        return MALFORMED
    if target.heeds_status:
        if not isinstance(flags, StatusFlags) or len(flags) < 4:
            return MALFORMED
        if raised := [name for bit, name in _BAD_FLAGS.items() if flags[bit]]:
            return f"its status flags say {' and '.join(raised)}"
    return float(value)


def connect(site: Site) -> BacnetLink:
    return BacnetLink(site)


def stand_in(site: Site, inputs: Mapping[Point, float]) -> StandIn:
    """The equipment's end, for the simulator. These `inputs` are its relinquish defaults."""
    return StandIn(site, inputs)
