"""MQTT's addresses, which are topics."""

import re
from urllib.parse import quote

from meshmpc.plant.equipment.rules import Rules, Signal
from meshmpc.plant.equipment.site import Point, Role

_TOPIC = re.compile(r"[^+#\0]{1,1000}")


class MqttRules(Rules):
    """A point is one topic, or a field of its messages."""

    name = "mqtt"
    schemes = ("mqtt", "mqtts")
    keys = ("credentials", "client_id_prefix")

    def checked(self, point: Point, role: Role) -> Point:
        if not _TOPIC.fullmatch(point.address):
            raise ValueError("is not a topic without + or #")
        return point

    def default_address(self, signal: Signal) -> str:
        """Percent-encoded, so that a name cannot add a level or a wildcard."""
        names = "meshmpc", signal.scenario, signal.agent, signal.name
        return "/".join(quote(name, safe="") for name in names)
