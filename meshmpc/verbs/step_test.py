"""Moving a plant's inputs to see what they do, and recording that for `fit`."""

import contextlib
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
from meshmpc.mpc.arrays import Array, Indices
from meshmpc.plant.actuators import STRIKES
from meshmpc.plant.equipment.sites import Sites
from meshmpc.plant.excitation import Excitation, Watched
from meshmpc.plant.io import Flag, Mode, PlantLoop, View
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant
from meshmpc.scenario.drafts import load_draft
from meshmpc.scenario.equipment import equipment_at, sites_of, warnings_on_equipment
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
    network = draft.network
    at_least(1, steps=steps)
    at_least(0, seed=seed)
    sizes, period = _sizes(network, size), period_of(network, period)
    sites = sites_of(network, equipment, period)
    network = network.starting_now(period) if sites else network
    world = network.world
    real = partial(Sites, [equipment_at(world, site) for site in sites]) if sites else None
    if draft.unmodelled and not (real or plant):
        cause = f"{draft.unmodelled[0]} has no model to simulate, so the test needs --equipment"
        raise InputError(network.source, cause)
    make = plant or real or (lambda: Simulator(world, DrawnNoise(world, seed, EVALUATION)))
    warnings = list(warnings_on_equipment(draft.network, period)) if real else []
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
    """Takes the plant loop's steps, with the excitation in the agents' place."""

    def __init__(self, network: Scenario, plant: Plant, record: Record, period: float) -> None:
        self._network, self._record, self._period = network, record, period
        self._loop = PlantLoop(plant, network.world, period=period or 1.0, start_up_steps=0)
        self._sites = plant if isinstance(plant, Sites) else None
        names = [f"{agent}.{signal.name}" for _, agent, signal in network.recorded]
        outputs = network.world.readings[-1].stop
        self._outputs, self._inputs = names[:outputs], names[outputs:]
        self.step, self._present = 0, network.world.input_limits.initial
        self._due = time.monotonic()
        self._assumed: list[str] = []
        self._excitation: Excitation | None = None
        self._outside = np.zeros(outputs, int)  # steps, by output
        self._furthest: Array = np.zeros(len(self._present))
        self._lost = np.zeros(len(self._present), int)  # writes in a row that did not arrive

    def run(self, sizes: Array, steps: int, seed: int, stop: threading.Event) -> None:
        self._start_from_the_present()
        self._check_can_switch(sizes)
        quiet = []
        while self.step < min(steps, QUIET_STEPS):
            quiet.append(self._view.readings)
            self._take(self._present)
        watched = Watched(np.ma.masked_invalid(quiet).mean(axis=0).filled(), self._acting())
        for output in np.flatnonzero(self._beyond(watched.rest)):
            raise RunError(f"{self._outputs[output]} is outside its limits, so nothing was moved")
        horizon = self._network.world.horizon
        excitation = self._excitation = Excitation(self._present, sizes, watched, horizon, seed)
        while self.step < steps and not stop.is_set():
            applied = self._loop.actuators.applied
            self._take(excitation.inputs(self._view.readings, applied, *self._limits()))

    def put_back(self) -> None:
        """Within the rate limits and least times, for as long as the inputs come closer."""
        distance, before = self._distance(), np.inf
        while self._excitation and 0 < distance < before:
            is_away = self._loop.actuators.applied != self._present
            must_wait = bool((self._loop.switchgear.waits[is_away] > 0).any())
            self._loop.act(self._present)
            if self._distance():
                self._observe()
            distance, before = self._distance(), np.inf if must_wait else distance

    def warnings(self, sizes: Array) -> Iterator[str]:
        yield from self._assumed
        back_offs = self._excitation.back_offs if self._excitation else 0 * self._outside
        for name, times, outside in zip(self._outputs, back_offs, self._outside, strict=True):
            if times:
                yield f"{name} neared its limit {times} times, so the moves were made smaller"
            if outside:
                yield f"{name} was outside its limits at {outside} steps"
        for index in np.flatnonzero((sizes > 0) & (self._furthest == 0)):
            yield f"{self._inputs[index]} never moved"

    def _check_can_switch(self, sizes: Array) -> None:
        for switch in self._network.world.input_limits.switching.switches:
            index, name = switch.index, self._inputs[switch.index]
            ends = np.abs(np.ravel(switch.levels) - switch.nearest(self._present[index]))
            is_in_a_range = np.ptp(switch.level_of(self._present[index])) > 0
            if not is_in_a_range and 0 < sizes[index] < (least := ends[ends > 0].min()):
                cause = f"is {sizes[index]:g} for {name}, whose values are {switch}"
                raise InputError("size", f"{cause}; give at least {least:g}, or 0 for no move")

    def _take(self, wanted: Array) -> None:
        """One step. Its row waits for the next measurement, which tells what really arrived."""
        before = self._view
        self._outside += self._beyond(before.readings)
        flags = self._loop.act(wanted).flags
        self._observe()
        applied = self._view.applied
        self._furthest = np.fmax(self._furthest, np.abs(applied - self._present))
        row = [self.step, np.nan, 0, 0, *before.readings, *applied, *before.disturbances[0]]
        try:
            self._record.add([row])
        except OSError as error:
            raise RunError(f"{self._record.path} cannot be written: {error}") from None
        self.step += 1
        if cause := self._reason_to_stop(flags):
            raise RunError(
                f"{cause}. The test has stopped after {self.step} steps, which are logged"
            )

    def _reason_to_stop(self, flags: Indices) -> str | None:
        if not self._sites:
            return None
        unwritten = self._sites.feedback().refused | (flags & Flag.WAITING > 0)
        self._lost = (self._lost + 1) * unwritten
        for index in np.flatnonzero(self._loop.modes == Mode.MANUAL):
            return f"{self._inputs[index]} was switched to manual"
        for index in np.flatnonzero(self._lost >= STRIKES):
            cause = self._sites.refusal(int(index)) or "a reading or its read-back is missing"
            return f"{self._inputs[index]} cannot be written: {cause}"
        for index in np.flatnonzero(self._loop.actuators.stuck):
            stands = self._view.applied[index]
            return f"{self._inputs[index]} does not follow its command, and stays at {stands:g}"
        return None

    def _observe(self) -> None:
        self._due += self._period
        time.sleep(max(0, self._due - time.monotonic()))
        self._view: View = self._loop.observe(self._view.step + 1)

    def _distance(self) -> float:
        return float(np.abs(self._loop.actuators.applied - self._present).sum())

    def _start_from_the_present(self) -> None:
        until = time.monotonic() + FIRST_READINGS_SECONDS + 2 * self._period
        while lack := self._lack():
            if time.monotonic() > until:
                raise RunError(f"{lack}, so nothing was moved")
            time.sleep(0.05)
        self._present, self._due = self._loop.actuators.applied, time.monotonic()
        for index in np.flatnonzero(~self._loop.actuators.was_read) if self._sites else ():
            value = self._present[index]
            self._assumed.append(
                f"{self._inputs[index]} has no read-back, and was taken to be {value:g}"
            )

    def _lack(self) -> str | None:
        """Measure, and say what keeps the test from beginning."""
        self._view = self._loop.observe(0)
        if self._sites and (fault := self._sites.link_fault()):
            return f"there is no link to {fault}"
        for index in np.flatnonzero(np.isnan(self._view.readings)):
            return f"{self._outputs[index]} gives no reading"
        for index in np.flatnonzero(self._loop.modes != Mode.STARTING):
            if self._loop.modes[index] == Mode.WAITING:
                return f"a disturbance of the agent of {self._inputs[index]} gives no reading"
            return f"{self._inputs[index]} is in manual, or cannot be read"
        return None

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
