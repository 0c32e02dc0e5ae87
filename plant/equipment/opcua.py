"""OPC UA, through asyncua: a client for the service, and a server for the simulator."""

import asyncio
import contextlib
import logging
import math
import threading
import time
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import security_policies

from meshmpc.plant.equipment import nodes
from meshmpc.plant.equipment.link import RETRY_SECONDS, SILENT, Link
from meshmpc.plant.equipment.site import WRITTEN, Binding, Point, Site
from meshmpc.plant.equipment.values import parsed

READS_A_PERIOD, LONGEST_PAUSE = 4, 1.0  # and seconds between reads
TIMEOUT, SESSION, LOOK_UP_AGAIN = 5.0, 30.0, 5.0  # seconds; a PLC has few sessions to spare
MOST_NODES = 1000  # in one request, where the server states no limit
_ABOUT_THE_SERVER = [
    ua.ObjectIds.Server_NamespaceArray,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
]


class _Threaded(Link):
    """Runs `_session` in a thread, again and again, until it is closed."""

    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        super().__init__(site, listened)
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # failures are reported, once
        self._pending: dict[Point, tuple[float, float]] = {}  # each with the time of its write
        self._refusals: dict[str, str | None] = {}
        self._closing, self._wake = False, asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=(self._keep(),), daemon=True
        )
        self._thread.start()

    def write(self, values: Mapping[Point, float]) -> None:
        now = time.monotonic()
        self._pending.update({point: (signal, now) for point, signal in values.items()})
        self._loop.call_soon_threadsafe(self._wake.set)

    def refusal(self, point: Point) -> str | None:
        return self._refusals.get(point.address)

    def close(self) -> None:
        self._closing = True
        self._loop.call_soon_threadsafe(self._wake.set)
        self._thread.join(2)

    @abstractmethod
    async def _session(self) -> None: ...

    async def _next_write(self, seconds: float) -> dict[Point, float]:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), seconds)
        self._wake.clear()
        taken = {point: self._pending.pop(point) for point in list(self._pending)}
        oldest = time.monotonic() - max(self.site.period, 0.5)
        return {point: signal for point, (signal, at) in taken.items() if at > oldest}

    async def _keep(self) -> None:
        while not self._closing:
            try:
                await self._session()
            except Exception as error:  # asyncua raises many kinds, and each means: connect anew
                self._lost(f"{type(error).__name__}: {error}".removesuffix(": "))
                await asyncio.sleep(RETRY_SECONDS)


class OpcUaLink(_Threaded):
    reads_inputs = True

    def __init__(self, site: Site) -> None:
        self._ids: dict[str, Any] = {}
        self._written = {each.point.address: each.role for each in site.of(*WRITTEN)}
        self._types: dict[str, tuple[Any, Any]] = {}  # of those, with the values that they had
        self._most_read = self._most_written = MOST_NODES
        self._looked_up = -math.inf
        super().__init__(site, [each for each in site.bindings if each.role != "heartbeat"])

    def write(self, values: Mapping[Point, float]) -> None:
        super().write(values)
        for point in values:  # what was read before this write says nothing of it
            self.readings.fail(point.address, SILENT)

    def resolution(self, point: Point) -> float:
        return abs(point.scale) * (self._types.get(point.address, [None])[0] in nodes.WHOLE)

    async def _session(self) -> None:
        site, given = self.site, self.site.login()
        client = Client(site.url, timeout=TIMEOUT, watchdog_intervall=TIMEOUT)
        client.session_timeout = int(1000 * SESSION)
        if given.username:
            client.set_user(given.username)
            client.set_password(given.password or "")
        if given.ca and given.cert and given.key:
            client.application_uri = (
                await nodes.application_uri(given.cert) or client.application_uri
            )
            ours, key, theirs = map(nodes.by_content, (given.cert, given.key, given.ca))
            policy = security_policies.SecurityPolicyBasic256Sha256
            await client.set_security(policy, ours, key, server_certificate=theirs)
        async with client:
            self._pending.clear()
            self._refusals = {}
            while not self._closing or self._pending:
                await self._look_up_if_due(client)
                await self._poll(client)
                if self.fault:
                    self._opened()
                pause = min(site.period / READS_A_PERIOD, LONGEST_PAUSE)
                values = await self._next_write(pause)
                await self._look_up_if_due(client)
                await self._write(client, values)

    def _look_up_soon(self) -> None:
        self._looked_up = -math.inf

    async def _look_up_if_due(self, client: Any) -> None:
        """A namespace's index may change, and a PLC's program may load after its server starts."""
        if not self.fault and time.monotonic() < self._looked_up + LOOK_UP_AGAIN:
            return
        self._looked_up = time.monotonic()
        about = [(await self._read(client, [ua.NodeId(ua.Int32(n))]))[0] for n in _ABOUT_THE_SERVER]
        namespaces, most_read, most_written = (_content(each) for each in about)
        self._most_read, self._most_written = most_read or MOST_NODES, most_written or MOST_NODES
        ids = {}
        for address in {*self.readings.by_address, *self._written}:
            try:
                ids[address] = self._node_id(address, namespaces or [])
            except ValueError as error:
                self.readings.fail(address, str(error))
                self._refusals[address] = str(error)
        written = [address for address in self._written if address in ids]
        kinds, values = [
            await self._read(client, [ids[address] for address in written], attribute)
            for attribute in (ua.AttributeIds.DataType, ua.AttributeIds.Value)
        ]
        for address, kind, value in zip(written, kinds, values, strict=True):
            self._types[address] = nodes.type_to_write(_content(kind), value.Value), value.Value
            if _fault(kind):
                self._refusals[address] = _fault(kind)
        self._ids = ids
        if self.fault:
            await self._check_access(client, written)

    async def _check_access(self, client: Any, written: Sequence[str]) -> None:
        """What can be known of a write without making it."""
        ids = [self._ids[address] for address in written]
        levels = await self._read(client, ids, ua.AttributeIds.UserAccessLevel)
        for address, level in zip(written, map(_content, levels), strict=True):
            try:
                nodes.variant(0, *self._types[address])
            except ValueError as error:
                self._refusals[address] = str(error)
            if level is not None and not level & 1 << ua.AccessLevel.CurrentWrite:
                self._refusals[address] = "the node is not writable for this account"

    def _node_id(self, address: str, namespaces: Sequence[str]) -> Any:
        index = nodes.namespace_of(address)
        if isinstance(index, int) and index > 1:
            now = namespaces[index] if index < len(namespaces) else None
            before = (
                self.namespaces.setdefault(address, now) if now else self.namespaces.get(address)
            )
            if now != before:
                cause = f"ns={index} was {before}, and is now {now or 'no namespace'}"
                raise ValueError(f"{cause}; name the namespace with nsu= in place of ns=")
        return nodes.node_id(address, namespaces)

    async def _poll(self, client: Any) -> None:
        addresses = [address for address in self.readings.by_address if address in self._ids]
        found = await self._read(client, [self._ids[address] for address in addresses])
        outdated = {point.address for point in list(self._pending)}
        for address, each in zip(addresses, found, strict=True):
            if address in outdated:
                continue
            # SourceTimestamp is that of the last change. ServerTimestamp says that it still holds.
            stamp, value = (
                None if address in self._written else each.ServerTimestamp,
                _content(each),
            )
            try:
                if fault := _fault(each):
                    raise ValueError(fault)
                value = parsed(value) if isinstance(value, str) else value
                self.readings.put(address, value, stamp and stamp.replace(tzinfo=UTC).timestamp())
            except ValueError as error:
                self.readings.fail(address, str(error))

    async def _read(self, client: Any, ids: Sequence[Any], attribute: Any = None) -> list[Any]:
        found = []
        for first in range(0, len(ids), self._most_read):
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
            request.NodesToRead = [
                ua.ReadValueId(NodeId=each, AttributeId=attribute or ua.AttributeIds.Value)
                for each in ids[first : first + self._most_read]
            ]
            found += await client.uaclient.read(request)
        return found

    async def _write(self, client: Any, values: Mapping[Point, float]) -> None:
        """Each node has a status of its own."""
        writes = {}
        for point, signal in values.items():
            if (address := point.address) not in self._ids:
                continue
            toggles = (
                self._written[address] == "heartbeat" and self._types[address][0] in nodes.WHOLE
            )
            value = (
                signal % (1 + nodes.WHOLE[self._types[address][0]][1])
                if toggles
                else point.value(signal)
            )
            try:
                content = ua.DataValue(nodes.variant(value, *self._types[address]))
                writes[address] = ua.WriteValue(
                    self._ids[address], ua.AttributeIds.Value, Value=content
                )
            except ValueError as error:
                self._refusals[address] = str(error)
        addresses = list(writes)
        for first in range(0, len(addresses), self._most_written):
            some = addresses[first : first + self._most_written]
            codes = await client.uaclient.write(ua.WriteParameters([writes[each] for each in some]))
            for address, code in zip(some, codes, strict=True):
                self._refusals[address] = None if code.is_good() else f"the server says {code.name}"


class _StandIn(_Threaded):
    def __init__(self, site: Site, inputs: Mapping[Point, float]) -> None:
        self._inputs = inputs
        super().__init__(site, site.of(*WRITTEN))

    async def _session(self) -> None:
        server = await self._server()
        ids, arrays = await self._add_nodes(server), dict[str, list[float]]()
        inputs = {ids[address]: address for address in self.readings.by_address}

        def written(event: Any, _: Any) -> None:
            for each in event.request_params.NodesToWrite:
                if each.NodeId in inputs:
                    self.readings.put(inputs[each.NodeId], _content(each.Value))

        server.subscribe_server_callback(CallbackType.PostWrite, written)
        async with server:
            self._opened()
            while not self._closing:
                for point, signal in (await self._next_write(1)).items():
                    value: Any = float(point.value(signal))
                    if point.field and point.field.isdecimal():
                        array = arrays.setdefault(point.address, [])
                        array += [0.0] * (1 + int(point.field) - len(array))
                        array[int(point.field)], value = value, array
                    now = datetime.now(UTC)
                    stamped = ua.DataValue(
                        ua.Variant(value), SourceTimestamp=now, ServerTimestamp=now
                    )
                    await server.write_attribute_value(ids[point.address], stamped)

    async def _server(self) -> Any:
        given, server = self.site.credentials, Server()
        await server.init()
        server.set_endpoint(self.site.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if given.cert and given.key:
            await server.set_application_uri(
                await nodes.application_uri(given.cert) or "urn:meshmpc"
            )
            cert, key = map(nodes.by_content, (given.cert, given.key))
            await server.load_certificate(cert.path_or_content, cert.extension)
            await server.load_private_key(key.path_or_content, format=key.extension)
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        return server

    async def _add_nodes(self, server: Any) -> dict[str, Any]:
        points = {each.point.address: each.point for each in self.site.bindings}
        for namespace in ("urn:meshmpc:plant", *map(nodes.namespace_of, points)):
            if isinstance(namespace, str):
                await server.register_namespace(namespace)
        namespaces = await server.get_namespace_array()
        ids = {address: nodes.node_id(address, namespaces) for address in points}
        status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
        for address, point in points.items():
            name = ua.QualifiedName(address, ids[address].NamespaceIndex)
            value = float(point.value(self._inputs.get(point, 0)))
            node = await server.nodes.objects.add_variable(ids[address], name, value)
            is_input = address in self.readings.by_address
            await (
                node.set_writable()
                if is_input
                else node.write_value(ua.DataValue(StatusCode=status))
            )
        return ids


def _fault(found: Any) -> str | None:
    good = found.StatusCode is None or found.StatusCode.is_good()
    return None if good else f"the server says {found.StatusCode.name}"


def _content(found: Any) -> Any:
    return None if _fault(found) or found.Value is None else found.Value.Value


def connect(site: Site) -> OpcUaLink:
    return OpcUaLink(site)


def stand_in(site: Site, inputs: Mapping[Point, float]) -> _StandIn:
    """The equipment's end, for the simulator. Its nodes for the `inputs` start at these values."""
    return _StandIn(site, inputs)
