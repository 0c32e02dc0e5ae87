"""What the plant charges each agent for a step."""

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.world import Subsystem, World, stacked

ON_THE_LIMIT = 1e-6  # an excess below this share of the limit is rounding, not a violation
_ONE = np.ones(1)


class StageCost:
    """All but the quadratic is a sum of hinges: a price times the positive part of a row on z."""

    def __init__(self, world: World) -> None:
        parts = world.parts
        self._agents, self._stage_vectors = len(parts), _stage_vectors(world)
        rows, prices, rounding = zip(*map(_hinges, parts), strict=True)
        errors, weighted = zip(*(part.cost.factors for part in parts), strict=True)
        self._matrix = sparse.vstack(
            [stacked(errors), stacked(weighted), stacked(rows)], format="csr"
        )
        self._owner = np.concatenate([_owners([*map(len, blocks)]) for blocks in (errors, rows)])
        self._prices, self._rounding = np.concatenate(prices), np.concatenate(rounding)
        self._errors = sum(map(len, errors))

    @property
    def nothing(self) -> tuple[Array, Mask]:
        """What `charge` stands at before the first step."""
        return np.zeros(self._agents), np.zeros(self._agents, dtype=bool)

    def charge(
        self, truth: Array, inputs: Array, previous: Array, scheduled: Array
    ) -> tuple[Array, Mask]:
        """Each agent's cost, NaN if it rests on a missing value, and who is outside a limit.

        `truth` has all states and then all outputs, and `scheduled` is a row of `World.scheduled`.
        """
        z = np.concatenate([truth, inputs, previous, scheduled, _ONE]).take(self._stage_vectors)
        found, count = self._matrix @ z, self._errors
        errors, items = found[:count], found[count:]
        weighted, hinges = items[:count], items[count:]
        outside = np.bincount(self._owner[count:], hinges > self._rounding, self._agents) > 0
        with np.errstate(all="ignore"):
            np.multiply(weighted, errors, weighted, where=weighted != 0)
            np.multiply(np.maximum(hinges, 0), self._prices, hinges)
        return np.asarray(np.bincount(self._owner, items, self._agents), float), outside


def _stage_vectors(world: World) -> Indices:
    """End to end, as positions among the arguments of `charge`. Of the lags it uses only moves."""
    states, outputs, inputs = (
        each[-1].stop for each in (world.states, world.outputs, world.inputs)
    )
    found = []
    for index, (part, y) in enumerate(zip(world.parts, world.outputs, strict=True)):
        layout, at = part.layout, np.full(part.layout.size, -1)
        at[: layout.d.stop] = world.positions(index)
        at[layout.all_inputs] += outputs
        at[layout.scheduled] = states + outputs + 2 * inputs + world.told_columns[index]
        at[layout.bias] = states + np.r_[y]
        at[layout.lagged] = [
            at[source] + inputs if source < layout.u.stop else -1 for source, _ in layout.lags
        ]
        found.append(at)
    return np.concatenate(found)


def _hinges(part: Subsystem) -> tuple[Array, Array, Array]:
    """Two for each flow and one for each limit: rows, prices, and what counts as a violation."""
    soft, flows = part.soft, 2 * len(part.flows)
    limits = np.concatenate([-soft.lower, soft.upper])
    rows, kept = np.vstack([-soft.rows, soft.rows]), np.isfinite(limits)
    rows[kept, -1] -= limits[kept]
    sizes = np.nan_to_num(np.abs([soft.lower, soft.upper]), posinf=0).max(axis=0)
    sizes = np.minimum(sizes, np.where(soft.upper > soft.lower, soft.upper - soft.lower, np.inf))
    rounding = ON_THE_LIMIT * np.where(sizes > 0, sizes, 1e-3)
    return (
        np.vstack([part.flows, -part.flows, rows[kept]]),
        np.append(np.ones(flows), np.tile(soft.violation, 2)[kept]),
        np.append(np.full(flows, np.inf), np.tile(rounding, 2)[kept]),
    )


def _owners(counts: list[int]) -> Indices:
    return np.repeat(np.arange(len(counts)), counts)
