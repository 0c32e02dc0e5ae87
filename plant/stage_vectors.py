"""The agents' stage vectors as the plant's side knows them, all in one sparse product."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.rows.remainders import Remainders
from meshmpc.mpc.rows.stage import StageRows
from meshmpc.plant.world import FOREIGN, World, end_to_end, stacked

_CLOSING = np.array([np.nan, 1])  # what is not known here, and the 1


class StageVectors:
    """Each is linear in one step's `signals`. It covers the agents whose rows the world has."""

    def __init__(self, world: World) -> None:
        self.rows = {index: part.rows for index, part in enumerate(world.parts) if part.rows}
        truth, inputs = world.states[-1].stop + world.outputs[-1].stop, world.inputs[-1].stop
        variables = end_to_end([part.layout.variables for part in world.parts])
        count = variables[-1].stop
        remainders = end_to_end([part.layout.remainders for part in world.parts])
        self._unworked = np.full(remainders[-1].stop, np.nan)
        sizes = [truth, inputs, inputs, sum(map(len, world.told_columns)), count, count]
        _, self.inputs, before, scheduled, self.variables, remembered = end_to_end(sizes)
        self.unknown = unknown = remembered.stop + len(self._unworked)
        self._nonlinear: list[tuple[Remainders, Indices]] = []  # with the positions of their z
        positions = []
        for index, rows in self.rows.items():
            layout, at = rows.layout, np.full(rows.layout.size, unknown + 1)
            at[: layout.d.stop] = world.positions(index)
            is_foreign = at == FOREIGN
            at[layout.all_inputs] += world.outputs[-1].stop
            at[layout.scheduled] = scheduled.start + world.told_columns[index]
            at[layout.bias] = world.states[-1].stop + np.r_[world.outputs[index]]
            for column, (source, _) in enumerate(layout.lags, layout.lagged.start):
                if source < layout.u.stop:  # of the lags, costs use only the input before
                    at[column] = at[source] + before.start - self.inputs.start
                is_foreign[column] = is_foreign[source]
            at[is_foreign] = at[layout.copied_meters.start : layout.m.stop] = unknown
            at[layout.v] = self.variables.start + np.r_[variables[index]]
            at[layout.v_before] = remembered.start + np.r_[variables[index]]
            at[layout.g] = remembered.stop + np.r_[remainders[index]]
            self._nonlinear += [(rows.remainders, at)] if rows.remainders else []
            positions.append(at)
        self._matrix = sparse.eye(unknown + 2, format="csr")[np.concatenate(positions)]
        if any(rows.layout.meters for rows in self.rows.values()):
            self._work_out_meters(world)

    def signals(
        self, truth: Array, inputs: Array, previous: Array, scheduled: Array, memory: Array
    ) -> Array:
        """`scheduled` is a row of `World.scheduled`. The extra variables are as in `memory`.

        The remainders are NaN, until `work_out_remainders` has been called.
        """
        known = truth, inputs, previous, scheduled, memory, memory
        return np.concatenate([*known, self._unworked, _CLOSING])

    def work_out_remainders(self, signals: Array) -> None:
        for remainders, at in self._nonlinear:
            signals[at[remainders.formulas.columns]] = remainders.of(signals[at])

    def clear_remainders(self, signals: Array) -> None:
        """Each becomes zero, unless it rests on a signal that is NaN."""
        for remainders, at in self._nonlinear:
            formulas, unknown = remainders.formulas, np.isnan(signals[at])
            unknown[formulas.columns] = False
            signals[at[formulas.columns]] = np.where(formulas.patterns @ unknown, np.nan, 0)

    def matrix(self, rows: Callable[[StageRows], Array]) -> Any:
        """Some rows of each agent, one under another, as a matrix on the signals."""
        return stacked([rows(each) for each in self.rows.values()]) @ self._matrix

    def owners(self, count: Callable[[StageRows], int]) -> Indices:
        return np.repeat(list(self.rows), [count(each) for each in self.rows.values()])

    def _work_out_meters(self, world: World) -> None:
        """From the innermost outward. A copy of a meter at another site stays unknown."""
        blocks = end_to_end([rows.layout.size for rows in self.rows.values()])
        starts = {
            world.parts[i].name: each.start for i, each in zip(self.rows, blocks, strict=True)
        }
        layouts = {part.name: part.layout for part in world.parts}
        copied, metering = np.arange(blocks[-1].stop), []
        for rows, block in zip(self.rows.values(), blocks, strict=True):
            layout = rows.layout
            metering.append(np.eye(layout.size))
            metering[-1][layout.m] = rows.meters.rows
            for name in layout.meter_sources.keys() & starts.keys():
                theirs = starts[name] + layouts[name].m.start + np.array(layout.meter_sources[name])
                copied[block][layout.neighbour_meters[name]] = theirs
        metered = stacked(metering)
        for _ in range(1 + world.nesting):
            self._matrix = (metered @ self._matrix)[copied]
