"""What the holder of a limit charges for going over it, stage by stage.

This is negotiated congestion, as in the PathFinder router of McMurchie and Ebeling (FPGA 1995). A
low toll lets an agent that needs a full stage push in, and a rising toll drives out whoever can
yield most cheaply. Keeping the limit from the start would starve whoever comes last.
"""

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.strict import HARD, METERED
from meshmpc.mpc.switching.model import LocalModel
from meshmpc.mpc.switching.terms import ROUNDING, Kind

# The last toll of a meter is this far below a hard limit's penalty, and that of a shared limit this
# far above. So the three give way in the same order as in the relaxed problem.
APART = 10.0


class Tolls:
    """One agent's hinges and hard rows, with a toll on each limit that involves a neighbour."""

    def __init__(self, model: LocalModel, curvatures: Array, sizes: Array, stake: float) -> None:
        """`curvatures` and `sizes` are those that the greeting has agreed for each copy."""
        limits, strictness = model.limits, model.strictness
        effects = np.abs(limits.rows @ model.directly)
        is_tolled = (strictness > 0) & effects.any(axis=1)
        self.is_shared: Mask = is_tolled & np.isinf(strictness)
        effects[effects == 0] = np.nan
        self._levers = levers = np.fmin.reduce(effects * sizes, axis=1, initial=np.inf)
        self._rounding = ROUNDING * np.where(
            is_tolled, levers, np.abs(limits.rows @ model.by_own) @ model.units
        )
        last = limits.prices * np.where(strictness == METERED, HARD / METERED / APART, 1)
        self._last = np.where(self.is_shared, APART * HARD * stake / levers, last)
        # The first toll is the price at which ADMM's penalty moves the cheapest member by its size.
        first = np.fmin.reduce(curvatures * sizes / effects, axis=1, initial=np.inf)
        # The relaxed plan's multiplier would be too high, as whole loads then never push in.
        self._first = np.where(is_tolled, np.minimum(first, self._last), self._last)
        kinds = np.where(is_tolled | (strictness == METERED), Kind.TOLL, limits.kinds)
        self.terms = limits._replace(prices=self._last, kinds=kinds)

    def exceeded(self, trajectory: Array) -> Mask:
        is_over = self.terms.excess(trajectory) > self._rounding
        return np.asarray(is_over & (self.terms.kinds == Kind.TOLL))

    def rise(self, trajectory: Array) -> bool:
        """Raise the toll of each stage that is over. Says whether any could still rise.

        A stage that is over by n of its smallest member gets n + 1 times its toll. So the last
        place is given away by small steps, and a crowd is driven out in few sweeps.
        """
        before, crowd = self.terms.prices, self.terms.excess(trajectory) / self._levers
        risen = np.minimum((1 + np.maximum(crowd, 1)) * before, self._last)
        self.terms = self.terms._replace(prices=np.where(self.exceeded(trajectory), risen, before))
        return bool((self.terms.prices > before).any())

    def open(self) -> None:
        """Every toll goes to its lowest."""
        self.terms = self.terms._replace(prices=self._first)

    def close(self) -> None:
        """Every toll goes to its highest."""
        self.terms = self.terms._replace(prices=self._last)
