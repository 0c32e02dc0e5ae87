"""What the status says of each input."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import BaseModel

from meshmpc.plant.io import Flag
from meshmpc.service.commands import Commands
from meshmpc.service.observer import Seen


class InputStatus(BaseModel):
    value: float | None
    mode: Literal["auto", "manual"]
    switched: bool  # to manual, on the equipment
    waiting: bool  # it is in auto, but not written, as something that control needs is missing
    assumed: bool  # its value is a guess
    delivered: bool
    following: bool


def inputs_of(seen: Seen, agent: int, commands: Commands) -> Iterator[tuple[str, InputStatus]]:
    scenario, tick = seen.scenario, seen.recent[-1] if seen.recent else None
    manual = commands.manual.get(scenario.names[agent], {})
    signals = scenario.signals[scenario.names[agent]].inputs
    for index, signal in enumerate(signals, scenario.world.inputs[agent].start):
        flags = Flag(int(tick.flags[index])) if tick else Flag.WAITING
        is_manual = signal.name in manual or Flag.SWITCHED in flags
        yield (
            signal.name,
            InputStatus(
                value=tick.inputs[index] if tick and np.isfinite(tick.inputs[index]) else None,
                mode="manual" if is_manual else "auto",
                switched=Flag.SWITCHED in flags,
                waiting=Flag.WAITING in flags and not is_manual,
                assumed=Flag.ASSUMED in flags,
                delivered=Flag.REFUSED not in flags,
                following=Flag.STUCK not in flags,
            ),
        )
