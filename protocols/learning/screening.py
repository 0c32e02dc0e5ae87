"""Which steps may be learned from. A flaw that one agent finds makes all agents drop the step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.rows.remainders import Remainders
from meshmpc.mpc.stepping import with_model
from meshmpc.protocols.gate import Gate
from meshmpc.protocols.learning.experience import BLOCK

# A step is `VOID` if a reading was missing or wild, or an input was in manual or not delivered.
# Its cost is then unknown. It is `FROZEN` if a reading stood still that should have moved.
VOID, FROZEN = 0, 1  # the columns of `flaws`
ROUNDING = 1e-9  # of a reading; a smaller change is none


@dataclass
class Stillness:
    """Finds frozen sensors. A reading may repeat because it is coarse, or because all is at rest.

    So a sensor is frozen only once the model has expected it to move by two of its smallest steps,
    both with and without the model's usual error. It stays so until its reading changes.
    """

    resolution: Array  # the smallest change that each sensor has shown
    bias: Array  # the running mean of the model's errors
    owed: Array  # two rows: the move that was expected since the last change, without and with it
    frozen: Array

    @classmethod
    def new(cls, sensors: int) -> "Stillness":
        zeros = np.zeros(sensors)
        return cls(np.full(sensors, np.nan), zeros, np.zeros((2, sensors)), zeros)

    def found(
        self, before: Array, after: Array, expected_move: Array, noise: Array | float
    ) -> Mask:
        """An expected move within the sensors' `noise` is none."""
        move = after - before
        repeats = move == 0
        self.resolution = np.fmin(self.resolution, np.where(repeats, np.nan, np.abs(move)))
        self.owed = np.where(repeats, self.owed + np.array([expected_move, expected_move]), 0)
        self.owed[1] += repeats * self.bias
        rounding = ROUNDING * np.abs(after)
        settled = self.resolution <= rounding  # it has come to rest by ever smaller steps
        overdue = np.abs(self.owed).min(axis=0) > np.fmax(2 * self.resolution, rounding + noise)
        frozen = repeats & ((self.frozen > 0) | (overdue & ~settled))
        surprise = np.nan_to_num(move - expected_move - self.bias)
        # The step in which a sensor thaws begins with a false reading.
        flawed = frozen | (self.frozen > 0)
        self.bias, self.frozen = self.bias + ~flawed * surprise / BLOCK, frozen * 1.0
        return np.asarray(flawed)


class Screen:
    """Holds one agent's readings against its model's predictions, step by step."""

    def __init__(self, problem: Problem) -> None:
        self._problem, sensors = problem, len(problem.outputs)
        self._gate, self._stillness = Gate.new(sensors), Stillness.new(sensors)
        self._wild: Array = np.full(sensors, np.nan)  # the last readings, where they were wild
        self._predicted: Array = np.zeros(problem.layout.states)

    def flaws(
        self,
        transition: Array,
        stages: Array,
        readings: Array,
        void: Mask,
        remainders: Remainders | None = None,
    ) -> Array:
        """A row of (`VOID`, `FROZEN`) for each step.

        `readings` are from before and after each step, and `void` marks the steps that are already
        known to be. The `remainders` go with the `transition`, if the model is not linear.
        """
        found = np.zeros((len(stages), 2))
        with np.errstate(all="ignore"):
            for row, stage, (before, after) in zip(found, stages, readings, strict=True):
                row[:] = self._flaws(transition, remainders, stage.copy(), before, after)
        found[void, VOID] = 1
        return found

    def snapshot(self) -> dict[str, Any]:
        return {
            "gate": list(self._gate),
            "stillness": dict(vars(self._stillness)),
            "last": [self._wild, self._predicted],
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved:
            self._gate, self._stillness = Gate(*saved["gate"]), Stillness(**saved["stillness"])
            self._wild, self._predicted = saved["last"]

    def _flaws(
        self,
        transition: Array,
        remainders: Remainders | None,
        stage: Array,
        before: Array,
        after: Array,
    ) -> tuple[bool, bool]:
        problem, x = self._problem, self._problem.layout.x
        was_wild = before == self._wild
        if was_wild.any():  # the agent took that reading for its state
            stage[x] = np.where(was_wild, self._predicted, stage[x])
        stage = with_model(remainders, stage)
        level = problem.outputs.dot(stage)
        stage[x] = self._predicted = transition.dot(stage)
        expected = problem.outputs.dot(with_model(remainders, stage))
        stated = problem.filter.sensor if problem.filter else 0.0
        frozen = bool(self._stillness.found(before, after, expected - level, stated).any())
        if problem.filter:  # it has a gate of its own
            return False, frozen
        # The first steps must show what is usual.
        noise = ROUNDING * np.abs(level) if len(self._gate.sizes) >= BLOCK else np.inf
        self._gate, wild = self._gate._replace(last=level).judged(after, expected, noise)
        self._wild = np.where(wild, after, np.nan)
        return bool((wild | was_wild).any()), frozen
