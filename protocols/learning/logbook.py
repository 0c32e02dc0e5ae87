"""One agent's notes on the trial under way. They are closed block by block, with the neighbours."""

from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import gradient_rows
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import Sample, Transitions
from meshmpc.protocols.learning.margins import pressure
from meshmpc.protocols.learning.rollout import scenes
from meshmpc.protocols.learning.trial import Trial

_LISTS = "open", "measured", "totals", "scenes", "samples"


class Logbook:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.open: list[Array] = []  # for this block: rows of (cost, violated, flaws)
        self.measured: list[Array] = []  # for this block: rows of (both readings, exploration)
        self.totals: list[Array] = []  # the network's sums of the rows of closed blocks
        self.scenes: list[Array] = []  # as a rehearsal needs them
        self.samples: list[Array] = []  # rows of (share of the TD error, gradient)
        self.pressure = np.zeros((2, len(problem.soft.rows)))  # summed over the steps

    def note(self, steps: Transitions, dither: Array) -> None:
        self.open.extend(np.column_stack([steps.costs, steps.violated, steps.flaws]))
        self.measured.extend(np.hstack([steps.readings.reshape(len(dither), -1), dither]))
        self.scenes.extend(scenes(steps))
        if steps.plans:
            sound = ~steps.flaws.any(axis=1)
            self.pressure = self.pressure + pressure(self._problem, steps.plans.multipliers[sound])

    def note_gradients(self, steps: Transitions, blocks: list[str], size: int, kept: slice) -> None:
        rows = np.full((len(steps.costs), 1 + size), np.nan)
        if steps.plans:
            rows[:, 0], rows[:, 1:] = steps.errors, gradient_rows(steps.plans, blocks)
        self.samples.extend(rows[kept])

    async def close_block(self, adder: Adder) -> tuple[Sample, Array]:
        """Returns the block's steps in which no agent has found a flaw, and their own costs."""
        layout, outputs, count = self._problem.layout, len(self._problem.outputs), len(self.open)
        totals = (await adder.total(np.ravel(self.open))).reshape(count, -1)
        self.totals.extend(totals)
        readings, dither = np.split(np.array(self.measured), [2 * outputs], 1)
        rows = np.array(self.scenes[-count:])[:, : layout.size + layout.states]
        costs = np.array(self.open)[:, 0]
        self.open, self.measured, good = [], [], ~totals[:, 2:].any(axis=1)
        sample = Sample(rows[good], readings.reshape(count, 2, outputs)[good], dither[good])
        return sample, costs[good]

    def trial(self) -> Trial:
        totals, stages = (
            np.array(self.totals),
            np.array(self.scenes)[:, : self._problem.layout.size],
        )
        return Trial.of(totals[:, 0], totals[:, 1], totals[:, 2:], stages)

    def good_scenes(self) -> Array:
        return np.asarray(np.array(self.scenes)[~np.array(self.totals)[:, 2:].any(axis=1)])

    def snapshot(self) -> dict[str, Any]:
        return {key: np.array(getattr(self, key)) for key in _LISTS} | {"pressure": self.pressure}

    def restore(self, saved: dict[str, Any]) -> None:
        for key in _LISTS:
            setattr(self, key, list(saved[key]))
        self.pressure = saved["pressure"]
