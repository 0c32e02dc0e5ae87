"""Trying every point of a scenario's equipment, without writing to any."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from meshmpc.plant.equipment.equipment import Equipment, PointHealth
from meshmpc.plant.equipment.link import SILENT
from meshmpc.plant.equipment.site import Site
from meshmpc.scenario.equipment import equipment_at
from meshmpc.scenario.loading import Scenario

LEAST_SECONDS, MOST_SECONDS = 5.0, 30.0  # for which a silent point is waited for


def try_points(scenario: Scenario, sites: Sequence[Site]) -> tuple[list[PointHealth], list[str]]:
    """Each point's health, and what should be known of those that work."""
    longest = max(site.max_age or 2 * site.period for site in sites)
    until = time.monotonic() + np.clip(longest, LEAST_SECONDS, MOST_SECONDS)
    with contextlib.ExitStack() as stack:
        links = [
            stack.enter_context(contextlib.closing(equipment_at(scenario.world, s)()))
            for s in sites
        ]
        while True:
            time.sleep(0.1)
            found = [each for equipment in links for each in equipment.health(logged=False)]
            waiting = any(each.link.fault for each in links) or any(
                p.cause == SILENT and not p.ok for p in found
            )
            if not waiting or time.monotonic() > until:
                warnings = [warning for each in links for warning in _warnings(each)]
                return [replace(each, cause=None) if each.ok else each for each in found], warnings


def _warnings(equipment: Equipment) -> Iterator[str]:
    if equipment.link.fault:
        return
    feedback, initial = equipment.feedback(), equipment.world.input_limits.initial
    for each in equipment.site.of("input"):
        name, at = f"{each.agent}.{each.signal}", each.position
        if np.isnan(feedback.present[at]) and not feedback.awaited[at]:
            yield f"{name} has no read-back, so control will start from an assumed {initial[at]:g}"
    if not equipment.link.knows_access:
        yield f"whether {equipment.site.url} takes the inputs cannot be tried without writing"
