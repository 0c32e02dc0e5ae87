"""Moving a plant's inputs to see what they do, and recording that for `fit`."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.driver.arguments import at_least, period_of
from meshmpc.errors import InputError, RunError
from meshmpc.mpc.arrays import Array
from meshmpc.plant.equipment.sites import Sites
from meshmpc.plant.excitation import Excitation, Watched
from meshmpc.plant.limiter import Limiter
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant
from meshmpc.scenario.drafts import load_draft
from meshmpc.scenario.equipment import equipment_at, period_warnings, sites_of
from meshmpc.scenario.loading import Scenario, ScenarioLike
from meshmpc.scenario.signals import of_agents
from meshmpc.storage.record import Record

HORIZONS = 15  # the length of a test, unless it is given
QUIET_STEPS = 8  # before the first move; they show where the outputs rest
FIRST_READINGS_SECONDS = 30.0


@dataclass(frozen=True)
class StepTest:
    record: Path
    steps: int
    warnings: list[str]


def step_test(
    scenario: ScenarioLike,
    size: float | Mapping[str, Any],
    record: str | os.PathLike[str] = "step-test.csv",
    *,
    steps: int | None = None,
    equipment: str | None = None,
    period: float | None = None,
    seed: int = 0,
    plant: Callable[[], Plant] | None = None,
    stop: threading.Event | None = None,
) -> StepTest:
    """Move each input up to `size` from its present value, and then put it back.

    `size` is one number, or by agent a number for each input; an agent left out stays still. The
    scenario needs no models. Equipment is stepped at its period, and a simulator at once.
    """
    draft = load_draft(scenario)
    network, world = draft.network, draft.network.world
    at_least(1, steps=steps)
    at_least(0, seed=seed)
    sizes, period = _sizes(network, size), period_of(network, period)
    sites = sites_of(network, equipment, period)
    real = partial(Sites, [equipment_at(world, site) for site in sites]) if sites else None
    if draft.unmodelled and not (real or plant):
        cause = f"{draft.unmodelled[0]} has no model to simulate, so the test needs --equipment"
        raise InputError(network.source, cause)
    make = plant or real or (lambda: Simulator(world, DrawnNoise(world, seed, EVALUATION)))
    warnings = list(period_warnings(network, period)) if real else []
    log = Record(Path(record), network)
    with contextlib.closing(make()) as made:
        test = _Test(network, made, log, period if real else 0)
        try:
            with contextlib.suppress(KeyboardInterrupt):
                test.run(sizes, steps or HORIZONS * world.horizon, seed, stop or threading.Event())
        finally:
            test.put_back()
    return StepTest(log.path, test.step, [*warnings, *test.warnings(sizes)])


class _Test:
    def __init__(self, network: Scenario, plant: Plant, record: Record, period: float) -> None:
        self._network, self._plant, self._record, self._period = network, plant, record, period
        self._names = [f"{agent}.{signal.name}" for _, agent, signal in network.recorded]
        self.step, self._present = 0, network.world.input_limits.initial
        self._applied, self._due = self._present, time.monotonic()
        self._limiter = Limiter(network.world)
        self._assumed: list[str] = []
        self._excitation: Excitation | None = None
        self._outside = np.zeros(network.world.readings[-1].stop, int)  # steps, by output
        self._furthest: Array = np.zeros(len(self._present))

    def run(self, sizes: Array, steps: int, seed: int, stop: threading.Event) -> None:
        self._wait_for_readings()
        self._start_from_the_present()
        quiet = [self._take(lambda _: self._present) for _ in range(min(steps, QUIET_STEPS))]
        watched = Watched(np.ma.masked_invalid(quiet).mean(axis=0).filled(), self._acting())
        for output in np.flatnonzero(self._beyond(watched.rest)):
            raise RunError(f"{self._names[output]} is outside its limits, so nothing was moved")
        horizon = self._network.world.horizon
        excitation = self._excitation = Excitation(self._present, sizes, watched, horizon, seed)
        while self.step < steps and not stop.is_set():
            self._take(lambda seen: excitation.inputs(seen, self._applied, *self._limits()))

    def put_back(self) -> None:
        """Within the rate limits, and whether or not it can still be recorded."""
        before = self._present
        while not any(np.array_equal(self._applied, end) for end in (self._present, before)):
            before = self._applied
            self._wait()
            self._apply(self._present)

    def warnings(self, sizes: Array) -> Iterator[str]:
        yield from self._assumed
        back_offs = self._excitation.back_offs if self._excitation else 0 * self._outside
        for name, times, outside in zip(self._names, back_offs, self._outside, strict=False):
            if times:
                yield f"{name} neared its limit {times} times, so the moves were made smaller"
            if outside:
                yield f"{name} was outside its limits at {outside} steps"
        for index in np.flatnonzero((sizes > 0) & (self._furthest == 0)):
            yield f"{self._names[len(self._outside) + index]} never moved"

    def _take(self, choose: Callable[[Array], Array]) -> Array:
        """One step. Returns its readings."""
        self._wait()
        readings, disturbances = self._measure()
        self._outside += self._beyond(readings)
        if isinstance(self._plant, Sites) and (taken := self._plant.feedback().manual).any():
            raise RunError(f"{self._names[len(readings) + taken.argmax()]} was switched to manual")
        self._apply(choose(readings))
        row = [self.step, np.nan, 0, 0, *readings, *self._applied, *disturbances[0]]
        try:
            self._record.add([row])
        except OSError as error:
            raise RunError(f"{self._record.path} cannot be written: {error}") from None
        self.step += 1
        return readings

    def _measure(self) -> tuple[Array, Array]:
        return self._network.world.validated(*self._plant.measure())

    def _apply(self, wanted: Array) -> None:
        readings, window = self._measure()
        (scheduled,) = self._network.world.scheduled(window[:1], self._plant.step)
        self._applied = self._limiter.allowed(wanted, readings, self._applied, scheduled)
        self._furthest = np.maximum(self._furthest, np.abs(self._applied - self._present))
        self._plant.apply(self._applied)

    def _wait(self) -> None:
        time.sleep(max(0, self._due - time.monotonic()))
        self._due += self._period

    def _wait_for_readings(self) -> None:
        until = time.monotonic() + FIRST_READINGS_SECONDS + 2 * self._period
        while len(missing := np.flatnonzero(np.isnan(self._measure()[0]))):
            if time.monotonic() > until:
                raise RunError(f"{self._names[missing[0]]} gives no reading, so nothing was moved")
            time.sleep(0.05)
        self._due = time.monotonic()

    def _start_from_the_present(self) -> None:
        if not isinstance(self._plant, Sites):
            return
        until, names = time.monotonic() + FIRST_READINGS_SECONDS, self._names[len(self._outside) :]
        while (
            (found := self._plant.feedback()).awaited & np.isnan(found.present) | found.manual
        ).any():
            if time.monotonic() > until:
                name = names[(found.awaited & np.isnan(found.present) | found.manual).argmax()]
                raise RunError(f"{name} is in manual, or cannot be read, so nothing was moved")
            time.sleep(0.05)
        for index in np.flatnonzero(np.isnan(found.present)):
            self._assumed.append(
                f"{names[index]} has no read-back, and was taken to be {self._present[index]:g}"
            )
            logging.getLogger("meshmpc").warning("%s", self._assumed[-1])
        self._present = self._applied = np.where(
            np.isnan(found.present), self._present, found.present
        )
        self._due = time.monotonic()

    def _beyond(self, readings: Array) -> Any:
        lower, upper = self._limits()
        return (readings < lower) | (readings > upper)

    def _limits(self) -> Array:
        network = self._network
        return np.hstack([network.reading_limits(name, self.step) for name in network.names])

    def _acting(self) -> Any:
        """An agent's own inputs, and its neighbours'."""
        world = self._network.world
        acting = np.zeros((len(self._outside), len(self._present)), bool)
        for place, readings in zip(self._network.places, world.readings, strict=True):
            for agent in (place.index, *(each.index for each in place.neighbours)):
                acting[readings, world.inputs[agent]] = True
        return acting


def _sizes(network: Scenario, size: float | Mapping[str, Any]) -> Array:
    given = dict.fromkeys(network.names, size)
    if isinstance(size, Mapping):
        given = dict.fromkeys(network.names, 0) | of_agents(network.signals, size, "size")
    sizes = np.concatenate(
        [own.vector("inputs", given[name], f"size.{name}") for name, own in network.signals.items()]
    )
    if (sizes < 0).any() or not sizes.any():
        raise InputError("size", "must be above zero for some input, and below it for none")
    return sizes
