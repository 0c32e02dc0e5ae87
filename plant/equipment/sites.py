"""The equipment of all sites as one plant, for work that is done from one process."""

from collections.abc import Callable, Sequence

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.plant.actuators import Feedback
from meshmpc.plant.equipment.equipment import Equipment


class Sites:
    def __init__(self, makers: Sequence[Callable[[], Equipment]]) -> None:
        self._sites, self.step = [make() for make in makers], 0

    def reset(self, episode: int) -> None:
        self.step = 0

    def measure(self) -> tuple[Array, Array]:
        readings, window = self._sites[0].measure()
        for each in self._sites[1:]:
            theirs, loads = each.measure()
            measured = [binding.position for binding in each.site.of("disturbance")]
            readings, window[:, measured] = np.fmax(readings, theirs), loads[:, measured]
        return readings, window

    def feedback(self) -> Feedback:
        """A site's entries for other sites' inputs are NaN, zero or false."""
        found = zip(*(each.feedback() for each in self._sites), strict=True)
        return Feedback(*(np.fmax.reduce(parts) for parts in found))

    def apply(self, inputs: Array) -> None:
        """An input whose switch is at manual is left alone."""
        self.step += 1
        for each in self._sites:
            each.apply(np.where(each.feedback().manual, np.nan, inputs))
            each.beat()

    def close(self) -> None:
        for each in self._sites:
            each.close()
