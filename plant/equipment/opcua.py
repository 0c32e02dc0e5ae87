"""OPC UA, through asyncua: a client that polls, and has a status for each node."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies

from meshmpc.plant.equipment import nodes, sockets
from meshmpc.plant.equipment.causes import SILENT, encodable
from meshmpc.plant.equipment.opcua_server import StandIn
from meshmpc.plant.equipment.site import WRITTEN, Point, Site
from meshmpc.plant.equipment.threaded import LoginRefusedError, ThreadedLink
from meshmpc.plant.equipment.values import parsed

READS_A_PERIOD, LONGEST_PAUSE = 4, 1.0  # and seconds between reads
TIMEOUT, SESSION, LOOK_UP_AGAIN = 5.0, 30.0, 5.0  # seconds; a PLC has few sessions to spare
MOST_NODES = 1000  # in one request, where the server states no limit
_ABOUT_THE_SERVER = [
    ua.ObjectIds.Server_NamespaceArray,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
]
_REFUSED_LOGINS = {
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadIdentityTokenInvalid,
    ua.StatusCodes.BadIdentityTokenRejected,
    ua.StatusCodes.BadUserSignatureInvalid,
}
logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # failures are reported, and only once


class _Client(Client):  # type: ignore[misc]
    """asyncua's client, which tells of a login that is in the clear, or is refused."""

    def __init__(self, url: str, on_clear_login: Callable[[], None]) -> None:
        super().__init__(url, timeout=TIMEOUT, watchdog_intervall=TIMEOUT)
        self._on_clear_login = on_clear_login

    async def activate_session(self, *arguments: Any, **options: Any) -> Any:
        """A password is encrypted by the channel, or by the policy for its token (Part 4)."""
        policy = self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
        is_encrypted = self.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        if not is_encrypted and policy == security_policies.SecurityPolicyNone.URI:
            self._on_clear_login()
        try:
            return await super().activate_session(*arguments, **options)
        except ua.UaStatusCodeError as error:
            if error.code in _REFUSED_LOGINS:
                name = ua.StatusCode(error.code).name
                raise LoginRefusedError(f"the server refused the login: {name}") from error
            raise


class OpcUaLink(ThreadedLink):
    """A session with a server, which reads the points in turn with writing them."""

    reads_inputs = True
    knows_access = True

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
        site, given = self.site, self._login()
        remedy = "give certificates in _CA, _CERT and _KEY"
        client = _Client(site.url, lambda: self._warn_of_clear_password(remedy))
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
            connection = client.uaclient.protocol.transport.get_extra_info("socket")
            sockets.give_up_after(connection, min(site.patience, TIMEOUT))
            self._pending.clear()
            self._refusals = {}
            while not self._closing or self._pending:
                await self._look_up_if_due(client)
                await self._poll(client)
                if self.fault:
                    self._opened()
                pause = min(site.period / READS_A_PERIOD, LONGEST_PAUSE)
                await self._wait(pause)
                await self._look_up_if_due(client)
                await self._write(client, self._take_writes())

    def _look_up_soon(self) -> None:
        self._looked_up = -math.inf

    async def _look_up_if_due(self, client: Any) -> None:
        """A namespace's index may change, and a PLC's program may load after its server starts."""
        if not self.fault and time.monotonic() < self._looked_up + LOOK_UP_AGAIN:
            return
        self._looked_up = time.monotonic()
        about = [(await self._read(client, [ua.NodeId(ua.Int32(n))]))[0] for n in _ABOUT_THE_SERVER]
        namespaces, most_read, most_written = (nodes.content(each) for each in about)
        self._most_read, self._most_written = most_read or MOST_NODES, most_written or MOST_NODES
        namespaces = [encodable(str(uri or "")) for uri in namespaces or []]
        ids = {}
        for address in {*self.readings.by_address, *self._written}:
            try:
                ids[address] = self._node_id(address, namespaces)
            except ValueError as error:
                self.readings.fail(address, str(error))
                self._refusals[address] = str(error)
        written = [address for address in self._written if address in ids]
        kinds, values = [
            await self._read(client, [ids[address] for address in written], attribute)
            for attribute in (ua.AttributeIds.DataType, ua.AttributeIds.Value)
        ]
        for address, kind, value in zip(written, kinds, values, strict=True):
            self._types[address] = (
                nodes.type_to_write(nodes.content(kind), value.Value),
                value.Value,
            )
            if nodes.fault(kind):
                self._refusals[address] = nodes.fault(kind)
        self._ids = ids
        if self.fault:
            await self._check_access(client, written)

    async def _check_access(self, client: Any, written: Sequence[str]) -> None:
        """What can be known of a write without making it."""
        ids = [self._ids[address] for address in written]
        levels = await self._read(client, ids, ua.AttributeIds.UserAccessLevel)
        for address, level in zip(written, map(nodes.content, levels), strict=True):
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
                nodes.content(each),
            )
            try:
                if fault := nodes.fault(each):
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
        writes = {point: each for point in values if (each := self._request(point, values[point]))}
        points, again = list(writes), {}
        for first in range(0, len(points), self._most_written):
            some = points[first : first + self._most_written]
            codes = await client.uaclient.write(ua.WriteParameters([writes[each] for each in some]))
            for point, code in zip(some, codes, strict=True):
                self._refusals[point.address] = (
                    None if code.is_good() else f"the server says {code.name}"
                )
                if code.name == "BadTypeMismatch" and self._keeps_its_type(point.address):
                    again[point] = values[point]
        if again:
            await self._write(client, again)

    def _request(self, point: Point, signal: float) -> Any:
        """None if it cannot be written."""
        if (address := point.address) not in self._ids:
            return None
        (kind, present), value = self._types[address], point.value(signal)
        if self._written[address] == "heartbeat" and kind in nodes.WHOLE:
            value = signal % (1 + nodes.WHOLE[kind][1])
        try:
            # A server may refuse a write that has a status or a timestamp (Part 4, Write).
            content = ua.DataValue(nodes.variant(value, kind, present), StatusCode=None)
        except ValueError as error:
            self._refusals[address] = str(error)
            return None
        return ua.WriteValue(self._ids[address], ua.AttributeIds.Value, Value=content)

    def _keeps_its_type(self, address: str) -> bool:
        """Some servers take only the type that an abstract node has now. Says if that is news."""
        kind, present = self._types[address]
        if present is None or present.VariantType == kind:
            return False
        self._types[address] = present.VariantType, present
        return True


def connect(site: Site) -> OpcUaLink:
    return OpcUaLink(site)


def stand_in(site: Site, inputs: Mapping[Point, float]) -> StandIn:
    """The equipment's end, for the simulator. Its nodes for the `inputs` start at these values."""
    return StandIn(site, inputs)
