"""Costs that are measured, in place of those that the scenario's terms charge."""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.equipment.equipment import Equipment

RESET = 0.5  # a running total that loses more than this share in one step has been set back


class CostPoints:
    """An agent's `cost` point has all that a step cost. Its `bill` point has a running total,
    whose rise stands for what the scenario's prices and meters charge."""

    def __init__(self, equipment: Equipment) -> None:
        self._equipment, self._totals = equipment, dict[int, float]()

    def corrected(self, costs: Array, billed: Array) -> Array:
        """For the step that has just ended. `billed` is the part of `costs` that a bill has."""
        found, before, self._totals = costs.copy(), self._totals, self._equipment.numbers("bill")
        for agent, total in self._totals.items():
            last = before.get(agent, np.nan)
            is_reset = abs(total) < (1 - RESET) * abs(last)
            found[agent] += np.nan if is_reset else total - last - billed[agent]
        for agent, cost in self._equipment.numbers("cost").items():
            found[agent] = cost
        return found
