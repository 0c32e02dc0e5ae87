"""The plant in training mode: it waits for every agent's input before it moves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.simulator import Simulator, truth_of
from meshmpc.plant.stage_cost import StageCost
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import FrameEncoder, Measurements


class Stepper:
    def __init__(self, links: Links, world: World, make_plant: Callable[[], Plant]) -> None:
        self.links, self.world, self.plant = links, world, make_plant()
        self.applied, self._stage_cost = world.input_limits.initial, StageCost(world)
        self._everyone = range(len(world.parts))
        told = world.readings, world.inputs, world.told_inputs, world.told_columns
        self._encoder = FrameEncoder(*told, world.horizon, self._everyone)
        self._charged = self._stage_cost.nothing
        self._in_control = np.zeros(len(world.parts), int), np.zeros(len(self.applied), bool)
        self._overruled = np.zeros(len(world.parts), bool)

    async def run(self, steps: int, new_episode: int | None) -> tuple[list[Array], dict[str, Any]]:
        """Returns the plant's fields of a `Stretch`, by step, and a snapshot."""
        if new_episode is not None:
            self.plant.reset(new_episode)
            self.applied = self.world.input_limits.initial
        rows = []
        for _ in range(steps):
            readings, scheduled = self._announce()
            truth, previous = truth_of(self.plant, readings, self.world), self.applied
            wanted = np.frombuffer(b"".join(filter(None, await self.links.gather(self._everyone))))
            self.applied = self.world.allowed(wanted, previous, self.plant.step)
            self.plant.apply(self.applied)
            self._charged = self._stage_cost.charge(truth, self.applied, previous, scheduled[0])
            overrides = self.world.overrides(wanted, self.applied, previous)
            rows.append((truth, readings, self.applied, *self._charged, overrides))
        self._announce()
        await self.links.gather([])
        return [*map(np.array, zip(*rows, strict=True))], await self.snapshot()

    async def snapshot(self) -> dict[str, Any]:
        inner = self.plant.snapshot() if isinstance(self.plant, Simulator) else None
        return {"applied": self.applied, "simulator": inner}

    async def restore(self, saved: dict[str, Any]) -> None:
        self.applied = np.array(saved["applied"])
        if saved["simulator"] and isinstance(self.plant, Simulator):
            self.plant.restore(saved["simulator"])

    async def close(self) -> None:
        self.plant.close()

    def _announce(self) -> tuple[Array, Array]:
        readings, disturbances = self.world.validated(*self.plant.measure())
        scheduled = self.world.scheduled(disturbances, self.plant.step)
        news = Measurements(
            *self._charged, self._overruled, *self._in_control, self.applied, readings, scheduled
        )
        self.links.post_all(self._encoder.encode(0, news))
        return readings, scheduled
