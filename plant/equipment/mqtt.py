"""MQTT, through paho. Version 5 where the broker has it, since only that reports a denied write."""

import contextlib
import json
import logging
import math
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from meshmpc.plant.equipment import sockets
from meshmpc.plant.equipment.causes import UNANSWERED
from meshmpc.plant.equipment.link import RETRY_SECONDS, Link
from meshmpc.plant.equipment.outbox import Message, Outbox
from meshmpc.plant.equipment.site import PORTS, WRITTEN, Binding, Credentials, Point, Site
from meshmpc.plant.equipment.values import parsed

KEEP_ALIVE, RESUBSCRIBE = 5, 5.0  # seconds
POLL_SECONDS = 0.05
CLOSING_SECONDS = 2.0  # for the last write to leave
MOST_IN_FLIGHT = 10_000  # where the broker allows more; subscriptions need packet ids too
NO_SUBSCRIBER = 0x10
REFUSED_LOGINS = {0x86, 0x87, 0x8A, 0x8C}  # bad password, not authorized, banned, bad method
NEW, OLD = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311


def client_id(prefix: str | None) -> str:
    """A broker ends the older of two connections with one id, and links overlap in a handover.

    So each link has its own. Every broker must take 23 letters and digits (MQTT-3.1.3-5).
    """
    return (prefix or "meshmpc") + secrets.token_hex(4)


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
        self.login_refused = False
        self.in_flight: dict[int, Message] = {}  # by packet id, the oldest first
        self._window = MOST_IN_FLIGHT
        self._answers: deque[tuple[int, Any]] = deque()  # one may come before its id is known
        self._asked: dict[int | None, str] = {}
        self._refused: list[str] = []
        self._expiry: Properties | None = None
        if version == NEW:
            self._expiry = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            self._expiry.MessageExpiryInterval = 1 + math.ceil(link.site.period)
        client = self.client = Client(
            CallbackAPIVersion.VERSION2,
            link.client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.max_inflight_messages = 0  # so paho queues nothing, and `send` keeps the window
        client.connect_timeout = 2
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message, client.on_disconnect = self._received, lambda *_: self.ended.set()
        client.on_publish = self._published

    def open(self, given: Credentials) -> None:
        address = urlsplit(self._link.site.url)
        if given.username:
            self.client.username_pw_set(given.username, given.password)
        if address.scheme == "mqtts":
            self.client.tls_set(given.ca, given.cert, given.key, keyfile_password="")
        self.client.connect(
            address.hostname or "", address.port or PORTS[address.scheme], KEEP_ALIVE
        )
        self.client.loop_start()

    def send(self, outbox: Outbox, now: float) -> None:
        """Take in the broker's answers, and send as much as its Receive Maximum allows."""
        while self._answers:
            number, reason = self._answers.popleft()
            if message := self.in_flight.pop(number, None):
                outbox.answered(message, _refusal(reason))
        while len(self.in_flight) < self._window and (message := outbox.take(now)):
            text = payload(message.signals)
            sent = self.client.publish(message.topic, text, self.qos, False, self._expiry)
            self.in_flight[sent.mid] = message

    def close(self, gently: bool) -> None:
        """Unless it is closed `gently`, the kernel drops what it has not yet delivered."""
        if gently and (plug := self.client.socket()):
            sockets.discard_on_close(plug, False)
        self.client.disconnect()
        self.client.loop_stop()

    def _connected(self, client: Client, _: Any, __: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self.cause = f"the broker refused the connection: {reason}"
            self.login_refused = reason.value in REFUSED_LOGINS
            return
        if isinstance(plug := client.socket(), socket.socket):
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sockets.give_up_after(plug, self._link.site.patience)
            sockets.discard_on_close(plug, True)
        self.qos = min(self.qos, getattr(properties, "MaximumQoS", 1))
        if self.qos:
            self._window = min(self._window, getattr(properties, "ReceiveMaximum", self._window))
        self._refused, self._asked_at = list(self._link.readings.by_address), -math.inf
        self._subscribe()
        self.accepted.set()
        self._link.wake.set()

    def _published(self, _: Client, __: Any, number: int, reason: Any, ___: Any) -> None:
        self._answers.append((number, reason))
        self._link.wake.set()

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


def _refusal(reason: Any) -> str | None:
    if reason.is_failure:
        return f"the broker denied the publish: {reason}"
    return "nothing subscribes to its topic" if reason.value == NO_SUBSCRIBER else None


class MqttLink(Link):
    """One connection to a broker after another. Only the link's own thread publishes."""

    def __init__(self, site: Site, listened: Sequence[Binding]) -> None:
        super().__init__(site, listened)
        self.client_id = client_id(site.client_id_prefix)
        self.wake = threading.Event()  # there is something for the link's thread to do
        self._outbox = Outbox(site.lifetime)
        self._closing = threading.Event()
        self._closed_at = math.inf
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def write(self, values: Mapping[Point, float]) -> None:
        if not self.fault:
            self._outbox.put(values, time.monotonic())
            self.wake.set()

    def refusal(self, point: Point) -> str | None:
        return self._outbox.refusal(point.address, time.monotonic())

    def close(self) -> None:
        self._closed_at = time.monotonic()
        self._closing.set()
        self.wake.set()
        self._thread.join(CLOSING_SECONDS + 1)

    def _keep(self) -> None:
        """An old broker refuses version 5 in words, or by hanging up."""
        version = NEW
        while not self._closing.is_set():
            connection = _Connection(self, version)
            try:
                connection.open(self._login())
                if self.site.url.startswith("mqtt:"):
                    self._warn_of_clear_password("use mqtts://")
                self._use(connection)
                balked = not connection.accepted.is_set() and any(
                    word in connection.cause for word in ("version", "closed")
                )
                version = OLD if balked and version == NEW else NEW
            except (OSError, ValueError) as error:
                connection.cause, version = f"the broker cannot be reached: {error}", NEW
            if connection.login_refused:
                pause = self._refused(connection.cause)
            else:
                pause = RETRY_SECONDS * (version == NEW)
                self._lost(connection.cause)
            for message in connection.in_flight.values():
                self._outbox.answered(message, UNANSWERED)
            self._outbox.abandon()
            with contextlib.suppress(OSError):
                connection.close(gently=self._closing.is_set() and not connection.in_flight)
            self._closing.wait(pause)

    def _use(self, connection: _Connection) -> None:
        """Until the connection ends, the broker stops answering, or the link is closed."""
        while not connection.accepted.wait(POLL_SECONDS):
            if self._closing.is_set() or connection.ended.is_set():
                return
        self._outbox.abandon()  # a write may have slipped in as the last connection ended
        self._opened()
        if not connection.qos:
            message = "%s is without MQTT 5 at QoS 1, so a denied write cannot be seen"
            logging.getLogger("meshmpc").warning(message, self.site.url)
        oldest, unanswered = None, 0.0  # the oldest packet in flight, and for how many seconds
        while (
            not connection.ended.is_set() and time.monotonic() < self._closed_at + CLOSING_SECONDS
        ):
            began = time.monotonic()
            self.wake.wait(POLL_SECONDS)
            self.wake.clear()
            is_closing = self._closing.is_set()  # read first, so that the last write is sent below
            # The last write is the safe input, so it does not expire while the link closes.
            connection.send(self._outbox, min(time.monotonic(), self._closed_at))
            if is_closing and not connection.in_flight:
                return
            # Time for which this process itself was held up is not the broker's fault.
            unanswered += min(time.monotonic() - began, 2 * POLL_SECONDS)
            if (first := next(iter(connection.in_flight), None)) != oldest or first is None:
                oldest, unanswered = first, 0.0
            if unanswered > self.site.patience:
                connection.cause = "the broker does not answer"
                return


def connect(site: Site) -> MqttLink:
    return MqttLink(site, [each for each in site.bindings if each.role not in WRITTEN])


def stand_in(site: Site, inputs: Mapping[Point, float]) -> MqttLink:
    """The equipment's end, for the simulator."""
    return MqttLink(site, site.of(*WRITTEN))
