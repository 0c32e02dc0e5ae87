"""OPC UA's addresses, which are node ids."""

import re
from urllib.parse import quote

from meshmpc.plant.equipment.rules import Rules, Signal
from meshmpc.plant.equipment.site import WRITTEN, Point, Role

NODE_ID = re.compile(
    r"(ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?"
    r"(?P<name>i=\d{1,10}|s=.+|g=[\da-fA-F]{8}(-[\da-fA-F]{4}){3}-[\da-fA-F]{12}"
    r"|b=(?=.)([A-Za-z\d+/]{4})*([A-Za-z\d+/]{2}==|[A-Za-z\d+/]{3}=)?)"
)


class OpcUaRules(Rules):
    """A point is one node, or for reading an element of its array."""

    name = "opcua"
    schemes = ("opc.tcp",)
    usual_port = 4840
    keys = ("credentials",)

    def checked(self, point: Point, role: Role) -> Point:
        if not _is_node_id(point.address):
            raise ValueError("is not a node id, such as nsu=urn:plant;s=Level")
        if role in WRITTEN and point.field:
            raise ValueError("is written, so it needs a node of its own, with no `field`")
        return point

    def default_address(self, signal: Signal) -> str:
        return f"ns=2;s={quote(signal.agent, safe='')}/{quote(signal.name, safe='')}"


def _is_node_id(address: str) -> bool:
    parts = NODE_ID.fullmatch(address)
    if not parts or int(parts["index"] or 0) >= 2**16:
        return False
    return not parts["name"].startswith("i=") or int(parts["name"][2:]) < 2**32
