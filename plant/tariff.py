"""What the plant charges each agent for a step."""

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.world import World, stacked

ON_THE_LIMIT = 1e-6  # an excess below this share of the limit is rounding, not a violation


class Tariff:
    def __init__(self, world: World) -> None:
        parts = world.parts
        self._agents, self._stage_vectors = len(parts), world.stage_vectors
        kinds = [
            [p.quadratic for p in parts],
            [p.flows for p in parts],
            [p.soft.rows for p in parts],
        ]
        self._matrix = sparse.vstack([stacked(blocks) for blocks in kinds], format="csr")
        self._lower = np.concatenate([part.soft.lower for part in parts])
        self._upper = np.concatenate([part.soft.upper for part in parts])
        self._price = np.concatenate([part.soft.violation for part in parts])
        self._rows = self._matrix.shape[0] - len(self._price)  # where the soft limits start
        sizes = np.nan_to_num(np.abs([self._lower, self._upper]), posinf=0).max(axis=0)
        self._rounding = ON_THE_LIMIT * np.where(sizes > 0, sizes, 1e-3)
        self._row_owner = _owners([len(part.soft.rows) for part in parts])
        self._owner = np.concatenate(
            [
                _owners([part.layout.size for part in parts]),
                _owners([len(part.flows) for part in parts]),
                self._row_owner,
            ]
        )

    def charge(self, states: Array, inputs: Array, disturbances: Array) -> tuple[Array, Mask]:
        """Each agent's cost, NaN if it rests on a missing value, and who is outside a limit."""
        z = np.concatenate([states, inputs, disturbances, [1.0]])[self._stage_vectors]
        items = self._matrix @ z
        weighted, flows, values = items[: len(z)], items[len(z) : self._rows], items[self._rows :]
        with np.errstate(all="ignore"):
            excess = np.maximum(0, np.maximum(self._lower - values, values - self._upper))
            np.multiply(weighted, z, out=weighted, where=weighted != 0)
            flows[:], values[:] = np.abs(flows), self._price * excess
        outside = np.bincount(self._row_owner, excess > self._rounding, self._agents) > 0
        return np.bincount(self._owner, items, self._agents).astype(float), outside


def _owners(counts: list[int]) -> Indices:
    return np.repeat(np.arange(len(counts)), counts)
