"""From a scenario and the options of `serve` to what is to run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from meshmpc.actors.configuration import Configuration
from meshmpc.actors.placement import Members, Side
from meshmpc.driver.recipes import RecipeLike, for_agents
from meshmpc.driver.runtime import Runtime, members_of
from meshmpc.plant.equipment.site import WRITTEN, Site
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.plant.world import Plant, ValueName
from meshmpc.protocols.frames import PLANT
from meshmpc.scenario.equipment import equipment_at, period_warnings, sites_of
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.warnings import islands, setpoints_out_of_reach, setpoints_outside_limits
from meshmpc.service.frontier import border_side, frontier_of
from meshmpc.service.settings import Settings
from meshmpc.storage.policy import Policy
from meshmpc.storage.record import Rotation


@dataclass(frozen=True)
class Options:
    period: float
    runtime: Runtime
    url: str | None = None  # in place of the scenario's equipment
    plant: Callable[[], Plant] | None = None  # in place of either
    policy: Policy | None = None
    folder: Path | None = None
    record: Path | None = None
    shadow: bool = False
    seed: int = 0
    rotation: Rotation = field(default_factory=Rotation)  # of the record
    recipe: RecipeLike = "robust"
    key: Path | None = None  # of an owner's certificate
    settlement: Path | None = None


class Setup:
    """Making one checks everything, so that bad input is refused before anything is touched."""

    def __init__(
        self,
        base: Scenario,
        settings: Settings,
        options: Options,
        told: Iterable[ValueName] = (),
        step: int = 0,
    ) -> None:
        """`told` are the values that have a forecast now, and `step` is the present one."""
        self.base, self._options, self._step = base, options, step
        self.sites = [] if options.plant else sites_of(base, options.url, options.period)
        pointed = [each.value_name for site in self.sites for each in site.of("forecast", "price")]
        self.scenario = settings.scenario(base, [*told, *pointed])
        world = self.scenario.world
        simulator = partial(Simulator, base.world, DrawnNoise(base.world, options.seed, EVALUATION))
        worlds, plants = {PLANT: world}, {PLANT: options.plant or simulator}
        for number, site in enumerate(self.sites):
            worlds[PLANT - number] = own = world.of_site(site.agents)
            plants[PLANT - number] = equipment_at(own, site)
        self.recipe = for_agents(options.recipe, self.scenario)
        specs = settings.specs(self.scenario, options.period, options.seed)
        is_simulated = not (options.plant or self.sites)
        frontier = frontier_of(self.scenario, self.sites, is_simulated, options.period, options.key)
        self._border_side = PLANT - border_side(base, self.sites) if frontier else None
        self.configuration = Configuration(
            settings.version, options.period, specs, worlds, plants, frontier
        )

    @cached_property
    def warnings(self) -> list[str]:
        on_equipment = period_warnings(self.base, self._options.period) if self.sites else ()
        return [
            *on_equipment,
            *self.base.clock_warnings,
            *islands(self.base),
            *setpoints_outside_limits(self.scenario, self._step),
            *setpoints_out_of_reach(self.scenario, self._step),
        ]

    @cached_property
    def members(self) -> Members:
        whole = Side("plant", range(len(self.base.names)), with_driver=bool(self._options.plant))
        sides = {PLANT - number: self._side(site) for number, site in enumerate(self.sites)}
        members = members_of(self.base, self._options.runtime, sides or {PLANT: whole})
        return replace(members, border_side=self._border_side)

    def _side(self, site: Site) -> Side:
        twins = [each for each in self.sites if each.name == site.name]
        name = (
            site.name if twins[0] is site else f"{site.name} for {self.base.names[site.agents[0]]}"
        )
        here = site.is_loopback or bool(site.credentials.ca or site.credentials.cert)
        writes = [site.identity(each.point) for each in site.of(*WRITTEN)]
        return Side(name, site.agents, site.is_own, here and not site.node, writes)
