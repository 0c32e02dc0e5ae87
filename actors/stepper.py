"""The plant in training mode: it waits for every agent's input before it moves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.limiter import Limiter
from meshmpc.plant.simulator import Simulator, truth_of
from meshmpc.plant.stage_cost import StageCost
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links
from meshmpc.protocols.messages import FrameEncoder, Measurements


class Stepper:
    """The plant's loop under `train` and `evaluate`."""

    def __init__(self, links: Links, world: World, make_plant: Callable[[], Plant]) -> None:
        self.links, self.world, self.plant = links, world, make_plant()
        self.applied, self._stage_cost = world.input_limits.initial, StageCost(world)
        self._limiter = Limiter(world)
        self._everyone = range(len(world.parts))
        told = world.readings, world.inputs, world.told_inputs, world.disturbances
        self._encoder = FrameEncoder(*told, world.horizon, self._everyone)
        self._charged = self._stage_cost.nothing
        self._in_control = np.zeros(len(world.parts), int), np.zeros(len(self.applied), bool)
        self._overruled = np.zeros(len(world.parts), bool)

    async def run(self, steps: int, new_episode: int | None) -> tuple[list[Array], dict[str, Any]]:
        """Returns the plant's fields of a `Stretch`, by step, and a snapshot."""
        if new_episode is not None:
            self.plant.reset(new_episode)
            self._stage_cost.reset()
            self.applied = self.world.input_limits.initial
        rows = []
        for _ in range(steps):
            readings, scheduled = self._announce()
            truth, previous = truth_of(self.plant, readings, self.world), self.applied
            wanted = np.frombuffer(b"".join(filter(None, await self.links.gather(self._everyone))))
            self.applied = self._limiter.allowed(wanted, readings, previous, scheduled)
            self.plant.apply(self.applied)
            self._charged = self._stage_cost.charge(truth, self.applied, previous, scheduled)
            overrides = self._limiter.overrides(wanted, self.applied, previous)
            metered = self._stage_cost.metered
            rows.append((truth, readings, self.applied, *self._charged, overrides, metered))
        self._announce()
        await self.links.gather([])
        return [*map(np.array, zip(*rows, strict=True))], await self.snapshot()

    async def snapshot(self) -> dict[str, Any]:
        inner = self.plant.snapshot() if isinstance(self.plant, Simulator) else None
        return {"applied": self.applied, "simulator": inner, "memory": self._stage_cost.snapshot()}

    async def restore(self, saved: dict[str, Any]) -> None:
        self.applied = np.array(saved["applied"])
        self._stage_cost.restore(saved.get("memory", {}))
        if saved["simulator"] and isinstance(self.plant, Simulator):
            self.plant.restore(saved["simulator"])

    async def close(self) -> None:
        self.plant.close()

    def _announce(self) -> tuple[Array, Array]:
        """Returns the readings, and this step's row of `World.scheduled`."""
        readings, disturbances = self.world.validated(*self.plant.measure())
        measured = Measurements(
            *self._charged, self._overruled, *self._in_control, self.applied, readings, disturbances
        )
        self.links.post_all(self._encoder.encode(0, self.plant.step, measured))
        return readings, self.world.scheduled(disturbances[:1], self.plant.step)[0]
