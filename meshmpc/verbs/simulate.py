"""The scenario's simulated plant, served as if it were equipment."""

import contextlib
import threading
import time
from dataclasses import dataclass

import numpy as np

from meshmpc.driver.arguments import at_least, period_of
from meshmpc.errors import InputError
from meshmpc.plant.equipment.link import Link
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.tariff import Tariff
from meshmpc.scenario.equipment import protocol_module, site_of
from meshmpc.scenario.loading import ScenarioLike, load

OVERDUE = 2.0  # periods; the plant then moves on under the inputs that it has


@dataclass(frozen=True)
class Simulated:
    steps: int
    cost: float
    violations: int
    unattended_steps: int  # taken without a fresh input from every agent


def simulate(
    scenario: ScenarioLike,
    equipment: str | None = None,
    *,
    period: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    stop: threading.Event | None = None,
) -> Simulated:
    """Publish the measurements, and take a step whenever a set of inputs arrives or is overdue.

    The plant rests until the first inputs. With the same seed, its noise is that of `serve`'s own
    simulator and of the first episode of `evaluate`.
    """
    network = load(scenario)
    at_least(1, steps=steps)
    at_least(0, seed=seed)
    period, world = period_of(network, period), network.world
    site = site_of(network, equipment, period)
    if site is None:
        raise InputError(network.source, "has no `equipment`; give a URL with --equipment")
    plant, tariff = Simulator(world, DrawnNoise(world, seed, EVALUATION)), Tariff(world)
    measured = [index for index, point in enumerate(site.disturbances) if point]
    applied, cost, violations, unattended = world.input_limits.initial, 0.0, 0, 0
    link: Link = protocol_module(site).stand_in(site)
    due, publish_at = np.inf, 0.0
    with contextlib.closing(link), contextlib.suppress(KeyboardInterrupt):
        while plant.step != steps and not (stop and stop.is_set()):
            now, (readings, window) = time.monotonic(), plant.measure()
            if now >= publish_at:
                values = [*readings.tolist(), *window[0, measured].tolist()]
                link.write(dict(zip(site.measured, values, strict=True)))
                publish_at = now + period / 2
            attended = link.readings.fresh.issuperset(site.inputs)
            if not attended and now < due:
                time.sleep(min(period / 20, 0.02))
                continue
            link.readings.fresh.clear()
            wanted = link.readings.get(site.inputs)
            previous, wanted = applied, np.where(np.isfinite(wanted), wanted, applied)
            applied, scheduled = (
                world.input_limits.clip(wanted, previous),
                world.scheduled(window, plant.step),
            )
            costs, outside = tariff.charge(plant.truth, applied, previous, scheduled[0])
            plant.apply(applied)
            cost, violations = cost + float(costs.sum()), violations + bool(outside.any())
            unattended += not attended
            due, publish_at = (now + OVERDUE * period if attended else due + period), 0.0
    return Simulated(plant.step, cost, violations, unattended)
