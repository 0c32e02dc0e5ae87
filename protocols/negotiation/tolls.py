"""What the holder of a limit charges for going over it, sweep by sweep.

This is the negotiated congestion of McMurchie and Ebeling (PathFinder, FPGA 1995). A low toll lets
an agent that needs a full stage push in, and a rising toll drives out whoever can yield most
cheaply. Keeping the limit from the start would starve whoever comes last.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.strict import HARD, METERED
from meshmpc.mpc.switching.model import LocalModel
from meshmpc.mpc.switching.terms import ROUNDING, Kind, Terms

GROWTH = 3.0  # of a toll in each sweep
# The last toll of a meter is this far below a hard limit's penalty, and that of a shared limit this
# far above. So the three give way in the same order as in the relaxed problem.
APART = 10.0


class Tolls:
    """One agent's hinges and hard rows, with a toll on each limit that involves a neighbour."""

    def __init__(self, model: LocalModel, curvatures: Array, sizes: Array, stake: float) -> None:
        """`curvatures` and `sizes` are those that the greeting has agreed for each copy."""
        limits, strictness = model.limits, model.strictness
        effects = np.abs(limits.rows @ model.directly)
        self._is_tolled = (strictness > 0) & effects.any(axis=1)
        self._is_shared = np.isinf(strictness)
        effects[effects == 0] = np.nan
        levers = np.fmin.reduce(effects * sizes, axis=1, initial=np.inf)
        self._rounding = ROUNDING * levers
        last = limits.prices * np.where(strictness == METERED, HARD / METERED / APART, 1)
        last = np.where(self._is_shared & self._is_tolled, APART * HARD * stake / levers, last)
        # The first toll is the price at which ADMM's penalty moves the cheapest member by its size.
        first = np.fmin.reduce(curvatures * sizes / effects, axis=1, initial=np.inf)
        self._first = np.where(self._is_tolled, np.minimum(first, last), last)
        is_limit = self._is_tolled | (strictness == METERED)
        self._last = limits._replace(
            prices=last, kinds=np.where(is_limit, Kind.LAST_TOLL, limits.kinds)
        )

    def terms(self, rises: float) -> Terms:
        """After so many rises, which may be infinitely many."""
        if np.isinf(rises):
            return self._last
        last, risen = self._last, self._first * GROWTH**rises
        rising = self._is_tolled & (risen < last.prices)
        prices, kinds = (
            np.where(rising, risen, last.prices),
            np.where(rising, Kind.TOLL, last.kinds),
        )
        return last._replace(prices=prices, kinds=kinds)

    def congestion(self, trajectory: Array, rises: float) -> tuple[bool, bool]:
        """Whether a limit is exceeded whose toll can still rise, and whether a shared limit is."""
        over = self._is_tolled & (self._last.excess(trajectory) > self._rounding)
        can_rise = self.terms(rises).kinds == Kind.TOLL
        return bool((over & can_rise).any()), bool((over & self._is_shared).any())
