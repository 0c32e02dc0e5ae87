"""What each input really is, from what was commanded and from what the equipment says."""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.rows.inputs import InputLimits

TOLERANCE = 0.01  # of an input's range; a read-back within it is taken to confirm the command
PROGRESS = 0.1  # the share of a commanded move that shows an actuator to be on its way
STRIKES, CALM = 3, 10  # steps without that, until it is stuck; and in agreement, until it is not


class Feedback(NamedTuple):
    """By input, but for the connection."""

    present: Array  # NaN where it is not read
    awaited: Mask  # it can be read, so it must not be guessed
    manual: Mask  # by a switch on the equipment
    refused: Mask  # the last write did not arrive
    resolution: Array
    tolerance: Array  # NaN for the default
    connection: int = 1  # how many there have been, or 0 while there is none

    @classmethod
    def none(cls, inputs: int) -> "Feedback":
        present, tolerance = np.full((2, inputs), np.nan)
        awaited, manual, refused = np.zeros((3, inputs), bool)
        return cls(present, awaited, manual, refused, np.zeros(inputs), tolerance)


class Actuators:
    """The inputs as they are believed to stand, and which of them are stuck."""

    def __init__(self, limits: InputLimits) -> None:
        self.limits = limits
        self.applied = limits.initial.copy()  # over the step before
        self.was_read = np.zeros(len(self.applied), bool)  # since others could last move it
        self.was_written = self.was_read.copy()  # likewise
        self.commanded: Array = np.full(len(self.applied), np.nan)  # at the step before
        self._last_read = self.commanded.copy()
        self._strikes, self._calm = np.zeros((2, len(self.applied)), int)
        self._before, self._connection = self.applied, -1
        self._measured = self.applied  # at the start of this step; the rate limit counts from here
        self._amended = self.was_read.copy()  # after the step's own command

    @property
    def stuck(self) -> Mask:
        return self._strikes >= STRIKES

    @property
    def overruled(self) -> Mask:
        """The inputs that did not hold one commanded value over the step before."""
        return np.asarray(np.isnan(self.commanded) | self.stuck | self._amended)

    def assume(self, applied: Array) -> None:
        """The inputs stand here, whatever was commanded."""
        self.applied, self.commanded = applied, np.full(len(applied), np.nan)

    def observe(self, feedback: Feedback, told: Array, is_free: Mask | bool = False) -> None:
        """Settle `applied`. An operator has `told` where some inputs in manual stand.

        What was known of an input is void while others are free to move it, or the link is down.
        """
        was_lost = not feedback.connection or self._connection not in (-1, feedback.connection)
        for known in (self.was_read, self.was_written):
            known &= ~np.logical_or(is_free, was_lost)
        self._connection = feedback.connection
        present, commanded = feedback.present, self.commanded
        read, written = np.isfinite(present), np.isfinite(commanded)
        tolerance = self._tolerance(feedback)
        agrees = np.abs(present - commanded) <= tolerance
        moved = (present - self._last_read) * np.sign(commanded - self._last_read)
        on_its_way = moved > np.maximum(
            PROGRESS * np.abs(commanded - self._last_read), tolerance / 2
        )
        self._calm = (self._calm + 1) * (agrees | ~written | ~read)
        self._strikes += read & written & ~agrees & ~feedback.refused
        self._strikes[on_its_way | (self._calm >= CALM)] = 0

        # A read-back's noise would pass into every move, so one that agrees is not used.
        believed = np.where(written & feedback.refused, self._before, self.applied)
        believed = np.where(np.isfinite(told), told, believed)
        self.applied = np.where(read & (self.stuck | ~agrees), present, believed)
        self._measured, self._last_read = self.applied, np.where(read, present, self._last_read)
        self.was_read = self.was_read | read

    def locate(self, feedback: Feedback, told: Array) -> None:
        """Between two steps: where the inputs that others move have got to."""
        is_read = np.isnan(self.commanded) & np.isfinite(feedback.present)
        moved = np.where(is_read, feedback.present, told)
        self.applied = np.where(np.isnan(moved), self.applied, moved)
        self._measured = np.where(np.isnan(moved), self._measured, moved)

    def allowed(self, wanted: Array) -> Array:
        """The rate limit counts from where an input stands.

        As far as it can, it also counts from the last command and from the start of the step.
        """
        last = np.where(np.isfinite(self.commanded), self.commanded, self.applied)
        for start in (last, self._measured, self.applied):
            wanted = self.limits.clip(wanted, start)
        return wanted

    def command(self, inputs: Array, written: Mask) -> None:
        self._before, self.commanded = self.applied, np.where(written, inputs, np.nan)
        self.applied = np.where(written, inputs, self.applied)
        self.was_written, self._amended = self.was_written | written, np.zeros(len(inputs), bool)

    def amend(self, inputs: Array, written: Mask) -> None:
        """A further command for some inputs, within the same step."""
        self.commanded = np.where(written, inputs, self.commanded)
        self.applied = np.where(written, inputs, self.applied)
        self.was_written, self._amended = self.was_written | written, self._amended | written

    def _tolerance(self, feedback: Feedback) -> Array:
        limits, size = self.limits, np.abs(np.nan_to_num(feedback.present))
        span, rate = limits.upper - limits.lower, np.minimum(limits.rate_upper, -limits.rate_lower)
        usual = np.minimum(TOLERANCE * np.where(np.isfinite(span), span, size), rate / 2)
        tolerance = np.where(np.isnan(feedback.tolerance), usual, feedback.tolerance)
        return np.asarray(np.maximum(tolerance, 0.51 * feedback.resolution) + 1e-6 * size)
