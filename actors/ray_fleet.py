"""Agents and the plant as Ray actors, joined by the graph of their neighbours' handles."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from meshmpc.actors.actor import spawn
from meshmpc.actors.fleet import Fleet, HostLostError, Result, together
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.topology import Place

STALL_SECONDS = 60.0  # without one round anywhere
ANSWER_SECONDS = 3.0
START_SECONDS = 120.0


class RayFleet(Fleet):
    def __init__(
        self,
        places: Sequence[Place],
        groups: Sequence[Sequence[int]],
        pins: Mapping[int, str],
        *,
        direct: bool,
    ) -> None:
        """`pins` gives, for some agents, the custom resource or the address of their node."""
        super().__init__(places, groups)
        self._direct, self._pins = direct, pins
        self.actors: dict[int, Any] = {}
        self._incarnations = [-1] * len(self.groups)
        self._suspects: dict[str, float] = {}  # by node: when an actor last failed to start there
        home = {member: host for host, group in enumerate(self.groups) for member in group}
        # For each host: the other hosts that it talks to, and with whom in each.
        self._contacts: list[dict[int, set[int]]] = [{} for _ in self.groups]
        for member, peers in self.peers.items():
            for peer in {*peers, PLANT}:
                if home[peer] != home[member]:
                    self._contacts[home[member]].setdefault(home[peer], set()).add(peer)

    async def start(self) -> None:
        hosts = range(len(self.groups))
        starting = asyncio.Semaphore(8)  # Ray gives up on a worker that takes a minute to start

        async def spawn_in_turn(host: int) -> None:
            async with starting:
                await self._spawn(host, START_SECONDS)

        await together(map(spawn_in_turn, hosts))
        await together(self._introduce(host, list(self._contacts[host])) for host in hosts)
        await together(
            self._remote(host, "connect", [other for other in self._contacts[host] if other > host])
            for host in hosts
        )

    async def close(self) -> None:
        stops = [self.call(host, "stop") for host in self.actors]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*stops, return_exceptions=True), ANSWER_SECONDS)
        for actor in self.actors.values():
            await _kill(actor)

    async def call(self, host: int, method: str, *arguments: Any) -> Any:
        result, lines = await self._remote(host, "call", method, *arguments)
        for level, message in lines:
            logging.getLogger("meshmpc").log(level, "%s", message)
        return result

    async def replace(self, host: int) -> None:
        await _kill(self.actors[host])
        await self._spawn(host, START_SECONDS / 8)
        others = list(self._contacts[host])
        await self._introduce(host, others)
        # A neighbour that is down as well is introduced when it is replaced in its turn.
        news = [asyncio.ensure_future(self._introduce(other, [host])) for other in others]
        await asyncio.wait(news, timeout=1)
        for task in news:
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        await self._remote(host, "connect", others)

    async def repair(self) -> None:
        answers = await self._traffic()
        for host, answer in enumerate(answers):
            if isinstance(answer, BaseException):
                await self.replace(host)

    async def watched(self, work: Awaitable[Result]) -> Result:
        task, clock = asyncio.ensure_future(work), asyncio.get_running_loop().time
        seen, moved = None, clock()
        try:
            while not (await asyncio.wait([task], timeout=STALL_SECONDS / 12))[0]:
                answers = [a for a in await self._traffic() if not isinstance(a, BaseException)]
                if answers != seen:
                    seen, moved = answers, clock()
                elif clock() - moved > STALL_SECONDS:
                    raise HostLostError(f"no agent has made progress for {STALL_SECONDS:.0f} s")
            return task.result()
        finally:
            task.cancel()

    async def _traffic(self) -> list[Any]:
        calls = [
            asyncio.wait_for(self.call(host, "traffic"), ANSWER_SECONDS)
            for host in sorted(self.actors)
        ]
        return await asyncio.gather(*calls, return_exceptions=True)

    async def _spawn(self, host: int, patience: float) -> None:
        node = await asyncio.to_thread(self._choose_node, host)
        placement = NodeAffinitySchedulingStrategy(node, soft=False)
        self._incarnations[host] += 1
        identity = host, self._incarnations[host]
        self.actors[host] = spawn(scheduling_strategy=placement).remote(identity, self._direct)
        try:
            async with asyncio.timeout(patience):
                self.processes[host] = await self._remote(host, "start")
        except (TimeoutError, HostLostError) as error:
            self._suspects[node] = asyncio.get_running_loop().time()
            raise HostLostError(f"an actor did not start: {error or 'it took too long'}") from error

    def _choose_node(self, host: int) -> str:
        """The plant stays with the driver. Other hosts go round the nodes, unless pinned."""
        here: str = ray.get_runtime_context().get_node_id()
        if self.groups[host] == [PLANT]:
            return here
        nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        nodes.sort(key=lambda node: (node["NodeID"] != here, node["NodeID"]))
        pin = self._pins.get(self.groups[host][0])
        if pin is None:
            turn = host * len(nodes) // (len(self.groups) - 1)
            nodes = nodes[turn:] + nodes[:turn]
        else:
            nodes = [n for n in nodes if pin in n["Resources"] or pin == n["NodeManagerAddress"]]
        if not nodes:
            raise HostLostError(f"no live Ray node has the resource or the address {pin!r}")
        return min((str(node["NodeID"]) for node in nodes), key=lambda n: self._suspects.get(n, 0))

    async def _introduce(self, host: int, others: list[int]) -> None:
        contacts = self._contacts[host]
        handles = {
            (other, self._incarnations[other]): (self.actors[other], frozenset(contacts[other]))
            for other in others
        }
        await self._remote(host, "meet", handles)

    async def _remote(self, host: int, method: str, *arguments: Any) -> Any:
        try:
            return await getattr(self.actors[host], method).remote(*arguments)
        except RayTaskError as error:
            raise error.cause from error
        except RayError as error:
            reason = "died" if isinstance(error, RayActorError) else "was lost"
            raise HostLostError(f"an actor {reason} ({type(error).__name__})") from error


async def _kill(actor: Any) -> None:
    """Ray can wait long for a node that is cut off, so this waits only a moment for Ray."""
    killing = asyncio.ensure_future(asyncio.to_thread(ray.kill, actor))
    killing.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([killing], timeout=0.5)
