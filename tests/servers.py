"""Equipment for tests: two valves at 45% behind a real OPC UA server or a real broker."""

import contextlib
import json
import select
import socket
import subprocess
import threading
import time
from collections import defaultdict, deque
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.sync import Server
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from processes import program

import meshmpc

PERIOD, LINE = 0.1, "urn:test:line"
LOCAL = "--runtime", "local"
PUBLISH, PUBACK = 3, 4  # MQTT's types of packet


def valves(url, point="{}", **more):
    """Each agent's flow follows its valve. `more` are further lists of points, such as readback."""
    agents = {
        name: {
            "states": ["flow"],
            "inputs": ["valve"],
            "model": {"A": 0.8, "B": 0.2},
            "cost": {"Q": 1, "move": 1, "setpoint": {"state": 45}},
            "limits": {"input": {"lower": 0, "upper": 100}, "rate": {"lower": -2, "upper": 2}},
            "points": {
                key: [point.format(f"{name}/{word}")]
                for key, word in ({"states": "flow", "inputs": "valve"} | more).items()
            },
        }
        for name in "ab"
    }
    return {"horizon": 5, "dt": PERIOD, "agents": agents, "equipment": {"url": url}}


def written(data, folder, name="scenario.json"):
    (folder / name).write_text(json.dumps(meshmpc.load(data).to_dict()))
    return folder / name


class Plc(contextlib.ExitStack):
    """Each of `namespaces` has both valves and flows. `writes` has what clients wrote to them."""

    def __init__(self, port, namespaces=(LINE,), kinds=None):
        super().__init__()
        self.url, self.writes, self.nodes = f"opc.tcp://127.0.0.1:{port}", defaultdict(list), {}
        server = self.server = Server()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for uri in namespaces:
            index = server.register_namespace(uri)
            for name in ("a/flow", "b/flow", "a/valve", "b/valve"):
                self.add(name, 45.0, uri, index, datatype=(kinds or {}).get(name))
        server.aio_obj.subscribe_server_callback(CallbackType.PostWrite, self._written)

    def add(self, name, value, uri=LINE, index=2, identifier=None, **options):
        identity = ua.NodeId(name if identifier is None else identifier, index)
        node = self.server.nodes.objects.add_variable(identity, f"{index}:{name}", value, **options)
        node.set_writable()
        self.nodes[name if uri == LINE else f"{uri} {name}"] = node
        return node

    def set(self, name, value, **facts):
        """As the PLC's own program would."""
        self.server.write_attribute_value(
            self.nodes[name].nodeid, ua.DataValue(ua.Variant(value), **facts)
        )

    def __enter__(self):
        self.enter_context(self.server)
        return self

    def _written(self, event, _):
        names = {node.nodeid: name for name, node in self.nodes.items()}
        for each, code in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            if (
                each.NodeId in names
                and each.AttributeId == ua.AttributeIds.Value
                and code.is_good()
            ):
                self.writes[names[each.NodeId]].append(each.Value.Value.Value)


class Gateway(contextlib.ExitStack):
    """It publishes its `values` again and again. `writes` and `times` are of what it hears."""

    def __init__(self, port, values, listens=("+/valve", "beat"), host="127.0.0.1"):
        super().__init__()
        self.values, self.writes, self.times = values, defaultdict(list), defaultdict(list)
        self.client, self._done = Client(CallbackAPIVersion.VERSION2), threading.Event()
        self.client.on_connect = lambda client, *_: client.subscribe([(t, 0) for t in listens])
        self.client.on_message = lambda _, __, message: self.hear(
            message.topic, json.loads(message.payload)
        )
        self.client.reconnect_delay_set(0.1, 0.1)
        self.client.connect_async(host, port)

    def hear(self, topic, value):
        self.writes[topic].append(value)
        self.times[topic].append(time.monotonic())

    def publish(self):
        for topic, value in dict(self.values).items():
            self.client.publish(topic, json.dumps(value))

    def __enter__(self):
        def repeat():
            while not self._done.wait(0.03):
                self.publish()

        self.client.loop_start()
        threading.Thread(target=repeat).start()
        for step in (self.client.loop_stop, self.client.disconnect, self._done.set):
            self.callback(step)
        return self


class Wire(contextlib.ExitStack):
    """A slow network before a broker: what either side sends arrives `delay` seconds later.

    Nothing arrives while it is `stalled`. What it holds of a connection that is reset is lost, as
    it would be in the sender's kernel. `sent` has the time, topic and value of each PUBLISH as the
    client sent it, and `arrived` has the same as the broker got it.
    """

    def __init__(self, broker_port, delay):
        super().__init__()
        self._broker, self._delay, self.stalled = ("127.0.0.1", broker_port), delay, False
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self.sent, self.arrived, self.most_in_flight = [], [], 0
        threading.Thread(target=self._accept, daemon=True).start()
        self.callback(self._listener.shutdown, socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._carry, args=(client,), daemon=True).start()

    def _carry(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection(self._broker) as real:
            other, held, in_flight = {client: real, real: client}, deque(), 0
            unread = {end: bytearray() for end in other}
            for end in other:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while unread or held:
                for end in select.select(unread, [], [], 0.002)[0]:
                    unread[end] += (data := end.recv(65536))
                    for packet, publish in _packets(unread[end] if data else unread.pop(end)):
                        publish = publish if end is client else None
                        held.append((time.monotonic() + self._delay, other[end], packet, publish))
                        if publish:
                            self.sent.append((time.monotonic(), *publish))
                            in_flight += 1
                            self.most_in_flight = max(self.most_in_flight, in_flight)
                while held and held[0][0] <= time.monotonic() and not self.stalled:
                    _, end, packet, publish = held.popleft()
                    in_flight -= end is client and packet[0] >> 4 == PUBACK
                    end.sendall(packet)
                    if publish:
                        self.arrived.append((time.monotonic(), *publish))
                if len(unread) < 2 and not held:
                    return


def _packets(data):
    """It takes the whole MQTT 5 packets out of `data`. A PUBLISH comes with its topic and value."""
    while True:
        last = next((at for at in range(1, min(5, len(data))) if data[at] < 128), None)
        if last is None:
            return
        end = last + 1 + sum((byte & 127) << 7 * i for i, byte in enumerate(data[1 : last + 1]))
        if len(data) < end:
            return
        packet, publish = bytes(data[:end]), None
        del data[:end]
        if packet[0] >> 4 == PUBLISH:
            body = packet[last + 1 :]
            topic_end = 2 + int.from_bytes(body[:2])
            properties = topic_end + 2 * bool(packet[0] & 6)  # QoS 1 has a packet id
            publish = body[2:topic_end].decode(), float(body[properties + 1 + body[properties] :])
        yield packet, publish


def denying(folder, publish=(), subscribe=()):
    """Settings for a Mosquitto that refuses these topics to clients without an account."""
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    rules = [("publishClientSend", t) for t in publish] + [
        ("subscribeLiteral", t) for t in subscribe
    ]
    kinds = "publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"
    security = {
        "defaultACLAccess": dict.fromkeys(kinds, True),
        "anonymousGroup": "all",
        "groups": [{"groupname": "all", "roles": [{"rolename": "less"}]}],
        "roles": [
            {
                "rolename": "less",
                "acls": [{"acltype": k, "topic": t, "allow": False} for k, t in rules],
            }
        ],
    }
    (folder / "security.json").write_text(json.dumps(security))
    if not plugin:
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    return (
        f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {folder / 'security.json'}"
    )


def certificate(folder, name):
    """In PEM, under the names that Kubernetes gives."""
    cert, key = str(folder / f"{name}.crt"), str(folder / f"{name}.key")
    request = (
        f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -out {cert} -keyout {key}"
    )
    names = f"subjectAltName=IP:127.0.0.1,URI:urn:test:{name}"
    subprocess.run(
        [program("openssl"), *request.split(), "-addext", names], check=True, capture_output=True
    )
    return {"cert": cert, "key": key}
