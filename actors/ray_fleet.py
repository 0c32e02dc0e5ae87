"""Agents and the plant as Ray actors, joined by the graph of their neighbours' handles."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Collection
from typing import Any

from ray.exceptions import RayActorError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from meshmpc.actors import registry
from meshmpc.actors.actor import release, spawn
from meshmpc.actors.cluster import START_SECONDS
from meshmpc.actors.fleet import Epoch, Fleet, HostLostError, Result, SupersededError, together
from meshmpc.actors.nodes import Nodes
from meshmpc.actors.placement import Members, Placement
from meshmpc.actors.registry import ANSWER_SECONDS, each_within
from meshmpc.protocols.frames import BORDER

STALL_SECONDS = 60.0  # without one round anywhere
SAMPLE = 3  # actors that are asked where any would do, as one or two may be down
log = logging.getLogger("meshmpc")


class RayFleet(Fleet):
    def __init__(
        self, members: Members, *, direct: bool, service: str | None = None, detached: bool = False
    ) -> None:
        """The actors of a `service` have names, by which other drivers find them."""
        super().__init__(members)
        self._direct, self._service, self.is_detached = direct, service, detached
        self.actors: dict[int, Any] = {}
        self._driver, self._nodes = secrets.token_hex(8), Nodes()
        self._node_of: dict[int, str] = {}
        self._incarnations: dict[int, int] = {}
        self._attending: asyncio.Task[None] | None = None
        self._starting = asyncio.Semaphore(8)  # Ray gives up on a worker that takes a minute

    async def start(self) -> None:
        try:
            await self._nodes.refresh(START_SECONDS)
            if self._service:
                self._attending = asyncio.create_task(self._attend())
                await self._attach(self._service)
            await self._provide(self.epoch.placement)
        except asyncio.CancelledError:
            self.leaves_running = False
            raise

    async def close(self) -> None:
        if self._attending:
            self._attending.cancel()
        if not self.leaves_running:
            with contextlib.suppress(SupersededError):  # then they are another's to end
                await registry.halt(list(self.actors.values()), self._driver)

    async def call(self, host: int, method: str, *arguments: Any) -> Any:
        result, lines = await self._remote(host, "call", self._driver, method, *arguments)
        for level, message in lines:
            log.log(level, "%s", message)
        return result

    async def replace(self, host: int) -> None:
        await self._nodes.refresh(ANSWER_SECONDS)  # without the head, none can take its place
        rest = [actor for other, actor in self.actors.items() if other != host]
        await registry.answering(rest[-SAMPLE:], self._driver)
        await registry.kill(self.actors[host])
        placement = self.epoch.placement
        await self._spawn(placement, host)
        others = list(placement.contacts(host))
        await self._introduce(host, others)

        async def tell(other: int) -> None:
            await self._introduce(other, [host])
            await self._remote(other, "connect")

        # A neighbour that is down as well is introduced when it is replaced in its turn.
        news = [asyncio.ensure_future(tell(other)) for other in others]
        for task in news:
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        if news:
            await asyncio.wait(news, timeout=1)
        await self._remote(host, "connect")

    async def extend(self, members: Members) -> Epoch:
        await self._nodes.refresh(ANSWER_SECONDS)
        placement = Placement.of(members, self.epoch.placement.homes, max(self._incarnations) + 1)
        await self._provide(placement)
        return self.next_epoch(placement)

    async def trim(self) -> None:
        unused, placement = self.actors.keys() - self.groups.keys(), self.epoch.placement
        for host in unused:
            self.processes.pop(host, None)
        await registry.end([self.actors.pop(host) for host in unused], self._driver)
        calls = [
            self._remote(
                host,
                "keep_only",
                self._driver,
                [*placement.contacts(host)],
                self._writes(placement, host),
            )
            for host in self.groups
        ]
        await each_within(calls, ANSWER_SECONDS)

    async def is_cut_off(self, host: int) -> bool:
        """A site goes on by itself. Agents that are free to move are better started elsewhere."""
        member = self.groups[host][0]
        stays = member in (BORDER, *self.members.sides) or self.members.pin(member) is not None
        try:
            await self._nodes.refresh(1)
        except HostLostError:  # it may be this driver that is cut off
            stays = True
        return stays and await self._nodes.probe(self._node_of[host]) == "cut off"

    async def repair(self) -> None:
        for host, answer in zip(list(self.groups), await self._traffic(), strict=True):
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
        return await each_within(
            [self.call(host, "traffic") for host in self.groups], ANSWER_SECONDS
        )

    async def _attend(self) -> None:
        """Show other drivers that this one lives."""
        while True:
            await each_within(
                [self.call(host, "traffic") for host in list(self.processes)[-SAMPLE:]], 1
            )
            await asyncio.sleep(registry.LEASE_SECONDS / 5)

    async def _attach(self, service: str) -> None:
        """Actors that can go on keep their members. The others wait until they are relieved."""
        await registry.check_free(service, self.members.writes)
        found, homes = await registry.take_over(service, self._driver), dict[str, int]()
        self.leaves_running = bool(found)
        for each in found:
            (host, incarnation), about = each.identity, each.about
            if not about and await self._nodes.probe(await registry.node_of(each)) == "cut off":
                raise HostLostError(
                    "one of the service's nodes is out of reach, and may be in control"
                )
            if host in self.actors:  # it was replaced, and its end went unheard
                await registry.kill(self.actors[host])
            self.actors[host], self._incarnations[host] = each.handle, incarnation
            if not about:
                await registry.kill(self.actors.pop(host))
                continue
            self.processes[host], self._node_of[host] = about["process"], about["node"]
            self._epochs = max(self._epochs, about["epoch"])
            if about["position"] is not None:
                self.found = self.found or (about["position"], each.at)
            if (about["release"], about["direct"]) == (release(), self._direct):
                homes |= dict.fromkeys(about["members"], host)
        first_free = max(self._incarnations, default=-1) + 1
        self.epoch = Epoch(0, Placement.of(self.members, homes, first_free))
        if found:
            kept = len(self.groups.keys() & self.actors.keys())
            log.info("attached", extra={"kept": kept, "started": len(self.groups) - kept})

    async def _provide(self, placement: Placement) -> None:
        """Start the hosts that are missing, and join each to those that it talks to."""
        hosts = list(placement.groups)
        await together(self._spawn(placement, host) for host in hosts if host not in self.actors)
        if self._service:  # two that start at once see each other here, before either writes
            await registry.check_free(self._service, placement.members.writes)
        async with asyncio.timeout(START_SECONDS / 4):
            await together(self._introduce(host, placement.contacts(host)) for host in hosts)
            await together(self._remote(host, "connect") for host in hosts)

    async def _spawn(self, placement: Placement, host: int) -> None:
        """A start may be slow, but nobody waits for one on a node that is out of reach."""
        async with self._starting:
            node = self._node_of[host] = self._nodes.choose(placement, host, self._node_of)
            if host in self.actors and not await self._nodes.answers(node):  # it is a restart
                node = self._node_of[host] = self._nodes.choose(placement, host, self._node_of)
            starting = asyncio.ensure_future(self._start_actor(placement, host, node))
            try:
                while not (await asyncio.wait([starting], timeout=ANSWER_SECONDS))[0]:
                    if not (await self._nodes.answers(node, tries=3) or starting.done()):
                        raise HostLostError("an actor did not start: its node does not answer")
                starting.result()
            finally:
                starting.cancel()

    async def _start_actor(self, placement: Placement, host: int, node: str) -> None:
        incarnation = self._incarnations[host] = self._incarnations.get(host, -1) + 1
        options: dict[str, Any] = {
            "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)
        }
        if self._service:
            options["name"] = registry.actor_name(self._service, host, incarnation)
            options |= {
                "namespace": registry.NAMESPACE,
                "lifetime": "detached" if self.is_detached else None,
            }
        try:
            async with asyncio.timeout(START_SECONDS):
                make = spawn(**options).remote
                self.actors[host] = await asyncio.to_thread(make, (host, incarnation), self._direct)
                about = await self._remote(
                    host, "start", self._driver, self._writes(placement, host)
                )
        except (TimeoutError, HostLostError) as error:
            self._nodes.suspect(node)
            cause = str(error) or f"it took more than {START_SECONDS:.0f} s"
            raise HostLostError(f"an actor did not start: {cause}") from error
        self.processes[host] = about["process"]
        if about["release"] != release():
            raise HostLostError(f"the node {about['process'][1]} has another release of meshmpc")

    @staticmethod
    def _writes(placement: Placement, host: int) -> list[str]:
        side = placement.members.sides.get(placement.groups[host][0])
        return list(side.writes) if side else []

    async def _introduce(self, host: int, others: Collection[int]) -> None:
        handles = {(other, self._incarnations[other]): self.actors[other] for other in others}
        await self._remote(host, "meet", handles)

    async def _remote(self, host: int, method: str, *arguments: Any) -> Any:
        try:
            return await getattr(self.actors[host], method).remote(*arguments)
        except RayTaskError as error:
            raise error.cause from error
        except RayError as error:
            if isinstance(error, RayActorError) and error.actor_init_failed:
                raise HostLostError(str(error).strip().splitlines()[-1]) from error
            reason = "died" if isinstance(error, RayActorError) else "was lost"
            raise HostLostError(f"an actor {reason} ({type(error).__name__})") from error
