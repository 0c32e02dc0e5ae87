"""What the status says of each input."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import BaseModel

from meshmpc.plant.io import Flag, Mode
from meshmpc.plant.io.modes import NOT_BEGUN
from meshmpc.service.commands import Commands
from meshmpc.service.observer import Seen


class InputStatus(BaseModel):
    """One input, as its site's side has last reported it."""

    value: float | None
    mode: Literal["auto", "manual", "fixed"]  # as an operator, or its switch, has chosen
    target: float | None  # of an input that is fixed
    state: Literal["unknown", "waiting", "starting", "auto", "fixed", "safe", "shadow", "manual"]
    at_safe_value: bool
    switched: bool  # to manual, on the equipment
    waiting: bool  # it is in auto, but not written, as something that control needs is missing
    assumed: bool  # its value is a guess
    delivered: bool
    following: bool


def inputs_of(seen: Seen, agent: int, commands: Commands) -> Iterator[tuple[str, InputStatus]]:
    scenario, tick = seen.scenario, seen.recent[-1] if seen.recent else None
    name, sides = scenario.names[agent], [side.inputs for side in list(seen.sides.values())]
    manual, fixed = commands.manual.get(name, {}), commands.fixed.get(name, {})
    for index, signal in enumerate(
        scenario.signals[name].inputs, scenario.world.inputs[agent].start
    ):
        flags = Flag(int(tick.flags[index])) if tick else Flag.WAITING
        now = next((each for each in sides if each.modes[index] != Mode.RELEASED), None)
        mode = Mode(now.modes[index]) if now else Mode.UNKNOWN
        is_manual = signal.name in manual or mode == Mode.MANUAL
        value = tick.inputs[index] if tick else np.nan
        if now and np.isfinite(value) and not flags & (Flag.REFUSED | Flag.STUCK):
            value = now.values[index]  # it may have been written since the step
        yield (
            signal.name,
            InputStatus(
                value=value if np.isfinite(value) else None,
                mode="manual" if is_manual else "fixed" if signal.name in fixed else "auto",
                target=fixed.get(signal.name),
                state=mode.name.lower(),  # type: ignore[arg-type]
                at_safe_value=bool(now and now.is_safe[index] and Flag.STUCK not in flags),
                switched=Flag.SWITCHED in flags,
                waiting=bool(Flag.WAITING in flags and NOT_BEGUN[mode]) and not is_manual,
                assumed=Flag.ASSUMED in flags,
                delivered=Flag.REFUSED not in flags,
                following=Flag.STUCK not in flags,
            ),
        )
