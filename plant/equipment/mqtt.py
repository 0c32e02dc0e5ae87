"""MQTT, through paho. A payload is a number, or JSON with `value`, `quality` and `timestamp`."""

import contextlib
import json
import logging
import socket
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion

from meshmpc.plant.equipment.link import Readings, Site

MAX_PAYLOAD = 4096
GOOD = (True, "good", 192)  # 192 is OPC's word for it, which gateways pass on
log = logging.getLogger("meshmpc")


def decode(payload: bytes) -> tuple[object, float | None]:
    """The value, or None if it is malformed or of bad quality; and its time, if it has one."""
    try:
        text = payload[: MAX_PAYLOAD + 1].decode("utf-8-sig").strip("\0 \r\n\t")
        if len(payload) > MAX_PAYLOAD or not text.startswith("{"):
            return (float(text) if len(payload) <= MAX_PAYLOAD else None), None
        message = json.loads(text)
        quality, value, stamp = (
            message.get("quality", True),
            message["value"],
            message.get("timestamp"),
        )
        if (quality.lower() if isinstance(quality, str) else quality) not in GOOD:
            return None, None
        if isinstance(stamp, str):
            moment = datetime.fromisoformat(stamp)
            stamp = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if stamp is not None and stamp > 1e11:
            stamp /= 1000  # milliseconds
        return float(value), stamp
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        return None, None


class MqttLink:
    def __init__(self, site: Site, topics: Sequence[str] | None = None) -> None:
        """It listens to `topics`: by default, the site's measurements."""
        self.readings, self._topics = Readings(site), list(topics or site.measured)
        self._last: MQTTMessageInfo | None = None
        address, given = urlsplit(site.url), site.credentials
        client = self._client = Client(CallbackAPIVersion.VERSION2)
        if given.username:
            client.username_pw_set(given.username, given.password)
        if secure := address.scheme == "mqtts":
            client.tls_set(given.ca, given.cert, given.key)
        client.on_connect, client.on_message = self._connected, self._received
        client.on_disconnect = lambda *_: log.info("disconnected from the broker")
        client.on_connect_fail = lambda *_: log.warning(
            "%s cannot be reached, or is not trusted", site.url
        )
        client.reconnect_delay_set(1, 2)
        client.connect_async(address.hostname or "", address.port or (8883 if secure else 1883), 5)
        client.loop_start()

    def write(self, values: dict[str, float]) -> None:
        if self._client.is_connected():
            for topic, value in values.items():
                self._last = self._client.publish(topic, repr(value))

    def close(self) -> None:
        with contextlib.suppress(RuntimeError, ValueError):
            if self._last:
                self._last.wait_for_publish(1)
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            return log.warning("the broker refused the connection: %s", reason)
        log.info("connected to the broker")
        if isinstance(plug := client.socket(), socket.socket):
            plug.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(topic, 0) for topic in dict.fromkeys(self._topics)])

    def _received(self, _: Client, __: Any, message: MQTTMessage) -> None:
        if not message.retain:  # the broker kept that one, for who knows how long
            self.readings.put(message.topic, *decode(bytes(message.payload)))


def stand_in(site: Site) -> MqttLink:
    """The equipment's end, for the simulator."""
    return MqttLink(site, site.inputs)


def connect(site: Site) -> MqttLink:
    return MqttLink(site)
