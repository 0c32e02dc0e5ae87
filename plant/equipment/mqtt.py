"""MQTT, through paho. Version 5 where the broker has it, since only that reports a denied write."""

import contextlib
import json
import logging
import math
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from meshmpc.plant.equipment.link import RETRY_SECONDS, Link
from meshmpc.plant.equipment.site import PORTS, WRITTEN, Binding, Point, Site
from meshmpc.plant.equipment.values import parsed

KEEP_ALIVE, RESUBSCRIBE = 5, 5.0  # seconds
IN_FLIGHT = 10  # the least that well-known brokers take
NO_SUBSCRIBER = 0x10
NEW, OLD = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311


def payload(values: Mapping[Point, float]) -> str:
    """Of one topic: a number, or an object with each point's field."""
    message: dict[str, Any] = {}
    for point, signal in values.items():
        value = point.value(signal) if isinstance(signal, float) else signal
        if point.field is None:
            return repr(value)
        inside, (*path, last) = message, point.field.split(".")
        for key in path:
            inside = inside.setdefault(key, {})
        inside[last] = value
    return json.dumps(message)


class _Connection:
    """A client is used only once, as paho would send old inputs again after it had reconnected."""

    def __init__(self, link: "MqttLink", version: MQTTProtocolVersion) -> None:
        self._link, self.version, self.qos = link, version, int(version == NEW)
        self.accepted, self.ended = threading.Event(), threading.Event()
        self.cause = "the broker closed the connection"
        self.answers: dict[int, Any] = {}  # to publishes, by their ids
        self._asked: dict[int | None, str] = {}
        self._refused: list[str] = []
        client = self.client = Client(
            CallbackAPIVersion.VERSION2, protocol=version, reconnect_on_failure=False
        )
        client.max_inflight_messages, client.connect_timeout = IN_FLIGHT, 2
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message, client.on_disconnect = self._received, lambda *_: self.ended.set()
        client.on_publish = lambda _, __, number, reason, ___: self.answers.update({number: reason})

    def open(self) -> None:
        address, given = urlsplit(self._link.site.url), self._link.site.login()
        if given.username:
            self.client.username_pw_set(given.username, given.password)
        if address.scheme == "mqtts":
            self.client.tls_set(given.ca, given.cert, given.key, keyfile_password="")
        self.client.connect(
            address.hostname or "", address.port or PORTS[address.scheme], KEEP_ALIVE
        )
        self.client.loop_start()

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def _connected(self, client: Client, _: Any, __: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.cause = f"the broker refused the connection: {reason}"
            return
        if isinstance(plug := client.socket(), socket.socket):
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.qos = min(self.qos, getattr(properties, "MaximumQoS", 1))
        self._refused, self._asked_at = list(self._link.readings.by_address), -math.inf
        self._subscribe()
        self.accepted.set()

    def _subscribe(self) -> None:
        """One at a time, so that a broker that balks at one does not lose the others."""
        if self._refused and time.monotonic() > self._asked_at + RESUBSCRIBE:
            topics, self._refused, self._asked_at = self._refused, [], time.monotonic()
            self._asked |= {self.client.subscribe(topic)[1]: topic for topic in topics}

    def _subscribed(self, _: Client, __: Any, number: int, reasons: Any, ___: Any) -> None:
        if (topic := self._asked.pop(number, None)) and reasons[0].is_failure:
            self._refused.append(topic)
            self._link.readings.fail(topic, f"the broker refused the subscription: {reasons[0]}")

    def _received(self, _: Client, __: Any, message: MQTTMessage) -> None:
        readings = self._link.readings
        try:
            readings.put(message.topic, parsed(bytes(message.payload)), retained=message.retain)
        except ValueError as error:
            readings.fail(message.topic, str(error))
        self._subscribe()


class MqttLink(Link):
    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        super().__init__(site, listened)
        self._connection: _Connection | None = None
        self._sent: dict[str, list[tuple[_Connection, MQTTMessageInfo, float]]] = {}  # unanswered
        self._refusals: dict[str, str | None] = {}
        self._expiry = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        self._expiry.MessageExpiryInterval = 1 + math.ceil(site.period)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def write(self, values: Mapping[Point, float]) -> None:
        topics: dict[str, dict[Point, float]] = {}
        for point, signal in values.items():
            topics.setdefault(point.address, {})[point] = signal
        for topic, own in topics.items():
            if (connection := self._connection) and not self._is_overdue(topic):
                expiry = self._expiry if connection.version == NEW else None
                sent = connection.client.publish(topic, payload(own), connection.qos, False, expiry)
                self._sent.setdefault(topic, []).append((connection, sent, time.monotonic()))

    def refusal(self, point: Point) -> str | None:
        overdue = self._is_overdue(point.address)
        return "the broker does not answer" if overdue else self._refusals.get(point.address)

    def close(self) -> None:
        until = time.monotonic() + 1
        while any(map(self._unanswered, self._sent)) and time.monotonic() < until:
            time.sleep(0.005)
        self._closing.set()
        self._thread.join(2)

    def _is_overdue(self, topic: str) -> bool:
        waiting = self._unanswered(topic)
        return bool(waiting) and time.monotonic() - waiting[0][2] > max(2 * self.site.period, 1)

    def _unanswered(self, topic: str) -> list[tuple[_Connection, MQTTMessageInfo, float]]:
        """It takes in the answers. paho's thread cannot, as one may come before its id is known."""
        waiting = self._sent.get(topic, [])
        while waiting:
            connection, sent, _ = waiting[0]
            reason = connection.answers.pop(sent.mid, None)
            if reason is None and connection is self._connection:
                break
            del waiting[0]
            self._refusals[topic] = None
            if reason is not None and reason.is_failure:
                self._refusals[topic] = f"the broker denied the publish: {reason}"
            elif reason is not None and reason.value == NO_SUBSCRIBER:
                self._refusals[topic] = "nothing subscribes to its topic"
        return waiting

    def _keep(self) -> None:
        """An old broker refuses version 5 in words, or by hanging up."""
        version = NEW
        while not self._closing.is_set():
            connection = _Connection(self, version)
            try:
                connection.open()
                self._use(connection)
                balked = not connection.accepted.is_set() and any(
                    word in connection.cause for word in ("version", "closed")
                )
                version = OLD if balked and version == NEW else NEW
            except (OSError, ValueError) as error:
                connection.cause, version = f"the broker cannot be reached: {error}", NEW
            self._connection = None
            self._lost(connection.cause)
            with contextlib.suppress(OSError):
                connection.close()
            self._closing.wait(RETRY_SECONDS * (version == NEW))

    def _use(self, connection: _Connection) -> None:
        while not (self._closing.is_set() or connection.ended.is_set()):
            if self._connection:
                connection.ended.wait(0.05)
            elif connection.accepted.wait(0.05):
                self._connection = connection
                self._opened()
                if not connection.qos:
                    message = "%s is without MQTT 5 at QoS 1, so a denied write cannot be seen"
                    logging.getLogger("meshmpc").warning(message, self.site.url)


def connect(site: Site) -> MqttLink:
    return MqttLink(site, [each for each in site.bindings if each.role not in WRITTEN])


def stand_in(site: Site, inputs: Mapping[Point, float]) -> MqttLink:
    """The equipment's end, for the simulator."""
    return MqttLink(site, site.of(*WRITTEN))
