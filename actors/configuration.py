"""What a service's members are made from, and the time that they keep."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from meshmpc.actors.border_post import BorderPost, Carrier, edges_of
from meshmpc.actors.clocked import Clocked
from meshmpc.actors.fleet import Roles
from meshmpc.actors.placement import Members
from meshmpc.actors.rationing import Ration, Rationing
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.border.allowances import Spans
from meshmpc.protocols.border.terms import Treaty
from meshmpc.protocols.deployment import DeployedAgent
from meshmpc.protocols.frames import BORDER
from meshmpc.protocols.links import Links, Relay
from meshmpc.protocols.spec import AgentSpec

NOTICE_SECONDS = 0.3  # that every side needs, to hand over at the same step


@dataclass(frozen=True)
class Frontier:
    """What an owner's service has besides."""

    treaty: Treaty
    rations: Sequence[Ration]
    carrier: Carrier
    offset: int | None = None  # as in `Rationing`

    def side(
        self, make: Callable[..., Clocked], links: Links, border: Relay, **others: Any
    ) -> Clocked:
        spans = Spans.of(self.treaty.period, self.treaty.watchdog)
        return make(links, rationing=Rationing(border, self.rations, spans, self.offset), **others)


@dataclass(frozen=True)
class Configuration:
    """One version of a service. Each member is given only its own part of it."""

    version: int
    period: float
    specs: Sequence[AgentSpec]
    worlds: Mapping[int, World]  # by side
    plants: Mapping[int, Callable[[], Plant]]  # by side
    frontier: Frontier | None = None

    def roles(
        self, members: Members, estimates: Mapping[str, Any], accounts: Mapping[str, Any]
    ) -> Roles:
        """An agent without an estimate of its own goes on from its meters' last `accounts`."""

        def estimate(index: int) -> Any:
            titles = accounts.keys() & {*self.specs[index].problem.meters.titles}
            own = {title: accounts[title] for title in filter(None, titles)}
            return estimates.get(members.agents[index]) or ({"accounts": own} if own else None)

        agent = partial(DeployedAgent, version=self.version, period=self.period)
        side = partial(Clocked, period=self.period)
        roles: dict[int, Callable[..., Any]] = {
            index: partial(agent, spec=spec, estimate=estimate(index))
            for index, spec in enumerate(self.specs)
        }
        for member, own in members.sides.items():
            roles[member] = partial(
                side, world=self.worlds[member], make_plant=self.plants[member], agents=own.agents
            )
        if (frontier := self.frontier) and members.border_side is not None:
            roles[members.border_side] = partial(frontier.side, roles[members.border_side])
            edges, treaty = edges_of(members.places), frontier.treaty
            roles[BORDER] = partial(
                BorderPost, treaty=treaty, edges=edges, carrier=frontier.carrier
            )
        return roles


class Timing:
    """The plant's time in steps, as the driver knows it."""

    def __init__(self, period: float) -> None:
        self.period, self._origin, self._clock = period, 0.0, asyncio.get_running_loop().time

    @property
    def position(self) -> float:
        return (self._clock() - self._origin) / self.period

    def set(self, position: float, at: float | None = None) -> None:
        self._origin = (self._clock() if at is None else at) - position * self.period

    def time_of(self, step: int) -> float:
        """When a step is due, in seconds since 1970."""
        return time.time() + (step - self.position) * self.period

    def step_for_a_change(self) -> int:
        return int(self.position + NOTICE_SECONDS / self.period) + 1
