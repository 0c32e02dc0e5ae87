"""From the plant loop's view of a step to each agent's measurement frame."""

from collections.abc import Sequence

from meshmpc.plant.io import View
from meshmpc.plant.world import World
from meshmpc.protocols.messages import FrameEncoder, Measurements


class Announcer:
    """Each of the `agents` is told its own part of the view, and no more."""

    def __init__(self, world: World, agents: Sequence[int] | None = None) -> None:
        places = world.readings, world.inputs, world.told_inputs, world.disturbances
        served = range(len(world.parts)) if agents is None else agents
        self._encoder = FrameEncoder(
            *places, world.horizon, served, world.input_limits.switching.timed
        )

    def frames(self, view: View, version: int = 0) -> list[bytes]:
        measured = Measurements(*(getattr(view, name) for name in Measurements._fields))
        return self._encoder.encode(version, view.step, measured, view.told.profiles)
