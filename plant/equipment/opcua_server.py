"""An OPC UA server that stands in for equipment, for the simulator."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from meshmpc.plant.equipment import nodes
from meshmpc.plant.equipment.site import WRITTEN, Point, Site
from meshmpc.plant.equipment.threaded import ThreadedLink


class StandIn(ThreadedLink):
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
                    self.readings.put(inputs[each.NodeId], nodes.content(each.Value))

        server.subscribe_server_callback(CallbackType.PostWrite, written)
        async with server:
            self._opened()
            while not self._closing:
                await self._wait(1)
                for point, signal in self._take_writes().items():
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
