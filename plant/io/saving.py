"""A served plant loop's state. It goes by names and points, so that it fits a changed network."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Mask
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.site import Point
from meshmpc.plant.io.loop import PlantLoop
from meshmpc.plant.simulator import Simulator


class Saving:
    """Takes one loop's snapshots, and puts them back."""

    def __init__(self, loop: PlantLoop) -> None:
        self._loop, self._points = loop, _named_points(loop)

    def snapshot(self, live: bool = False) -> dict[str, Any]:
        """It is `live` if a successor goes on from it at the very next step."""
        loop, plant = self._loop, self._loop.plant
        applied, read = loop.actuators.applied.tolist(), (loop.actuators.was_read & live).tolist()
        inputs = {name: [p.value(applied[i]), read[i]] for i, (name, p) in self._points.items()}
        gear, namespaces = loop.switchgear, {}
        timed = {i: self._points[i][0] for i in gear.timed if i in self._points}
        switched = {name: [bool(gear.on[i]), float(gear.free_at[i])] for i, name in timed.items()}
        if isinstance(plant, Equipment):
            namespaces[plant.site.server] = dict(plant.link.namespaces)
        return {
            "inputs": inputs,
            "agents": loop.readiness.snapshot(loop.agents, live),
            "namespaces": namespaces,
            "simulator": plant.named_snapshot() if isinstance(plant, Simulator) else {},
            "memory": loop.stage_cost.snapshot(),
        } | ({"switched": switched} if switched else {})

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Format 1 has the inputs by position, for the one network that it fits."""
        loop, plant = self._loop, self._loop.plant
        actuators, readiness = loop.actuators, loop.readiness
        applied = np.array(saved.get("applied", actuators.applied))
        for index, (name, point) in self._points.items():
            if found := saved.get("inputs", {}).get(name):
                applied[index], actuators.was_read[index] = point.signal(found[0]), found[1]
        actuators.assume(applied)
        loop.switchgear.restart(applied)
        for index, (name, _) in self._points.items():
            if found := saved.get("switched", {}).get(name):
                loop.switchgear.restore(index, *found)
        readiness.restore(saved.get("agents", {}), loop.agents)
        actuators.was_written = (readiness.informed & readiness.in_charge)[loop.owners]
        loop.stage_cost.restore(saved.get("memory", {}))
        if isinstance(plant, Equipment):
            plant.link.expect(saved.get("namespaces", {}).get(plant.site.server, {}))
        if saved.get("simulator") and isinstance(plant, Simulator):
            plant.restore(saved["simulator"])

    def taken_over(self, staying: Collection[str]) -> Mask:
        """The inputs that a successor with these points writes. A simulator passes on whole."""
        taken = np.full(len(self._loop.modes), not self._loop.equipment)
        taken[[index for index, (name, _) in self._points.items() if name in staying]] = True
        return taken


def joined(snapshots: Sequence[dict[str, Any] | None]) -> dict[str, Any]:
    """Of several sides. The later ones count where they overlap."""
    whole: dict[str, Any] = {}
    for snapshot in filter(None, snapshots):
        for key in ("inputs", "agents", "namespaces", "memory"):
            whole[key] = whole.get(key, {}) | snapshot.get(key, {})
        if "switched" in snapshot:
            whole["switched"] = whole.get("switched", {}) | snapshot["switched"]
        whole["simulator"] = snapshot.get("simulator")
        whole.pop("applied", None)
        whole |= {"applied": snapshot["applied"]} if "applied" in snapshot else {}
    return whole


def _named_points(loop: PlantLoop) -> dict[int, tuple[str, Point]]:
    if isinstance(plant := loop.plant, Equipment):
        return {index: (plant.site.identity(each), each) for index, each in plant.inputs.items()}
    return {
        place.start + number: (f"{number} of {part.name}", Point(""))
        for part, place in zip(loop.world.parts, loop.world.inputs, strict=True)
        for number in range(part.layout.inputs)
    }
