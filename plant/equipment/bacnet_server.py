"""A BACnet device that stands in for equipment, for the simulator."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any

from bacpypes3 import vlan
from bacpypes3.local import analog, binary, multistate
from bacpypes3.local.cmd import Commandable
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import LocalBroadcast, LocalStation

from meshmpc.plant.equipment import bacnet_stack
from meshmpc.plant.equipment.bacnet_rules import BacnetObject
from meshmpc.plant.equipment.site import SIMULATED, WRITTEN, Point, Site
from meshmpc.plant.equipment.threaded import ThreadedLink

Station = tuple[int, bytes] | None
_MODULES = {"analog": analog, "binary": binary, "multi-state": multistate}
_ROUTER = b"\xff" * 8  # its MAC address on the networks behind it, which no point can have


@cache
def _object_class(family: str, use: str, is_written: bool) -> Any:
    plain = getattr(_MODULES[family], f"{family}-{use}-object".title().replace("-", ""))
    if not is_written:
        return plain

    class Written(*([plain] if use == "output" else [Commandable, plain])):  # type: ignore[misc]
        """It tells of each write, even of one that changes nothing."""

        _on_write: Callable[[float], None]

        async def write_property(self, *arguments: Any, **options: Any) -> None:
            await super().write_property(*arguments, **options)
            self._on_write(float(self.presentValue))

    return Written


def devices_at(stations: Collection[Station]) -> tuple[dict[Station, Any], int | None]:
    """An application for each station, and one for IP that routes to them.

    Also returns the number of the IP network, which only a router needs.
    """

    def device(number: int) -> Any:
        own = DeviceObject(objectIdentifier=("device", number), objectName=f"meshmpc {number}")
        return bacnet_stack.application(own)

    devices: dict[Station, Any] = {None: device(1)}
    networks: dict[int, Any] = {}
    for number, (network, mac) in enumerate(sorted(filter(None, stations)), 2):
        if network not in networks:
            networks[network] = vlan.Network(broadcast_address=LocalBroadcast())
            port = vlan.Node(LocalStation(_ROUTER), networks[network])
            devices[None].nsap.bind(port, net=network, address=port.address)
        node = vlan.Node(LocalStation(mac), networks[network])
        devices[network, mac] = device(number)
        devices[network, mac].nsap.bind(node, address=node.address)
    free = min(set(range(1, len(networks) + 2)) - networks.keys())
    return devices, free if networks else None


class StandIn(ThreadedLink):
    """An object for each point. Those that are written have a priority array."""

    new_loop = asyncio.SelectorEventLoop

    def __init__(self, site: Site, inputs: Mapping[Point, float]) -> None:
        self._inputs = inputs
        bindings = [*site.of(*WRITTEN), *site.of(*SIMULATED)]  # a read-back may be an input's own
        self._targets = {each.point: BacnetObject.parse(each.point.address) for each in bindings}
        super().__init__(site, site.of(*WRITTEN))

    async def _session(self) -> None:
        devices, network = devices_at({each.station for each in self._targets.values()})
        made: dict[tuple[Station, str], Any] = {}
        sensors = {}
        for point, target in self._targets.items():
            if (key := (target.station, target.identifier)) not in made:
                made[key] = self._object(point, target)
                devices[target.station].add_object(made[key])
            if not hasattr(made[key], "_on_write"):
                sensors[point] = made[key]
        address = bacnet_stack.host_and_port(self.site.url)
        with bacnet_stack.attached(devices[None], address, serves=True, network=network):
            self._opened()
            while not self._closing:
                await self._wait(1)
                for point, signal in self._take_writes().items():
                    if point in sensors:
                        self._show(sensors[point], point, signal)

    def _object(self, point: Point, target: BacnetObject) -> Any:
        """A sensor is at fault until its first reading."""
        is_written = bool(target.priority)
        try:
            value = target.fitted(point.value(self._inputs.get(point, 0)))
        except ValueError:
            value = 1
        made = _object_class(target.family, target.use, is_written)(
            objectIdentifier=target.identifier,
            objectName=target.identifier,
            presentValue=value,
            reliability="no-fault-detected" if is_written else "unreliable-other",
        )
        if is_written:
            made._on_write = partial(self.readings.put, point.address)
        return made

    def _show(self, sensor: Any, point: Point, signal: float) -> None:
        try:
            sensor.presentValue = self._targets[point].fitted(point.value(signal))
            sensor.reliability = "no-fault-detected"
        except ValueError:
            sensor.reliability = "unreliable-other"
