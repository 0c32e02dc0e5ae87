"""On equipment, steps fall on the clock's multiples of the period, and count on through a stop."""

import time
from math import ceil

from meshmpc.actors.watcher import PlantStatus
from meshmpc.mpc.calendar import slot_of


def origin_of(plant: PlantStatus, period: float, zone: str | None, found: float | None) -> float:
    """The moment of step 0. `found` is the time in steps of actors that are still running.

    The moment that was saved holds, unless a step would then come twice. That is so after a
    restart within one period, and after the machine's clock has been put back.
    """
    now = time.time()
    if plant.origin is not None and plant.period == period:
        least = plant.step if found is None else found - 0.5
        if (now - plant.origin) / period >= least:
            return plant.origin
    step = plant.step if found is None else ceil(found)
    return slot_of(now, period, zone or "UTC") - step * period
