"""The plant loop: measure, let someone decide, then limit, write and charge.

`serve`, `train`, `evaluate`, `Controller`, `step-test`, `simulate` and Gymnasium all take their
steps here. They differ only in who decides, and in what keeps the time.
"""

import logging
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.rows.inputs import SharedLimits
from meshmpc.plant.actuators import Actuators, Feedback
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.sites import Sites
from meshmpc.plant.io import modes
from meshmpc.plant.io.commands import OperatorCommands
from meshmpc.plant.io.measured import CostPoints
from meshmpc.plant.io.modes import Event, Mode
from meshmpc.plant.io.readiness import Readiness
from meshmpc.plant.io.records import Answers, Flag, InputsNow, Outcome, View
from meshmpc.plant.limiter import Limiter
from meshmpc.plant.shedding import shed, trimmed
from meshmpc.plant.simulator import Simulator, truth_of
from meshmpc.plant.stage_cost import StageCost
from meshmpc.plant.switching import Switchgear
from meshmpc.plant.told import by_stage, with_told
from meshmpc.plant.world import Charging, Plant, ValueName, World


class PlantLoop:
    """Each step is one `observe` and then one `act`. Vectors cover the whole network."""

    def __init__(
        self,
        plant: Plant,
        world: World,
        agents: Sequence[int] | None = None,
        *,
        period: float = 1.0,
        start_up_steps: float | None = None,
        keeps_sums: bool = True,
    ) -> None:
        """It serves these `agents`: those of one site, or by default all.

        With `start_up_steps`, an input is first written when its agent knows the plant and has a
        converged plan, or has tried for so long. Without, control begins at the first step.
        Unless it `keeps_sums`, each input is held to its own limits alone, as an actuator would.
        """
        self.plant, self.orders = plant, OperatorCommands()
        self.caps: dict[ValueName, float] = {}  # what other owners leave of a limit, at this moment
        self.equipment = plant if isinstance(plant, Equipment | Sites) else None
        self._period, self._keeps_sums = period, keeps_sums
        everyone = range(len(world.parts))
        self.agents = np.isin(everyone, everyone if agents is None else agents)
        self.owners = np.repeat(everyone, [each.stop - each.start for each in world.inputs])
        self.world, self.stage_cost, self._limiter = world, StageCost(world), Limiter(world)
        self.actuators = Actuators(world.input_limits)
        self.switchgear = Switchgear(world.input_limits)
        self.readiness = Readiness(world, start_up_steps)
        self.modes: Indices = np.where(self.agents[self.owners], Mode.UNKNOWN, Mode.RELEASED)
        self._no_feedback = Feedback.none(len(self.modes))
        self._connection = 0  # of the link, at the last measurement
        self._unread = np.ones(len(self.modes), bool)
        self._charged = self.stage_cost.nothing
        self._cost_points = CostPoints(plant) if isinstance(plant, Equipment) else None
        self._view: View | None = None
        self._has_acted = False  # since the last measurement

    def adopt(self, world: World) -> None:
        """The same network, with other set-points, limits or prices."""
        memory = self.stage_cost.snapshot()
        self.world, self.stage_cost, self._limiter = world, StageCost(world), Limiter(world)
        self.stage_cost.restore(memory)
        self.actuators.limits = world.input_limits
        self.switchgear.adopt(world.input_limits)
        if isinstance(self.plant, Equipment | Simulator):
            self.plant.follow(world)

    def restart(self) -> None:
        """The plant has gone back to its start."""
        self.stage_cost.reset()
        self.actuators.assume(self.world.input_limits.initial)
        self.switchgear.restart(self.actuators.applied)

    def observe(
        self, step: int, given: Mapping[ValueName, Array] | None = None, late: float = 0
    ) -> View:
        """Measure, `late` seconds into the step. `given` values replace their schedules."""
        self.plant.step, world = step, self.world
        readings, window = self.plant.measure()
        scheduled, loads = world.scheduled(window, step), window.shape[1]
        told = with_told(world, scheduled, {**self._forecasts(scheduled, late), **(given or {})})
        readings, window = world.validated(readings, told.scheduled[:, :loads])
        told = told._replace(scheduled=np.hstack([window, told.scheduled[:, loads:]]))

        feedback, actuators, readiness = self._feedback(), self.actuators, self.readiness
        if feedback.connection != self._connection:
            self._settle(feedback)  # the link has been down, if only between two steps
        self._connection, self._view, self._has_acted = feedback.connection, None, False
        is_free = self._taken(feedback) | self.orders.shadow
        actuators.observe(feedback, self._by_input(self.orders.manual), is_free)
        self.switchgear.observe(step, actuators.applied)
        self._unread = feedback.awaited & ~actuators.was_read
        readiness.observe(step, readings, feedback.connection, self._knowing(window[0]))
        self._settle(feedback)

        own, uninformed = self.modes != Mode.RELEASED, ~readiness.informed[self.owners]
        overruled = self._any(own & (actuators.overruled | feedback.refused))
        held = modes.HELD[self.modes] | uninformed
        applied = np.where(~own | (self._unread & uninformed), np.nan, actuators.applied)
        costs = self._charged[0]
        if self._cost_points:
            costs = self._cost_points.corrected(costs, self.stage_cost.billed)
        self._view = View(
            step,
            costs=costs,
            violated=self._charged[1],
            overruled=overruled,
            since=readiness.known_since,
            held=held,
            applied=applied,
            readings=readings,
            disturbances=window,
            told=told,
            truth=truth_of(self.plant, readings, world),
            waits=self.switchgear.waits[self.switchgear.timed],
        )
        return self._view

    def act(self, wanted: Array, answers: Answers | None = None) -> Outcome:
        """Write what may be written of the `wanted` inputs, and charge the step."""
        assert self._view
        view, actuators = self._view, self.actuators
        answers = answers or Answers.complete(len(self.agents))
        self.readiness.engage(answers.planned, answers.converging)
        self._settle(feedback := self._feedback())  # a switch may have moved meanwhile
        allowed, proposed = self._limited(view, wanted)
        due = np.where(modes.PROPOSED[self.modes], proposed, np.nan)
        before = actuators.applied
        self._write(proposed)
        overrides = self._limiter.overrides(
            allowed, due, before, self.switchgear.note(actuators.applied)
        )
        self._beat(feedback, answers.planless)

        flags = self._flags(feedback)
        ignored = (flags & (Flag.STUCK | Flag.REFUSED) > 0) | np.isnan(view.applied)
        inputs = np.where(ignored, view.applied, actuators.applied)
        scheduled = view.told.scheduled[0]
        self._charged = self.stage_cost.charge(view.truth, inputs, view.applied, scheduled)
        if isinstance(self.plant, Charging):
            self._charged = self.plant.costs, self._charged[1]
        return Outcome(inputs, proposed, flags, *self._charged, overrides, self.stage_cost.metered)

    def intended(self, wanted: Array) -> Array:
        """Where the inputs would stand after `act`, if no sum limited them."""
        fixed, safe = self._by_input(self.orders.fixed), self.world.input_limits.safe
        wanted = safe if self.orders.paused else np.where(np.isnan(fixed), wanted, fixed)
        moves = modes.WRITTEN[self.modes] | (self.modes == Mode.STARTING)
        stays = np.where(self.modes == Mode.MANUAL, self.actuators.applied, safe)
        return np.where(moves, self.actuators.allowed(wanted), stays)

    def obey(self, orders: OperatorCommands) -> None:
        """The modes change now, and the values at the next step or with `act_between_steps`."""
        self.orders = orders
        self._settle(self._feedback())

    def act_between_steps(self, share: float) -> None:
        """Write the safe and the fixed values now, when this `share` of the period is left.

        A program's own plant can only be given a whole step, so it waits for the next.
        """
        if not (self._view and (self.equipment or isinstance(self.plant, Simulator))):
            return
        actuators, before = self.actuators, self.actuators.applied
        actuators.locate(self._feedback(), self._by_input(self.orders.manual))
        _, inputs = self._limited(self._view, actuators.applied)
        written = modes.WRITTEN[self.modes] & (inputs != actuators.applied)
        actuators.amend(inputs, written)
        self.switchgear.note(actuators.applied, late=True)
        self.readiness.in_charge |= self._any(written)
        if self.equipment:
            self.equipment.apply(np.where(written, inputs, np.nan))
        elif isinstance(self.plant, Simulator) and self._has_acted:
            self.plant.revise(share * (actuators.applied - before))

    def now(self) -> InputsNow:
        feedback, values = self._feedback(), self.actuators.applied
        self._settle(feedback)
        is_safe = (values == self.world.input_limits.safe) & ~feedback.refused & ~self._unread
        return InputsNow(self.modes, values, is_safe)

    def release(self, inputs: Mask) -> None:
        """From now on these inputs are not this loop's to write."""
        self._settle(self._feedback(), inputs)

    def is_ramping(self) -> bool:
        """Whether a rate limit or a least time keeps any paused input from being safe next step."""
        limits, moving = self.world.input_limits, self.modes == Mode.SAFE
        reached = limits.clip(limits.safe, self.actuators.applied)
        reached = np.where(self.switchgear.waits > 0, self.actuators.applied, reached)
        return bool((moving & ~self._feedback().refused & (reached != limits.safe)).any())

    def make_safe(self) -> bool:
        """Write each paused input's safe value, whatever its rate limit. Says if there was any."""
        self._settle(self._feedback())
        if is_any := bool((self.modes == Mode.SAFE).any()):
            self._write(self.world.input_limits.safe)
            self.switchgear.note(self.actuators.applied, late=True)
        return is_any

    def hand_back(self, staying: Collection[str] = ()) -> None:
        """After the last write: relinquish all points but those `staying` with a successor."""
        if isinstance(self.equipment, Equipment):
            self.equipment.relinquish(self.modes != Mode.RELEASED)
            self.equipment.hand_back(staying)

    def _settle(self, feedback: Feedback, released: Mask | bool = False) -> None:
        linked = bool(feedback.connection) and feedback.connection == self._connection
        planned = self.readiness.engaged[self.owners] & (~self._view.held if self._view else False)
        holding = {
            Event.RELEASED: released,
            Event.TAKEN: self._taken(feedback),
            Event.LINK_LOST: not linked,
            Event.READ: ~self._unread & linked,
            Event.SHADOWED: self.orders.shadow,
            Event.PAUSED: self.orders.paused,
            Event.FIXED: np.isfinite(self._by_input(self.orders.fixed)),
            Event.INFORMED: self.readiness.informed[self.owners],
            Event.PLANNED: planned,
        }
        self.modes = modes.after(self.modes, holding)
        if self.equipment and feedback.connection:  # without a link, every switch reads as manual
            self.equipment.relinquish(self._left_to_others())

    def _left_to_others(self) -> Mask:
        """A shadow that never was in control sends nothing: another service may hold the inputs."""
        if self.orders.shadow:
            return np.asarray(self.readiness.in_charge[self.owners] & (self.modes != Mode.RELEASED))
        return np.asarray(self.modes == Mode.MANUAL)

    def _limited(self, view: View, wanted: Array) -> tuple[Array, Array]:
        """The inputs within their own limits, and then within those on sums as well.

        To keep a sum, planned inputs yield first, and fixed ones only if that is not enough.
        """
        safe, applied = self.world.input_limits.safe, self.actuators.applied
        fixed, due = self._by_input(self.orders.fixed), modes.PROPOSED[self.modes]
        wanted = safe if self.orders.paused else np.where(np.isnan(fixed), wanted, fixed)
        inputs = allowed = np.where(due, self.actuators.allowed(wanted), applied)
        if self.switchgear.rules:
            inputs = allowed = self.switchgear.allowed(allowed, applied, due, np.isfinite(fixed))
        if self._keeps_sums and self._limiter.has_sums:
            sums = self._limiter.sums(view.readings, applied, self._capped(view.told.scheduled[0]))
            inputs = np.where(self.modes == Mode.RELEASED, safe, inputs)
            for yielding in (due & np.isnan(fixed), due)[: 1 + bool(self.orders.fixed)]:
                inputs = self._kept(sums, inputs, yielding, wanted)
        return allowed, inputs

    def _capped(self, scheduled: Array) -> Array:
        """An operator's limit counts too, where it is the tighter."""
        scheduled = scheduled.copy()
        for name, cap in self.caps.items():
            column, tighter = self.world.named[name].column, min if name[1] == "upper" else max
            scheduled[column] = tighter(scheduled[column], cap)
        return scheduled

    def _kept(self, sums: SharedLimits, inputs: Array, yielding: Mask, wanted: Array) -> Array:
        """Loads that would start are shed first, then those that run, and last those that must.

        Of the last kind, one that nobody wants on goes first.
        """
        limits, gear = self.world.input_limits, self.switchgear
        if not gear.rules.switches:
            return sums.keep(inputs, np.where(yielding, limits.safe, inputs))
        planned = yielding & (self.modes == Mode.AUTO)
        inputs = trimmed(sums, inputs, limits, planned, self.world.tolerance)
        stays = gear.rules.are_on(self.actuators.applied) == gear.rules.are_on(inputs)
        is_wanted = gear.rules.are_on(wanted) == gear.rules.are_on(inputs)
        ranks = np.where(gear.waits > 0, 2.0 + is_wanted, stays)
        return shed(sums, inputs, np.where(yielding, limits.safe, inputs), limits, ranks)

    def _write(self, inputs: Array) -> None:
        written, readiness = modes.WRITTEN[self.modes], self.readiness
        self._announce(written & self._assumed(self._feedback()))
        self.actuators.command(inputs, written)
        readiness.in_charge |= self._any(written)
        if self.equipment:
            self.equipment.apply(self.actuators.commanded)
        elif (readiness.in_charge | readiness.engaged).any():  # until then the plant rests
            self.plant.apply(self.actuators.applied)
            self._has_acted = True

    def _beat(self, feedback: Feedback, planless: Mask) -> None:
        """The heartbeat says that every input which is left to the agents is under control."""
        if not self.equipment or self.orders.paused or self.orders.shadow:
            return
        readiness, written = self.readiness, modes.WRITTEN[self.modes]
        ours = written | modes.NOT_BEGUN[self.modes]
        adrift = (planless | readiness.blind | ~readiness.engaged)[self.owners]
        arrives = (written & ~feedback.refused).any() or not ours.any()
        if arrives and not (adrift & ours & (self.modes != Mode.FIXED)).any():
            self.equipment.beat()

    def _flags(self, feedback: Feedback) -> Indices:
        flags = {
            Flag.SWITCHED: feedback.manual,
            Flag.WAITING: modes.NOT_BEGUN[self.modes],
            Flag.ASSUMED: self._assumed(feedback),
            Flag.REFUSED: feedback.refused & modes.PROPOSED[self.modes],
            Flag.STUCK: self.actuators.stuck,
        }
        return np.asarray(np.array(list(flags)) @ np.array(list(flags.values())))

    def _forecasts(self, scheduled: Array, late: float) -> dict[ValueName, Array]:
        """A forecast from an operator goes before one from the equipment."""
        sources = [self.equipment.forecasts() if self.equipment else {}, self.orders.forecasts]
        measured = self.equipment.measured if self.equipment else ()
        return by_stage(self.world, scheduled, self._period, sources, measured, late)

    def _knowing(self, disturbances: Array) -> Mask:
        """The agents that know their disturbances, and where at least one of their inputs is."""
        own = self.modes != Mode.RELEASED
        knowing = self.agents & (self._any(own & ~self._unread) | ~self._any(own))
        if (lacking := np.isnan(disturbances)).any():
            knowing &= [not lacking[each].any() for each in self.world.disturbances]
        return np.asarray(knowing)

    def _assumed(self, feedback: Feedback) -> Mask:
        actuators, own = self.actuators, (self.modes != Mode.RELEASED) & bool(self.equipment)
        return np.asarray(own & ~(feedback.awaited | actuators.was_read | actuators.was_written))

    def _announce(self, assumed: Mask) -> None:
        if self.equipment and len(new := np.flatnonzero(assumed)):
            points, applied = self.equipment.inputs, self.actuators.applied
            values = ", ".join(f"{points[index]} = {applied[index]:g}" for index in new[:20])
            message = "%d inputs cannot be read, so control starts from what is assumed: %s"
            logging.getLogger("meshmpc").warning(message, len(new), values)

    def _feedback(self) -> Feedback:
        return self.equipment.feedback() if self.equipment else self._no_feedback

    def _taken(self, feedback: Feedback) -> Mask:
        taken = feedback.manual.copy()
        taken[list(self.orders.manual)] = True
        return taken

    def _by_input(self, values: Mapping[int, float | None]) -> Array:
        """NaN for each input that has no value."""
        found = np.full(len(self.modes), np.nan)
        found[list(values)] = np.array(list(values.values()), float)
        return found

    def _any(self, inputs: Mask) -> Mask:
        """By agent."""
        return np.bincount(self.owners, inputs, len(self.agents)) > 0
