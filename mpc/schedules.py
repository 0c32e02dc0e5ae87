"""Values that follow the steps: disturbances, set-points, limits and prices."""

from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array, Indices


@dataclass(frozen=True)
class Schedule:
    """`values[i]` holds from `steps[i]` on. The first step is 0."""

    steps: Indices
    values: Array
    repeat: int | None = None
    forecast: bool = False
    repeat_from: int = 0  # the steps before this one come only once

    @classmethod
    def constant(cls, values: Array) -> "Schedule":
        return cls(np.zeros(1, int), values[None])

    def at(self, steps: Indices) -> Array:
        if self.repeat:
            steps = np.minimum(steps, (steps - self.repeat_from) % self.repeat + self.repeat_from)
        return self.values[self.steps.searchsorted(steps, side="right") - 1]

    @property
    def changes(self) -> Indices:
        """The steps at which it takes each of its values."""
        return self.steps

    def windows(self, steps: Indices, stages: int) -> Array:
        """What the agent is told at each of these steps."""
        return self.at(steps[:, None] + self.forecast * np.arange(stages))


Timed = Array | Schedule


def at_step(value: Timed, step: int) -> Array:
    return value.at(np.array([step]))[0] if isinstance(value, Schedule) else value


def all_values(value: Timed) -> Array:
    """One row for each that it ever takes."""
    return value.values if isinstance(value, Schedule) else value[None]
