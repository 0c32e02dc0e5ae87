"""The service's end of a plant: what the agents are told, and which of their inputs are written."""

import logging
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto
from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.actuators import Actuators, Feedback
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.site import Point
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.limiter import Limiter
from meshmpc.plant.mode_logic import ModeLogic
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.told import Told, with_told
from meshmpc.plant.world import Plant, ValueName, World


class Flag(IntFlag):
    """What is to be said of an input at one step."""

    SWITCHED = auto()  # to manual, on the equipment
    WAITING = auto()  # for what is needed to control it
    ASSUMED = auto()  # its value cannot be read, and has not been written
    REFUSED = auto()
    STUCK = auto()


@dataclass(frozen=True)
class OperatorCommands:
    """What operators want of the plant's side. They take effect whatever the agents do."""

    paused: bool = False
    shadow: bool = False
    manual: Mapping[int, float | None] = field(default_factory=dict)  # by input: where it stands
    forecasts: Mapping[ValueName, Forecast] = field(default_factory=dict)

    def of_site(self, world: World) -> "OperatorCommands":
        """Without the forecasts of other sites' agents."""
        own = {name: each for name, each in self.forecasts.items() if name in world.named}
        return replace(self, forecasts=own)


class View(NamedTuple):
    """The plant at the start of a step."""

    readings: Array
    told: Told
    applied: Array  # NaN where nothing may be built on a guess
    held: Mask  # the inputs that no plan can move
    overruled: Mask  # by agent: at the step before, an input was not written or had no effect


class PlantIo:
    """It serves some `agents`: those of one site, or all. Vectors cover the whole network."""

    def __init__(
        self, plant: Plant, world: World, agents: Sequence[int], period: float, start_up: float
    ) -> None:
        self.plant, self.world, self.orders, self._period = plant, world, OperatorCommands(), period
        self.equipment = plant if isinstance(plant, Equipment) else None
        self.agents = np.isin(range(len(world.parts)), agents)
        self._owners = np.repeat(range(len(world.parts)), [s.stop - s.start for s in world.inputs])
        self._own = self.agents[self._owners]
        self.actuators, self._limiter = Actuators(world.input_limits), Limiter(world)
        self.refused: dict[ValueName, str] = {}  # the forecasts that cannot be used, and why
        self.modes = ModeLogic(world, start_up / period)
        self._points = self._named_points()
        self._held, self._unsure = self._own.copy(), self._own.copy()
        self._ever_written, self._announced = np.zeros((2, len(self._own)), bool)

    def adopt(self, world: World) -> None:
        self.world, self.actuators.limits = world, world.input_limits
        self._limiter = Limiter(world)

    def observe(self, step: int) -> View:
        self.plant.step = step
        readings, disturbances = self.world.validated(*self.plant.measure())
        told, feedback = self._foreseen(self.world.scheduled(disturbances, step)), self._feedback()
        scheduled, by_hand = told.scheduled, np.full(len(self._own), np.nan)
        by_hand[list(self.orders.manual)] = np.array(list(self.orders.manual.values()), float)
        free = (
            self._manual(feedback) | self.orders.shadow | (not feedback.connection)
        )  # for others to move
        for known in (self.actuators.was_read, self._ever_written, self._announced):
            known[free] = False
        self.actuators.observe(feedback, by_hand)
        self._unsure = feedback.awaited & ~self.actuators.was_read
        lacking = np.isnan(scheduled[0, : self.world.disturbances[-1].stop])
        known = self._any(~self._unsure) | ~self._any(self._own)
        if lacking.any():
            known &= [not lacking[own].any() for own in self.world.disturbances]
        self.modes.observe(step, readings, feedback.connection, known & self.agents)
        uninformed = ~self.modes.informed[self._owners]
        self._held = self._manual(feedback) | self._unsure | uninformed
        guessed = ~self._own | (self._unsure & uninformed)
        applied = np.where(guessed, np.nan, self.actuators.applied)
        lost = np.isnan(self.actuators.commanded) | feedback.refused | self.actuators.stuck
        return View(readings, told, applied, self._held, self._any(lost & self._own))

    def act(self, view: View, wanted: Array, planless: Mask) -> tuple[Array, Indices, Mask]:
        """Write what may be.

        Returns what would have been written in any case, the `Flag`s, and `Limiter.overrides`.
        """
        modes, feedback = self.modes, self._feedback()  # a switch may have moved meanwhile
        automatic = self._own & ~self._manual(feedback)
        due = automatic & ~self._held & modes.engaged[self._owners]
        if self.orders.paused:
            due = automatic & ~self._unsure & modes.ever_informed[self._owners]
            wanted = self.world.input_limits.safe
        inputs = wanted = np.where(due, self.actuators.allowed(wanted), self.actuators.applied)
        if self._limiter.has_sums:
            fixed = np.where(due | ~self._own, self.world.input_limits.safe, inputs)
            sums = self._limiter.sums(view.readings, self.actuators.applied, view.told.scheduled[0])
            inputs = sums.keep(np.where(self._own, inputs, fixed), fixed)
        overrides = self._limiter.overrides(
            wanted, np.where(due, inputs, np.nan), self.actuators.applied
        )
        assumed = self._assumed(feedback)
        self._announce(assumed & due & (not self.orders.shadow))
        self._write(inputs, due & (not self.orders.shadow) & bool(feedback.connection))
        lost = (planless | modes.blind | ~modes.engaged)[self._owners] & automatic
        arrives = (due & ~feedback.refused).any() or not automatic.any()
        if (
            self.equipment
            and arrives
            and not (lost.any() or self.orders.paused or self.orders.shadow)
        ):
            self.equipment.beat()
        flags = {
            Flag.SWITCHED: feedback.manual,
            Flag.WAITING: automatic & ~due,
            Flag.ASSUMED: assumed & ~self._ever_written,
            Flag.REFUSED: feedback.refused & due,
            Flag.STUCK: self.actuators.stuck,
        }
        return inputs, np.array(list(flags)) @ np.array(list(flags.values())), overrides

    def steps_from_safe(self) -> bool:
        """Whether the rate limits still keep any input from its safe value."""
        safe, moving = self.world.input_limits.safe, self._in_charge() & ~self._feedback().refused
        return bool((moving & (self.actuators.allowed(safe) != safe)).any())

    def make_safe(self) -> bool:
        """At once. Returns whether anything was written."""
        if (written := self._in_charge()).any():
            self._write(self.world.input_limits.safe, written)
        return bool(written.any())

    def let_go(self, staying: Collection[str]) -> None:
        """From now on these inputs are another's to write. A simulator is handed over whole."""
        self._own, self.agents = (each & bool(self.equipment) for each in (self._own, self.agents))
        self._own[[index for index, (name, _) in self._points.items() if name in staying]] = False

    def snapshot(self, live: bool = False) -> dict[str, Any]:
        """By names and in the equipment's own units, so that it fits a changed network."""
        applied, read = self.actuators.applied.tolist(), (self.actuators.was_read & live).tolist()
        site, link = (self.equipment.site, self.equipment.link) if self.equipment else (None, None)
        return {
            "inputs": {
                name: [p.value(applied[i]), read[i]] for i, (name, p) in self._points.items()
            },
            "agents": self.modes.snapshot(self.agents, live),
            "namespaces": {site.server: dict(link.namespaces)} if site and link else {},
            "simulator": self.plant.named_snapshot() if isinstance(self.plant, Simulator) else {},
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Format 1 has the inputs by position, for the one network that it fits."""
        applied = np.array(saved.get("applied", self.actuators.applied))
        for index, (name, point) in self._points.items():
            if found := saved.get("inputs", {}).get(name):
                applied[index], self.actuators.was_read[index] = point.signal(found[0]), found[1]
        self.actuators.applied, self._announced = applied, self.actuators.was_read.copy()
        self.modes.restore(saved.get("agents", {}), self.agents)
        self._ever_written = self.modes.informed[self._owners] & self.modes.in_charge[self._owners]
        if self.equipment:
            self.equipment.link.expect(
                saved.get("namespaces", {}).get(self.equipment.site.server, {})
            )
        if saved.get("simulator") and isinstance(self.plant, Simulator):
            self.plant.restore(saved["simulator"])

    def _named_points(self) -> dict[int, tuple[str, Point]]:
        if self.equipment:
            site = self.equipment.site
            return {
                each.position: (site.identity(each.point), each.point) for each in site.of("input")
            }
        return {
            place.start + number: (f"{number} of {part.name}", Point(""))
            for part, place in zip(self.world.parts, self.world.inputs, strict=True)
            for number in range(part.layout.inputs)
        }

    def _feedback(self) -> Feedback:
        return self.equipment.feedback() if self.equipment else Feedback.none(len(self._own))

    def _manual(self, feedback: Feedback) -> Mask:
        manual = feedback.manual.copy()
        manual[list(self.orders.manual)] = True
        return manual

    def _any(self, inputs: Mask) -> Mask:
        """By agent."""
        return np.bincount(self._owners, inputs, len(self.agents)) > 0

    def _in_charge(self) -> Mask:
        free = self._own & ~self._manual(self._feedback()) & (not self.orders.shadow)
        return np.asarray(
            free & (self._ever_written | ~self._unsure) & self.modes.in_charge[self._owners]
        )

    def _assumed(self, feedback: Feedback) -> Mask:
        unread = self._own & ~feedback.awaited & ~self.actuators.was_read & ~self._ever_written
        return np.asarray(unread & bool(self.equipment))

    def _announce(self, assumed: Mask) -> None:
        if len(new := np.flatnonzero(assumed & ~self._announced)):
            self._announced |= assumed
            values = [f"{self._points[i][1]} = {self.actuators.applied[i]:g}" for i in new[:20]]
            message = "%d inputs cannot be read, so control starts from what is assumed: %s"
            logging.getLogger("meshmpc").warning(message, len(new), ", ".join(values))

    def _write(self, inputs: Array, written: Mask) -> None:
        self.actuators.command(inputs, written)
        self._ever_written |= written
        self.modes.in_charge |= self._any(written)
        if self.equipment:
            self.equipment.apply(self.actuators.commanded)
        elif (self.modes.in_charge | self.modes.engaged).any() and self.agents.any():
            self.plant.apply(self.actuators.applied)  # until then it rests, as starting takes time

    def _foreseen(self, scheduled: Array) -> Told:
        """A forecast takes a schedule's place. A measurement still moves the whole of it."""
        now, found, measured = time.time(), dict[ValueName, Forecast | float](), set[ValueName]()
        if self.equipment:
            found = {b.value_name: each for b, each in self.equipment.forecasts().items()}
            measured = {each.value_name for each in self.equipment.site.of("disturbance")}
        found |= {key: each for key, each in self.orders.forecasts.items() if now <= each.until}
        given = {}
        for name in found.keys() & self.world.named.keys():
            old, each = scheduled[:, self.world.named[name].column], found[name]
            if isinstance(each, Forecast):
                new = each.window(now, self._period, old)
            else:
                new = np.full(len(old), each)
            given[name] = new + (old[0] - new[0]) if name in measured else new
        told = with_told(self.world, scheduled, given)
        for name in told.refused.keys() - self.refused.keys():
            message = "the forecast of %s %s, so its schedule stands in"
            logging.getLogger("meshmpc").warning(message, ".".join(name), told.refused[name])
        self.refused = told.refused
        return told
