"""Modbus TCP, through pymodbus: a client that reads neighbouring registers in one request."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import urlsplit

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from meshmpc.plant.equipment import modbus_connection
from meshmpc.plant.equipment.causes import MALFORMED, NO_ANSWER
from meshmpc.plant.equipment.modbus_rules import Register
from meshmpc.plant.equipment.modbus_server import StandIn
from meshmpc.plant.equipment.polled import Batch, PolledLink, RefusedError, UnansweredError
from meshmpc.plant.equipment.site import Point, Site

# The limits, and the exception codes, are those of the Modbus Application Protocol V1.1b3.
MOST_IN_A_READ = {"coil": 2000, "discrete": 2000, "holding": 125, "input": 125}
WIDEST_GAP = 16  # addresses that are read for nothing, to save a request
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    5: "acknowledge",
    6: "server device busy",
    8: "memory parity error",
}
ILLEGAL_FUNCTION, BUSY, FROM_A_GATEWAY = 1, (5, 6), (10, 11)
_READS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}


class ExceptionReplyError(RefusedError):
    """The device has answered with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"the device says {_EXCEPTIONS.get(code, 'exception')} ({code})")
        self.code = code


def batches_of(registers: Iterable[Register]) -> list[Batch]:
    """Neighbours in one table of one device. No value is ever split between two requests."""
    groups: list[list[Register]] = []
    for each in sorted(registers, key=lambda r: (r.device, r.table, r.start, str(r))):
        group = groups[-1] if groups else []
        if (
            group
            and (group[0].device, group[0].table) == (each.device, each.table)
            and each.start - group[-1].stop <= WIDEST_GAP
            and each.stop - group[0].start <= MOST_IN_A_READ[each.table]
        ):
            group.append(each)
        else:
            groups.append([each])
    return [tuple(map(str, group)) for group in groups]


class ModbusLink(PolledLink):
    """The devices at one host and port. Its requests block its own thread, and no other."""

    def __init__(self, site: Site) -> None:
        addresses = {each.point.address for each in site.bindings}
        self._registers = {address: Register.parse(address) for address in addresses}
        self._without_single_writes: set[int] = set()  # the devices that lack function 6
        read = (each for each in self._registers.values() if "write-only" not in each.options)
        super().__init__(site, batches_of(read))

    def resolution(self, point: Point) -> float:
        return abs(point.scale) * self._registers[point.address].is_whole

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        url = urlsplit(self.site.url)
        with modbus_connection.shared(url.hostname or "", url.port or 0) as self._connection:
            yield

    def _device(self, address: str) -> int:
        return self._registers[address].device

    async def _read(self, batch: Batch, seconds: float) -> Mapping[str, float | str]:
        registers = [self._registers[address] for address in batch]
        first = registers[0]
        count = max(each.stop for each in registers) - first.start
        request = _READS[first.table](address=first.start, count=count, dev_id=first.device)
        try:
            answer = self._ask(request, seconds)
        except ExceptionReplyError as error:
            if error.code not in BUSY:
                raise
            return dict.fromkeys(batch, str(error))  # no address is at fault, so the batch stays
        words = answer.registers or [int(bit) for bit in answer.bits[:count]]
        if len(words) != count:
            raise RefusedError(MALFORMED)
        found: dict[str, float | str] = {}
        for address, each in zip(batch, registers, strict=True):
            try:
                found[address] = each.decode(
                    words[each.start - first.start : each.stop - first.start]
                )
            except ValueError as error:
                found[address] = str(error)
        return found

    async def _write(self, point: Point, signal: float, until: float) -> None:
        register = self._registers[point.address]
        toggles = self._written[point.address] == "heartbeat" and register.table == "coil"
        words = register.encode(signal % 2 if toggles else point.value(signal))

        def send(kind: type[ModbusPDU]) -> None:
            request = kind(address=register.start, dev_id=register.device, count=len(words))
            request.registers, request.bits = words, [bool(words[0])]
            self._ask(request, self.timeout, until)

        if register.table == "coil":
            return send(bit_message.WriteSingleCoilRequest)
        if len(words) == 1 and register.device not in self._without_single_writes:
            try:
                return send(register_message.WriteSingleRegisterRequest)
            except ExceptionReplyError as error:
                if error.code != ILLEGAL_FUNCTION:
                    raise
        send(register_message.WriteMultipleRegistersRequest)
        if len(words) == 1:
            self._without_single_writes.add(register.device)

    def _ask(self, request: ModbusPDU, seconds: float, until: float = math.inf) -> ModbusPDU:
        answer = self._connection.ask(request, seconds, until)
        if answer.isError() and answer.exception_code in FROM_A_GATEWAY:
            raise UnansweredError(NO_ANSWER)
        if answer.isError():
            raise ExceptionReplyError(answer.exception_code)
        if answer.function_code != request.function_code:
            raise RefusedError(MALFORMED)
        return answer


def connect(site: Site) -> ModbusLink:
    return ModbusLink(site)


def stand_in(site: Site, inputs: Mapping[Point, float]) -> StandIn:
    """The equipment's end, for the simulator. The `inputs` start at these values."""
    return StandIn(site, inputs)
