"""The equipment of all sites as one plant, for work that is done from one process."""

from collections.abc import Callable, Sequence

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.plant.actuators import Feedback
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.world import ValueName


class Sites:
    """It has the methods of `Equipment`, and counts as connected while every site is."""

    def __init__(self, makers: Sequence[Callable[[], Equipment]]) -> None:
        self._sites, self.step = [make() for make in makers], 0
        self.inputs = {index: point for each in self._sites for index, point in each.inputs.items()}
        self.measured = {name for each in self._sites for name in each.measured}

    def reset(self, episode: int) -> None:
        self.step = 0

    def measure(self) -> tuple[Array, Array]:
        for each in self._sites:
            each.step = self.step
        readings, window = self._sites[0].measure()
        for each in self._sites[1:]:
            theirs, loads = each.measure()
            measured = [binding.position for binding in each.site.of("disturbance")]
            readings, window[:, measured] = np.fmax(readings, theirs), loads[:, measured]
        return readings, window

    def forecasts(self) -> dict[ValueName, Forecast | float]:
        return {name: value for each in self._sites for name, value in each.forecasts().items()}

    def feedback(self) -> Feedback:
        """A site's entries for other sites' inputs are NaN, zero or false."""
        found = [each.feedback() for each in self._sites]
        connections = [each.connection for each in found]
        whole = Feedback(*(np.fmax.reduce(parts) for parts in zip(*found, strict=True)))
        return whole._replace(connection=sum(connections) if all(connections) else 0)

    def refusal(self, index: int) -> str | None:
        """Why the last write to an input did not arrive."""
        link = next(each.link for each in self._sites if index in each.inputs)
        return link.fault or link.refusal(self.inputs[index])

    def link_fault(self) -> str | None:
        faults = (f"{each.site.name}: {each.link.fault}" for each in self._sites if each.link.fault)
        return next(faults, None)

    def apply(self, inputs: Array) -> None:
        for each in self._sites:
            each.apply(inputs)

    def beat(self) -> None:
        for each in self._sites:
            each.beat()

    def relinquish(self, inputs: Mask) -> None:
        for each in self._sites:
            each.relinquish(inputs & np.isin(np.arange(len(inputs)), list(each.inputs)))

    def close(self) -> None:
        """No successor follows, so what was written is relinquished."""
        for each in self._sites:
            each.hand_back()
            each.close()
