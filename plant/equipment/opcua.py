"""OPC UA, through asyncua: a client for the service, and a server for the simulator."""

import asyncio
import contextlib
import logging
import threading
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from meshmpc.plant.equipment.link import Readings, Site

READS_A_PERIOD = 4
_FLOATS = (ua.VariantType.Double, ua.VariantType.Float)
log = logging.getLogger("meshmpc")


class _Threaded:
    """Runs `_session` in a thread, again and again, until it is closed."""

    def __init__(self, site: Site) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # failures are logged here, once
        self.readings, self._site = Readings(site), site
        self._pending: dict[str, float] = {}
        self._closing, self._wake = False, asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=(self._keep(),), daemon=True
        )
        self._thread.start()

    def write(self, values: dict[str, float]) -> None:
        self._loop.call_soon_threadsafe(self._queue, values)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._queue, None)
        self._thread.join(2)

    async def _session(self) -> None:
        raise NotImplementedError

    def _queue(self, values: dict[str, float] | None) -> None:
        self._closing |= values is None
        self._pending = values or self._pending
        self._wake.set()

    async def _next_write(self, seconds: float) -> dict[str, float]:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), seconds)
        self._wake.clear()
        values, self._pending = self._pending, {}
        return values

    async def _keep(self) -> None:
        while not self._closing:
            try:
                await self._session()
            except Exception as error:  # asyncua raises many kinds, and each means: connect anew
                log.warning("OPC UA at %s: %r", self._site.url, error)
                await asyncio.sleep(1)


class OpcUaLink(_Threaded):
    async def _session(self) -> None:
        site, given = self._site, self._site.credentials
        client = Client(site.url, timeout=2)
        if given.username:
            client.set_user(given.username)
            client.set_password(given.password or "")
        if given.cert and given.key:
            client.application_uri = await _application(given.cert) or client.application_uri
            policy = security_policies.SecurityPolicyBasic256Sha256
            await client.set_security(policy, given.cert, given.key, server_certificate=given.ca)
        async with client:
            measured = [client.get_node(point) for point in site.measured]
            inputs = [client.get_node(point) for point in site.inputs]
            kinds = [await node.read_data_type_as_variant_type() for node in inputs]
            log.info("connected to the OPC UA server")
            self._pending = {}
            while not self._closing or self._pending:
                for point, found in zip(
                    site.measured, await client.read_attributes(measured), strict=True
                ):
                    self.readings.put(point, *_reading(found))
                if values := await self._next_write(site.period / READS_A_PERIOD):
                    variants = map(_variant, values.values(), kinds)
                    await client.write_values(inputs, [ua.DataValue(each) for each in variants])


class _StandIn(_Threaded):
    async def _session(self) -> None:
        site, given, server = self._site, self._site.credentials, Server()
        await server.init()
        server.set_endpoint(site.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if given.cert and given.key:
            await server.set_application_uri(await _application(given.cert) or "urn:meshmpc")
            await server.load_certificate(given.cert)
            await server.load_private_key(given.key)
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.register_namespace("urn:meshmpc:plant")
        ids = {point: ua.NodeId.from_string(point) for point in [*site.measured, *site.inputs]}
        waiting = ua.DataValue(
            StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData))
        )
        for point, identity in ids.items():
            name = ua.QualifiedName(str(identity.Identifier), identity.NamespaceIndex)
            node = await server.nodes.objects.add_variable(identity, name, 0.0)
            await (node.set_writable() if point in site.inputs else node.write_value(waiting))
        inputs = {ids[point]: point for point in site.inputs}

        def written(event: Any, _: Any) -> None:
            for each in event.request_params.NodesToWrite:
                if each.NodeId in inputs:
                    self.readings.put(inputs[each.NodeId], _reading(each.Value)[0])

        server.subscribe_server_callback(CallbackType.PostWrite, written)
        async with server:
            while not self._closing:
                for point, value in (await self._next_write(1)).items():
                    stamped = ua.DataValue(ua.Variant(value), SourceTimestamp=datetime.now(UTC))
                    await server.write_attribute_value(ids[point], stamped)


def stand_in(site: Site) -> _StandIn:
    """The equipment's end, for the simulator."""
    return _StandIn(site)


def _reading(found: Any) -> tuple[object, float | None]:
    good = found.Value is not None and (found.StatusCode is None or found.StatusCode.is_good())
    stamp = found.SourceTimestamp
    return (found.Value.Value if good else None), stamp.replace(
        tzinfo=UTC
    ).timestamp() if stamp else None


def _variant(value: float, kind: Any) -> Any:
    """A server refuses a write of any type but the node's own."""
    return ua.Variant(value if kind in _FLOATS else round(value), kind)


async def _application(path: str) -> str | None:
    """The URI in a certificate, which the other side compares with the one that we give."""
    certificate = await uacrypto.load_certificate(path)
    with contextlib.suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
    return None


def connect(site: Site) -> OpcUaLink:
    return OpcUaLink(site)
