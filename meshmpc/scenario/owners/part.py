"""What makes a file one owner's part of a network, before its agents are compiled."""

from collections.abc import Mapping

from meshmpc.errors import InputError
from meshmpc.plant.world import ValueName
from meshmpc.scenario import schema
from meshmpc.scenario.owners.foreign import Foreign
from meshmpc.scenario.owners.keys import check_is_protected, owner_of
from meshmpc.scenario.owners.limits import SIDES, CrossingLimit


class OwnersPart:
    """`shared_limits` are the file's, with the own part in place of each that crosses."""

    def __init__(self, file: schema.ScenarioFile, agents: Mapping[str, schema.Agent]) -> None:
        assert file.owner is not None
        self.owner, self.owners = file.owner, owner_of(file.owners, agents, file.owner)
        check_is_protected(file.owners)
        check_can_cross(file, agents)
        self.foreign = Foreign(file.border.signals, self.owners, file.owner)
        self.crossing: list[CrossingLimit] = []
        self.shared_limits = list(file.shared_limits)
        names = [limit.name for limit in file.shared_limits] + list(file.meters)
        for index, limit in enumerate(file.shared_limits):
            if limit.shares or not {*self.foreign.agents}.isdisjoint(limit.inputs):
                self.crossing.append(CrossingLimit.of(limit, index, self.owners, file.owner))
                self.shared_limits[index] = self.crossing[-1].own_part
                if names.count(limit.name) > 1:
                    cause = "is that of another limit or a meter too; rename one"
                    raise InputError(f"shared_limits[{index}].name", cause)

    @property
    def told(self) -> set[ValueName]:
        return {(each.given.name or "", side) for each in self.crossing for side in SIDES}


def part_of(file: schema.ScenarioFile, agents: Mapping[str, schema.Agent]) -> OwnersPart | None:
    """None for a whole scenario, which runs as one service whatever `owners` it names."""
    if file.owner is not None:
        return OwnersPart(file, agents)
    owner_of(file.owners, agents, None)
    return None


def check_can_cross(file: schema.ScenarioFile, agents: Mapping[str, schema.Agent]) -> None:
    """What needs all agents to take turns, or to count alike, has no way across a border."""
    for name, agent in agents.items():
        switching = [each for each in agent.inputs or () if getattr(each, "values", None)]
        if switching or agent.limits.exclusive:
            place = f"agents.{name}." + ("inputs" if switching else "limits.exclusive")
            cause = "needs negotiation among all agents, which does not cross between owners"
            raise InputError(place, f"an input that switches {cause}")
    fixed = {
        "deployment.iterations": file.deployment.iterations,
        "solver.penalty": file.solver.penalty,
    }
    for place in (key for key, value in fixed.items() if value is not None):
        raise InputError(place, "cannot be fixed where there are several owners; leave it out")
