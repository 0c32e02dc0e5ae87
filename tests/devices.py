"""Real Modbus and BACnet servers on loopback, whose contents a test sets and sees."""

import asyncio
import contextlib
import socket
import threading

from bacpypes3.local.analog import AnalogInputObject, AnalogOutputObject
from bacpypes3.primitivedata import Null, Real
from processes import free_port, wait_for
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from servers import valves

import meshmpc
from meshmpc.plant.equipment import bacnet_server, bacnet_stack
from meshmpc.plant.equipment.protocols import PROTOCOLS
from meshmpc.plant.equipment.site import Binding, Point, Site
from meshmpc.scenario.equipment import protocol_module


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_valves(url, **points):
    """Each key of `points` has the addresses of the agents a and b."""
    data = valves(url)
    for index, agent in enumerate(data["agents"].values()):
        agent["points"] = {key: [addresses[index]] for key, addresses in points.items()}
    return meshmpc.load(data).to_dict()


@contextlib.contextmanager
def linked(url, readings=(), inputs=(), heartbeat=(), period=1.0):
    """An open link, and its points by the addresses as they were given."""
    rules = PROTOCOLS[url.split(":")[0]]({})
    roles = {"reading": readings, "input": inputs, "heartbeat": heartbeat}
    bindings = [
        Binding(role, "a", address, 0, rules.checked(Point(address), role))
        for role, addresses in roles.items()
        for address in addresses
    ]
    site = Site(url, bindings, period, max_age=60)
    with contextlib.closing(protocol_module(site).connect(site)) as link:
        wait_for(lambda: not link.fault, 30)
        yield link, {each.signal: each.point for each in bindings}


class Threaded(contextlib.ExitStack):
    """A server with an event loop in a thread of its own."""

    def __init__(self):
        super().__init__()
        self._loop = asyncio.SelectorEventLoop()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.callback(self.call, asyncio.sleep, 0.01)  # for the sockets to close

    def call(self, function, *arguments, **options):
        async def called():
            found = function(*arguments, **options)
            return await found if asyncio.iscoroutine(found) else found

        return asyncio.run_coroutine_threadsafe(called(), self._loop).result(30)


class ModbusDevices(Threaded):
    """`holding` has each device's words by address. Each has 16 coils and discrete inputs too.

    A device in `silent` does not answer, and `refusing` has an exception code by function.
    """

    def __init__(self, holding, most_connections=None):
        super().__init__()
        self.port, self.requests, self.silent, self.refusing = free_port(), [], set(), {}
        self.url, self.connections = f"modbus://127.0.0.1:{self.port}", 0
        self._most = most_connections
        devices = [self._device(number, words) for number, words in holding.items()]
        address = "127.0.0.1", self.port
        self.server = self.call(
            ModbusTcpServer, devices, address=address, trace_connect=self._connected
        )
        self.call(self.server.listen)
        self.callback(self.call, self.server.close)

    def words(self, address, count=1, device=1, function=3):
        return self.call(self.server.async_getValues, device, function, address, count)

    def set(self, address, words, device=1, function=3):
        self.call(self.server.async_setValues, device, function, address, words)

    def writes(self, address):
        return [words for _, f, at, _, words in self.requests if f in (5, 6, 16) and at == address]

    def _connected(self, is_new):
        self.connections += is_new
        for older in list(self.server.active_connections.values())[: -(self._most or 99)]:
            older.close()

    def _device(self, number, words):
        async def accessed(function, _first, address, count, _present, written):
            if written or function <= 4:
                self.requests.append((number, function, address, count, written))
            while number in self.silent:
                await asyncio.sleep(0.1)
            return self.refusing.get(function)

        def registers():
            return [SimData(at, values=w, datatype=DataType.REGISTERS) for at, w in words.items()]

        def bits():
            return [SimData(0, values=[False] * 16, datatype=DataType.BITS)]

        return SimDevice(number, (bits(), bits(), registers(), registers()), action=accessed)


class Valve(AnalogOutputObject):
    """`_commands` has each value that was written, or None, with its priority."""

    _commands: list

    async def write_property(self, name, value, index=None, priority=None):
        self._commands.append((None if isinstance(value, Null) else float(value), priority))
        await super().write_property(name, value, index, priority)


class BacnetDevices(Threaded):
    """A controller with two flows and two valves at 45, and any `stations` behind it."""

    def __init__(self, stations=(), port=None):
        super().__init__()
        self.port = port or free_udp_port()
        self.url, self.objects = f"bacnet://127.0.0.1:{self.port}", {}
        self.devices, network = self.call(bacnet_server.devices_at, stations)
        for number in (1, 2):
            self.add(AnalogInputObject, f"analog-input:{number}", 45)
            self.add(Valve, f"analog-output:{number}", 45)._commands = []
        on_ip = bacnet_stack.attached(
            self.devices[None], ("127.0.0.1", self.port), serves=True, network=network
        )
        self.call(on_ip.__enter__)
        self.callback(self.call, on_ip.__exit__, None, None, None)

    def add(self, kind, name, value, station=None, **properties):
        properties |= {"objectIdentifier": name, "objectName": name, "presentValue": value}
        made = self.objects[name] = self.call(kind, **properties)
        self.call(self.devices[station].add_object, made)
        return made

    def set(self, name, **properties):
        for key, value in properties.items():
            self.call(setattr, self.objects[name], key, value)

    def command(self, valve, value, priority):
        """As another client would."""
        write = self.objects[f"analog-output:{valve}"].write_property
        self.call(write, "presentValue", Null(()) if value is None else Real(value), None, priority)

    def commands(self, valve):
        return self.objects[f"analog-output:{valve}"]._commands

    def held(self, name):
        """The priorities at which an object is commanded."""
        slots = self.objects[name].priorityArray
        return [number + 1 for number in range(16) if slots[number].null is None]
