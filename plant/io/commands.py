"""What operators want of the plant's side."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from meshmpc.plant.forecast import Forecast
from meshmpc.plant.world import ValueName, World


@dataclass(frozen=True)
class OperatorCommands:
    """They take effect whatever the agents do. An input goes by its position in the network."""

    paused: bool = False
    shadow: bool = False
    manual: Mapping[int, float | None] = field(default_factory=dict)  # where each stands, if told
    forecasts: Mapping[ValueName, Forecast] = field(default_factory=dict)
    fixed: Mapping[int, float] = field(default_factory=dict)  # the value that is to be written

    def of_site(self, world: World) -> "OperatorCommands":
        """Without the forecasts of other sites' agents."""
        own = {name: each for name, each in self.forecasts.items() if name in world.named}
        return replace(self, forecasts=own)
