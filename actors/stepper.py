"""The plant in training mode: it waits for every agent's input before it moves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshmpc.actors.announcing import Announcer
from meshmpc.mpc.arrays import Array
from meshmpc.plant.io import PlantLoop, View
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant, World
from meshmpc.protocols.links import Links


class Stepper:
    """Takes the plant loop's steps under `train` and `evaluate`."""

    def __init__(self, links: Links, world: World, make_plant: Callable[[], Plant]) -> None:
        self.links, self.plant = links, make_plant()
        self._loop, self._announcer = PlantLoop(self.plant, world), Announcer(world)
        self._everyone = range(len(world.parts))

    async def run(self, steps: int, new_episode: int | None) -> tuple[list[Array], dict[str, Any]]:
        """Returns the plant's fields of a `Stretch`, by step, and a snapshot."""
        if new_episode is not None:
            self.plant.reset(new_episode)
            self._loop.restart()
        rows = []
        for _ in range(steps):
            view, answers = self._announce(), await self.links.gather(self._everyone)
            done = self._loop.act(np.frombuffer(b"".join(filter(None, answers))))
            charged = done.costs, done.violated, done.overrides, done.metered
            rows.append((view.truth, view.readings, done.inputs, *charged))
        self._announce()
        await self.links.gather([])
        return [*map(np.array, zip(*rows, strict=True))], await self.snapshot()

    async def snapshot(self) -> dict[str, Any]:
        return {
            "applied": self._loop.actuators.applied,
            "simulator": self.plant.snapshot() if isinstance(self.plant, Simulator) else None,
            "memory": self._loop.stage_cost.snapshot(),
        } | ({"free_at": gear.free_at} if (gear := self._loop.switchgear).timed else {})

    async def restore(self, saved: dict[str, Any]) -> None:
        self._loop.actuators.assume(np.array(saved["applied"]))
        self._loop.switchgear.restart(self._loop.actuators.applied)
        if "free_at" in saved:
            self._loop.switchgear.free_at = np.array(saved["free_at"])
        self._loop.stage_cost.restore(saved.get("memory", {}))
        if saved["simulator"] and isinstance(self.plant, Simulator):
            self.plant.restore(saved["simulator"])

    async def close(self) -> None:
        self.plant.close()

    def _announce(self) -> View:
        view = self._loop.observe(self.plant.step)
        self.links.post_all(self._announcer.frames(view))
        return view
