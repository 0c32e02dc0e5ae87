"""The scenario's simulated plant, served as if it were equipment."""

import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshmpc.driver.arguments import at_least, period_of
from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.plant.equipment.equipment import OPENING_SECONDS
from meshmpc.plant.equipment.link import Link
from meshmpc.plant.equipment.site import Site
from meshmpc.plant.io import PlantLoop
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.scenario.equipment import protocol_module, sites_of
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
    period = period_of(network, period)
    world = network.starting_now(period).world
    if not (sites := sites_of(network, equipment, period)):
        raise InputError(network.source, "has no `equipment`; give a URL with --equipment")
    plant = Simulator(world, DrawnNoise(world, seed, EVALUATION))
    loop = PlantLoop(plant, world, keeps_sums=False)  # keeping those is the controller's duty
    applied, cost, violations, unattended = world.input_limits.initial, 0.0, 0, 0
    due, publish_at = np.inf, 0.0
    with (
        contextlib.closing(_StandIns(sites, applied)) as ends,
        contextlib.suppress(KeyboardInterrupt),
    ):
        while plant.step != steps and not (stop and stop.is_set()):
            now, (readings, window) = time.monotonic(), plant.measure()
            if now >= publish_at:
                ends.publish(readings, window[0], applied)
                publish_at = now + period / 2
            arrived = ends.arrived()
            due = min(due, now + OVERDUE * period) if any(arrived) else due
            if not all(arrived) and now < due:
                time.sleep(min(period / 20, 0.02))
                continue
            loop.observe(plant.step)
            done = loop.act(ends.take(applied))
            applied, cost = done.inputs, cost + float(done.costs.sum())
            violations += bool(done.violated.any())
            unattended += not all(arrived)
            due, publish_at = (now + OVERDUE * period if all(arrived) else due + period), 0.0
    return Simulated(plant.step, cost, violations, unattended)


class _StandIns:
    """The equipment's end of each site. Its switches are at auto."""

    def __init__(self, sites: Sequence[Site], inputs: Array) -> None:
        self._links: list[Link] = [
            protocol_module(site).stand_in(
                site, {b.point: inputs[b.position] for b in site.of("input")}
            )
            for site in sites
        ]
        self._inputs = [(link, each) for link in self._links for each in link.site.of("input")]
        self._began, self._faults = time.monotonic(), dict[Link, str | None]()

    def publish(self, readings: Array, disturbances: Array, inputs: Array) -> None:
        signals = {
            "reading": readings,
            "disturbance": disturbances,
            "readback": inputs,
            "manual": 0 * inputs,
        }
        for link in self._links:
            self._log_fault(link)
            written = {each.point for each in link.site.of("input")}
            own = (each for each in link.site.of(*signals) if each.point not in written)
            link.write({each.point: float(signals[each.role][each.position]) for each in own})

    def arrived(self) -> list[bool]:
        return [each.point in link.readings.fresh for link, each in self._inputs]

    def take(self, last: Array) -> Array:
        inputs = last.copy()
        for link, each in self._inputs:
            link.readings.fresh.discard(each.point)
            inputs[each.position] = link.readings.number(each.point)
        return np.where(np.isfinite(inputs), inputs, last)

    def close(self) -> None:
        for link in self._links:
            link.close()

    def _log_fault(self, link: Link) -> None:
        fault = link.fault
        if time.monotonic() > self._began + OPENING_SECONDS and fault != self._faults.get(link):
            self._faults[link] = fault
            if fault:
                message = "the plant is not served at %s: %s"
                logging.getLogger("meshmpc").warning(message, link.site.url, fault)
