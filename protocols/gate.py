"""Telling a wild reading from a real jump, by the validation gate of target tracking.

A reading is set aside if it misses its prediction by far more than anything that its sensor has
shown lately. Two in a row are never set aside, so a real jump is believed one reading late.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask

WILD = 5.0  # times the largest recent error or move
REMEMBERED = 50  # steps


class Gate(NamedTuple):
    """It is a value, so that a step can be judged again from the same past."""

    sizes: Array  # by step, the newest first: each believed reading's error or move, if larger
    last: Array  # the last reading that was believed, for each sensor
    struck: Array  # 1 for a sensor whose last reading was set aside

    @classmethod
    def new(cls, sensors: int) -> "Gate":
        return cls(np.zeros((0, sensors)), np.full(sensors, np.nan), np.zeros(sensors))

    def judged(self, readings: Array, expected: Array, noise: Array | float) -> tuple["Gate", Mask]:
        """The gate after these readings, and which of them are wild.

        `noise` is the largest error that noise alone usually causes. A move that the model expects
        widens the gate too, since the model's gain may be wrong.
        """
        errors = np.abs(readings - expected)
        usual = np.fmax(self.sizes.max(axis=0, initial=0), np.abs(expected - self.last))
        wild = (errors > WILD * np.fmax(usual, noise)) & (self.struck == 0)
        read = np.isfinite(readings)
        believed = read & ~wild
        size = np.where(believed, np.fmax(np.fmax(errors, np.abs(readings - self.last)), 0), 0)
        after = Gate(
            np.vstack([size, self.sizes[: REMEMBERED - 1]]),
            np.where(believed, readings, self.last),
            np.where(read, wild, self.struck),
        )
        return after, wild
