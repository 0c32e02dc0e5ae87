"""On which of the cluster's nodes a host is to run, and whether a node can be reached."""

import asyncio
import logging
from typing import Any, Literal

import ray

from meshmpc.actors.fleet import HostLostError
from meshmpc.actors.placement import Placement
from meshmpc.protocols.frames import BORDER

HEAD = "node:__internal_head__"  # a resource that Ray gives its head
PROBE_SECONDS = 1.0
Node = dict[str, Any]


class Nodes:
    """The cluster's nodes as the head last listed them, and which of them have failed us."""

    def __init__(self) -> None:
        self._here: str = ray.get_runtime_context().get_node_id()
        self._known: dict[str, Node] = {}
        self._suspects: dict[str, float] = {}  # by node: when an actor last failed to start there
        self._asking: asyncio.Future[list[Node]] | None = None

    async def refresh(self, seconds: float) -> None:
        """Raises `HostLostError` while the head is away."""
        if not self._asking or self._asking.done():
            self._asking = asyncio.ensure_future(asyncio.to_thread(ray.nodes))
        asking = self._asking
        if not (await asyncio.wait([asking], timeout=seconds))[0] or asking.exception():
            raise HostLostError("Ray's head does not answer")
        self._known = {node["NodeID"]: node for node in asking.result()}

    def suspect(self, node: str) -> None:
        self._suspects[node] = asyncio.get_running_loop().time()

    def choose(self, placement: Placement, host: int, others: dict[int, str]) -> str:
        """Agents go round the nodes, unless pinned. `others` has the nodes of hosts so far."""
        members, member = placement.members, placement.groups[host][0]
        side, alive = members.sides.get(member), [n for n in self._known.values() if n["Alive"]]
        alive.sort(key=lambda node: (node["NodeID"] != self._here, node["NodeID"]))
        nodes = [node["NodeID"] for node in _fit_for_actors(alive)]
        if (pin := members.pin(member)) is not None:
            nodes = [
                n["NodeID"] for n in alive if pin in (*n["Resources"], n["NodeManagerAddress"])
            ]
        elif member == BORDER:  # its address and its key are the driver's machine's
            nodes = [self._here]
        elif side and side.with_driver:
            nodes = [self._here]
            if side.writes and len(alive) > 1:
                message = "the link to %s needs the driver's node, so control ends with that node"
                logging.getLogger("meshmpc").warning(message, side.name)
        elif side and side.with_agents:
            nodes.sort(key=lambda node: node != others.get(placement.home[side.agents[0]]))
        elif not side:
            turn = (
                list(placement.groups).index(host)
                * len(nodes)
                // (len(placement.groups) - len(members.sides))
            )
            nodes = nodes[turn:] + nodes[:turn]
        if not nodes:
            raise HostLostError(f"no live Ray node has the resource or the address {pin!r}")
        return str(min(nodes, key=lambda node: self._suspects.get(node, 0)))

    async def answers(self, node: str, tries: int = 1) -> bool:
        """A node that does not becomes the last choice for an actor."""
        for _ in range(tries):
            if await self.probe(node) == "up":
                return True
        self.suspect(node)
        return False

    async def probe(self, node: str) -> Literal["up", "gone", "cut off"]:
        """A node that has ended refuses a connection long before Ray gives it up."""
        found = self._known.get(node)
        if not found or not found["Alive"]:
            return "gone"
        address = found["NodeManagerAddress"], found["NodeManagerPort"]
        try:
            (await asyncio.wait_for(asyncio.open_connection(*address), PROBE_SECONDS))[1].close()
        except OSError as error:
            return "gone" if isinstance(error, ConnectionRefusedError) else "cut off"
        return "up"


def _fit_for_actors(nodes: list[Node]) -> list[Node]:
    """Not one that was started without CPUs, nor the head if two others are there."""
    nodes = [node for node in nodes if node["Resources"].get("CPU")] or nodes
    workers = [node for node in nodes if HEAD not in node["Resources"]]
    return workers if len(workers) > 1 else nodes
