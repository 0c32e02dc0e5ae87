"""Passing control from the members that run to those of a new epoch, between two steps.

A service begins this way, and so does each change of its network, and a driver's return. The new
members are prepared beside the old, in the same processes where those can stay. Each side then
hands over to its successor, whose first measurements make the new agents take over.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from meshmpc.actors.clocked import RAMP_SECONDS, Start
from meshmpc.actors.configuration import Configuration, Timing
from meshmpc.actors.fleet import Epoch, Fleet, HostLostError, Result, together
from meshmpc.plant.io import OperatorCommands
from meshmpc.plant.io.saving import joined


class Handover:
    """One such passing, from preparation to promotion."""

    def __init__(self, fleet: Fleet, epoch: Epoch, configuration: Configuration) -> None:
        self.epoch, self.configuration = epoch, configuration
        self._fleet, self._placement, self._failed = fleet, epoch.placement, set[int]()
        self._sides = {side: self._placement.home[side] for side in self._placement.members.sides}
        self._follows_on: dict[int, bool] = {}  # by side: from one in the same process

    async def prepare(
        self,
        seconds: float,
        estimates: Mapping[str, Any],
        accounts: Mapping[str, Any],
        decide: Callable[[], Awaitable[Result]],
    ) -> Result:
        """If this or `decide` raises, nothing has changed."""
        fleet, hosts = self._fleet, self._placement.groups
        roles = self.configuration.roles(self._placement.members, estimates, accounts)
        try:
            async with asyncio.timeout(seconds):
                await together(fleet.make(host, "prepare", self.epoch, roles) for host in hosts)
                for answer in await together(
                    fleet.call(host, "each_prepared", "opened", {side: ()})
                    for side, host in self._sides.items()
                ):
                    self._follows_on |= answer
            return await decide()
        except Exception:
            await asyncio.gather(*(self._try(host, 2, "discard") for host in hosts))
            raise

    async def hand_over(
        self,
        timing: Timing,
        step: int,
        orders: OperatorCommands,
        saved: dict[str, Any] | None,
        patience: float,
    ) -> None:
        """A side that ends must have stopped writing before any in a new process begins."""
        seconds, staying = (
            max(0, step - timing.position) * timing.period,
            self._placement.members.writes,
        )
        ending = self._fleet.processes.keys() - self._placement.groups.keys()
        retiring = asyncio.gather(
            *(
                self._try(host, seconds + patience, "retire", step, seconds, staying)
                for host in ending
            )
        )

        async def start(side: int, host: int) -> None:
            known = [saved]
            if not self._follows_on[side]:
                known += [each for snapshots in await retiring for each in snapshots or ()]
            own = orders.of_site(self.configuration.worlds[side])
            how = Start(
                timing.position, step, self.configuration.version, own, joined(known), {*staying}
            )
            await self._try(host, seconds + patience, "each_prepared", "start", {side: (how,)})

        await asyncio.gather(retiring, *map(start, self._sides, self._sides.values()))

    async def promote(self, patience: float) -> set[int]:
        """Returns the hosts that have not followed."""
        hosts = self._placement.groups
        await asyncio.gather(
            *(self._try(host, RAMP_SECONDS + patience, "promote") for host in hosts)
        )
        self._fleet.epoch = self.epoch
        return self._failed

    async def _try(self, host: int, seconds: float, method: str, *arguments: Any) -> Any:
        try:
            return await asyncio.wait_for(self._fleet.call(host, method, *arguments), seconds)
        except (TimeoutError, HostLostError) as error:
            logging.getLogger("meshmpc").warning("a host did not %s: %r", method, error)
            self._failed.add(host)
