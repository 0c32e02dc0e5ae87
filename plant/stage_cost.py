"""What the plant charges each agent for a step, by the same rows as the agents plan with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.rows.hinges import LOWER, PENALTY, UPPER, Hinges
from meshmpc.mpc.rows.stage import StageRows
from meshmpc.plant.stage_vectors import StageVectors
from meshmpc.plant.world import World, end_to_end

ON_THE_LIMIT = 1e-6  # an excess below this share of the limit is rounding, not a violation


class StageCost:
    """It remembers the terms' extra variables from step to step, such as the peak so far.

    After each `charge`, `metered` has that step's entry for each of `World.accounts`, and `billed`
    the part of each agent's cost that comes from prices and meters.
    """

    def __init__(self, world: World) -> None:
        self._agents, self._tolerance = len(world.parts), world.tolerance
        self._switching = world.input_limits.switching
        self._input_owners = np.repeat(range(self._agents), [p.layout.inputs for p in world.parts])
        vectors = self._vectors = StageVectors(world)
        everyone = list(vectors.rows.values())
        blocks = [
            vectors.matrix(lambda each: np.vstack([each.cost.errors, each.products.quantities])),
            vectors.matrix(_factors),
            *(vectors.matrix(lambda each, k=kind: _sides(each.hinges, k)) for kind in range(3)),  # type: ignore[misc]
            vectors.matrix(lambda each: each.hinges.rows),
            vectors.matrix(lambda each: each.meters.rows),
        ]
        self._matrix = sparse.vstack(blocks, format="csr")
        self._blocks = end_to_end([block.shape[0] for block in blocks])
        unknown = (self._matrix[:, vectors.unknown] != 0).toarray().ravel() & world.has_peers
        first, second, *_, rows, _ = (unknown[at] for at in self._blocks)
        self._counted = ~(first | second)
        self._product_owners = vectors.owners(lambda each: len(_factors(each)))
        self._hinge_owners = vectors.owners(lambda each: len(each.hinges))
        self._is_priced = np.concatenate(
            [np.arange(len(_factors(each))) >= len(each.cost.errors) for each in everyone]
        )
        self._is_metered = np.concatenate([each.hinges.meters >= 0 for each in everyone])
        self._has_sides = np.hstack([each.hinges.has_sides for each in everyone]) & ~rows
        self._rounding, self._meter_limits = np.hstack([*map(_rounding, everyone)])

        meters = end_to_end([each.layout.meters for each in everyone])
        self._billed = np.concatenate(  # for each item: one more than its meter's position, or zero
            [
                np.where(numbers < 0, 0, 1 + own.start + numbers)
                for of_items in (_meters_of_products, _meters_of_hinges)
                for numbers, own in zip(map(of_items, everyone), meters, strict=True)
            ]
        )
        variables = end_to_end([each.layout.variables for each in everyone])
        self._candidates = vectors.matrix(lambda each: each.maxima.rows)
        self._gates = vectors.matrix(lambda each: each.maxima.gates)
        self._maximised = np.concatenate(
            [own.start + each.maxima.owners for each, own in zip(everyone, variables, strict=True)]
        )
        self._initial = np.concatenate([each.maxima.initial for each in everyone])
        self._names = [name for each in everyone for name in each.variable_titles]
        self._shown = _accounts_in(everyone)
        self.reset()

    @property
    def nothing(self) -> tuple[Array, Mask]:
        """What `charge` stands at before the first step."""
        return np.zeros(self._agents), np.zeros(self._agents, dtype=bool)

    def reset(self) -> None:
        self._memory, self.metered = self._initial, np.full(len(self._shown), np.nan)
        self.billed: Array = np.zeros(self._agents)

    def snapshot(self) -> dict[str, Any]:
        """By name, so that it fits a changed network."""
        values = np.column_stack([self._initial, self._memory]).tolist()
        return dict(zip(self._names, values, strict=True))

    def restore(self, saved: Mapping[str, Any]) -> None:
        """A variable that the scenario now starts at another value starts anew."""
        self._memory = self._initial.copy()
        for index, name in enumerate(self._names):
            if name in saved and saved[name][0] == self._initial[index]:
                self._memory[index] = saved[name][1]

    def charge(
        self, truth: Array, inputs: Array, previous: Array, scheduled: Array
    ) -> tuple[Array, Mask]:
        """Each agent's cost, NaN if it rests on a missing value, and who is outside a limit.

        `truth` has all states and then all outputs, and `scheduled` is a row of `World.scheduled`.
        """
        signals = self._vectors.signals(truth, inputs, previous, scheduled, self._memory)
        self._vectors.work_out_remainders(signals)
        if len(self._memory):
            self._memory = np.zeros(len(self._memory))
            candidates = (self._candidates @ signals) * (self._gates @ signals)
            np.fmax.at(self._memory, self._maximised, candidates)
            signals[self._vectors.variables] = self._memory
        found = self._matrix @ signals
        first, second, lower, upper, penalties, rows, meters = (found[at] for at in self._blocks)
        with np.errstate(all="ignore"):
            products = np.where((second != 0) & self._counted, first * second, 0)
            excess = np.where(self._has_sides, [lower - rows, rows - upper], 0).max(axis=0).clip(0)
            hinges = excess * penalties
        costs = np.bincount(self._product_owners, products, self._agents)
        costs = costs + np.bincount(self._hinge_owners, hinges, self._agents)
        priced = np.bincount(
            self._product_owners, np.where(self._is_priced, products, 0), self._agents
        )
        metered = np.where(self._is_metered, hinges, 0)
        self.billed = np.add(
            priced, np.bincount(self._hinge_owners, metered, self._agents), dtype=float
        )
        if self._switching:
            starts = self._switching.start_costs(inputs, previous)
            costs = costs + np.bincount(self._input_owners, starts, self._agents)
        rounding = self._rounding
        if len(meters):
            bills = np.bincount(self._billed, np.append(products, hinges), 1 + len(meters))[1:]
            self.metered = np.concatenate([meters, bills, self._memory])[self._shown]
            # As with an input that is scaled down, what is within ADMM's tolerance goes unsaid.
            limits = np.abs(np.where(self._has_sides[UPPER] & (rows > upper), upper, lower))
            sizes = np.where(limits > 0, limits, self._meter_limits)
            rounding = np.where(self._meter_limits > 0, self._tolerance * sizes, rounding)
        outside = np.bincount(self._hinge_owners, excess > rounding, self._agents) > 0
        return np.asarray(costs, float), outside


def _factors(rows: StageRows) -> Array:
    """What the errors and the quantities are multiplied by."""
    return np.vstack([rows.cost.weight @ rows.cost.errors, rows.products.prices])


def _sides(hinges: Hinges, kind: int) -> Array:
    """The rows that give the lower sides, the upper sides or the penalties. An open side is 0."""
    usual = {LOWER: hinges.lower, UPPER: hinges.upper, PENALTY: hinges.penalty}[kind]
    rows = hinges.varying[:, kind].copy()
    rows[:, -1] += np.where(hinges.varies[kind] | np.isinf(usual), 0, usual)
    return rows


def _rounding(rows: StageRows) -> Array:
    """For each hinge: the excess that is no violation, and the size of a meter that it limits."""
    soft = rows.soft
    sizes = np.nan_to_num(np.abs([soft.lower, soft.upper]), posinf=0).max(axis=0)
    sizes = np.minimum(sizes, np.where(soft.upper > soft.lower, soft.upper - soft.lower, np.inf))
    found = np.repeat([[np.inf], [0]], len(rows.hinges), 1)
    found[0, : len(soft)] = ON_THE_LIMIT * np.where(sizes > 0, sizes, 1e-3)
    found[1, : len(soft)] = np.append(rows.meters.sizes, 0)[soft.meters]
    return found


def _meters_of_products(rows: StageRows) -> Any:
    return np.append(np.full(len(rows.cost.errors), -1), rows.products.meters)


def _meters_of_hinges(rows: StageRows) -> Any:
    return rows.hinges.meters


def _accounts_in(everyone: list[StageRows]) -> Any:
    """The position of each account's entry in (all meters, all bills, all extra variables)."""
    meters = end_to_end([each.layout.meters for each in everyone])
    variables, count = end_to_end([each.layout.variables for each in everyone]), meters[-1].stop
    found = []
    for rows, own, extra in zip(everyone, meters, variables, strict=True):
        positions = np.r_[own, count + own.start : count + own.stop, 2 * count + np.r_[extra]]
        found += positions[list(rows.accounts.values())].tolist()
    return np.array(found, int)
