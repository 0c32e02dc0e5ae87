"""The plant's side of inputs that switch: their values, their least times, and exclusive groups."""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.rows.inputs import InputLimits


class Switchgear:
    """It knows since when each input has been on or off, whoever switched it."""

    def __init__(self, limits: InputLimits) -> None:
        self.adopt(limits)
        self.restart(limits.initial)

    def adopt(self, limits: InputLimits) -> None:
        self._limits, self.rules = limits, limits.switching
        self.timed = self.rules.timed
        self._least = np.zeros((2, len(limits.safe)))  # steps off, and steps on
        for switch in self.rules.switches:
            if switch.index in self.timed:
                self._least[:, switch.index] = switch.min_off, switch.min_on

    def restart(self, inputs: Array) -> None:
        """The inputs have stood here for as long as any least time."""
        self._step, self.on = 0, self.rules.are_on(inputs)
        self.free_at: Array = np.zeros(len(inputs))  # the first step at which each may switch
        self._before: tuple[Mask, Array] = self.on, self.free_at  # before the step's command

    def restore(self, index: int, on: bool, free_at: float) -> None:
        self.on[index], self.free_at[index] = on, free_at
        self._before = self.on, self.free_at

    @property
    def waits(self) -> Array:
        """For how many steps each input must stay on or off, counting the present one."""
        return np.maximum(self.free_at - self._step, 0)

    def observe(self, step: int, inputs: Array) -> None:
        """At the start of a step. A switch that was not commanded counts from now."""
        self._step = step
        if not self.timed:
            return
        on, (was_on, was_free_at) = self.rules.are_on(inputs), self._before
        undone = (on != self.on) & (on == was_on)  # the last command had no effect
        self.on = np.where(undone, on, self.on)
        self.free_at = np.where(undone, was_free_at, self.free_at)
        self.note(inputs)
        self._before = self.on, self.free_at

    def note(self, inputs: Array, *, late: bool = False) -> Mask:
        """The inputs now stand here. Returns those that have switched too soon.

        A switch that comes `late` in a step counts from the next.
        """
        if not self.timed:
            return np.zeros(len(inputs), bool)
        on = self.rules.are_on(inputs)
        switched = on != self.on
        too_soon = switched & (self.waits > 0)
        least = np.where(on, self._least[1], self._least[0])
        free_at = self._step + least + late * (least > 0)
        # The minimum only matters where the steps have been numbered anew.
        self.free_at = np.where(switched, free_at, np.minimum(self.free_at, free_at + 1))
        self.on = on
        return np.asarray(too_soon)

    def allowed(self, wanted: Array, applied: Array, due: Mask, fixed: Mask) -> Array:
        """The nearest inputs that keep the rules. Those that are not `due` stay as applied.

        Of an exclusive group, an input that others move goes first, then one that must stay on,
        then a fixed one, and then the one that is wanted furthest from zero.
        """
        inputs, is_bound = self.rules.nearest(wanted), self.waits > 0
        for switch in self.rules.switches:
            index = switch.index
            if is_bound[index] and switch.is_on(inputs[index]) != self.on[index]:
                inputs[index] = switch.nearest(applied[index]) if self.on[index] else 0
        inputs = np.where(due, inputs, applied)
        if not self.rules.exclusive:
            return inputs
        shares = np.abs(inputs) / np.where(self._limits.ranges > 0, self._limits.ranges, 1)
        claims = 8 * ~due + 4 * is_bound + 2 * fixed + shares.clip(max=1)
        return np.where(due, self.rules.one_at_a_time(inputs, claims), applied)
