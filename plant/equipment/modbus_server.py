"""A Modbus server that stands in for equipment, for the simulator."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from urllib.parse import urlsplit

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from meshmpc.plant.equipment.modbus_rules import TABLES, Register
from meshmpc.plant.equipment.site import SIMULATED, WRITTEN, Point, Site
from meshmpc.plant.equipment.threaded import ThreadedLink

_WRITES = {5: "coil", 15: "coil", 6: "holding", 16: "holding"}  # the tables, by function


class StandIn(ThreadedLink):
    """Only the points' own registers are mapped."""

    def __init__(self, site: Site, inputs: Mapping[Point, float]) -> None:
        self._inputs = inputs
        addresses = {each.point.address for each in site.of(*SIMULATED, *WRITTEN)}
        self._registers = {address: Register.parse(address) for address in addresses}
        super().__init__(site, site.of(*WRITTEN))

    async def _session(self) -> None:
        url, numbers = urlsplit(self.site.url), {r.device for r in self._registers.values()}
        devices = [self._device(number) for number in numbers]
        server = ModbusTcpServer(devices, address=(url.hostname or "", url.port or 0))
        await self._store(server, self._inputs)
        # A register has no status, so nothing is served until the first readings are in place.
        while self.site.of("reading") and not (self._pending or self._closing):
            await self._wait(1)
        await self._store(
            server, {point: signal for point, (signal, _) in [*self._pending.items()]}
        )
        if not await server.listen():
            raise OSError("its port is in use, or may not be opened")
        try:
            self._opened()
            while not self._closing:
                await self._wait(1)
                await self._store(server, self._take_writes())
        finally:
            server.close()

    def _device(self, number: int) -> SimDevice:
        def block(table: str) -> list[SimData]:
            own = (r for r in self._registers.values() if (r.device, r.table) == (number, table))
            addresses = sorted({address for r in own for address in range(r.start, r.stop)})
            if table in ("coil", "discrete"):
                bits = [False] * (1 + max(addresses, default=0))
                return [SimData(0, values=bits, datatype=DataType.BITS)]
            mapped = [SimData(address, datatype=DataType.REGISTERS) for address in addresses]
            return mapped or [SimData(0)]

        tables = block("coil"), block("discrete"), block("holding"), block("input")
        return SimDevice(number, tables, action=partial(self._accessed, number))

    async def _accessed(
        self,
        device: int,
        function: int,
        _first: int,
        start: int,
        _count: int,
        _present: list[int],
        written: Sequence[int] | None,
    ) -> None:
        if not written:
            return
        for address in self.readings.by_address:
            each = self._registers[address]
            is_there = (each.device, each.table) == (device, _WRITES.get(function))
            if is_there and start <= each.start and each.stop <= start + len(written):
                with contextlib.suppress(ValueError):
                    words = written[each.start - start : each.stop - start]
                    self.readings.put(address, each.decode(words))

    async def _store(self, server: ModbusTcpServer, signals: Mapping[Point, float]) -> None:
        """A signal that does not fit its register is marked as absent."""
        for point, signal in signals.items():
            each = self._registers[point.address]
            place = each.device, TABLES[each.table], each.start
            try:
                words = each.encode(point.value(signal))
            except ValueError:
                words = each.packed(each.no_value) if each.kind else [0]
            if each.bit is not None:
                words[0] |= (await server.async_getValues(*place))[0] & ~(1 << each.bit)
            await server.async_setValues(*place, words)
