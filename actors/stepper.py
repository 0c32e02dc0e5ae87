"""The plant in training mode: it waits for every agent's input before it moves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.simulator import Simulator, truth_of
from meshmpc.plant.tariff import Tariff
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import Bulletin


class PlantSide:
    """The plant's end of the links, and what it tells each agent."""

    def __init__(self, links: Links, world: World, make_plant: Callable[[], Plant]) -> None:
        self.links, self.plant = links, make_plant()
        self.applied = world.input_limits.initial
        self.costs: Array = np.zeros(len(world.parts))
        self.violated: Mask = np.zeros(len(world.parts), dtype=bool)
        self.adopt(world)

    def adopt(self, world: World) -> None:
        self.world, self._tariff = world, Tariff(world)
        told = world.readings, world.told_inputs, world.told_columns
        self._bulletin = Bulletin(*told, world.horizon)

    def measure(self) -> None:
        self.readings, disturbances = self.plant.measure()
        self.truth = truth_of(self.plant, self.readings, self.world)
        self.scheduled = self.world.scheduled(disturbances, self.plant.step)

    def announce(self, version: int = 0) -> None:
        self.measure()
        news = self.costs, self.violated, self.applied, self.readings, self.scheduled
        self.links.post_all(self._bulletin.encode(version, *news))

    def apply(self, inputs: Array) -> None:
        previous = self.applied
        self.applied = self.world.allowed(inputs, previous, self.plant.step)
        self.plant.apply(self.applied)
        self.charge(previous)

    def charge(self, previous: Array) -> None:
        signals = self.truth, self.applied, previous, self.scheduled[0]
        self.costs, self.violated = self._tariff.charge(*signals)

    async def snapshot(self) -> dict[str, Any]:
        inner = self.plant.snapshot() if isinstance(self.plant, Simulator) else None
        return {"applied": self.applied, "simulator": inner}

    async def restore(self, saved: dict[str, Any]) -> None:
        self.applied = np.array(saved["applied"])
        if saved["simulator"] and isinstance(self.plant, Simulator):
            self.plant.restore(saved["simulator"])

    async def close(self) -> None:
        self.plant.close()


class Stepper(PlantSide):
    async def run(self, steps: int, new_episode: int | None) -> tuple[list[Array], dict[str, Any]]:
        """Returns the truth, readings, inputs, costs and violations, by step; and a snapshot."""
        if new_episode is not None:
            self.plant.reset(new_episode)
            self.applied = self.world.input_limits.initial
        rows, everyone = [], range(len(self.world.parts))
        for _ in range(steps):
            self.announce()
            inputs = await self.links.gather(everyone)
            self.apply(np.frombuffer(b"".join(filter(None, inputs))))
            rows.append((self.truth, self.readings, self.applied, self.costs, self.violated))
        self.announce()
        await self.links.gather([])
        return [*map(np.array, zip(*rows, strict=True))], await self.snapshot()
