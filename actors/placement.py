"""Who is to run, and in which host. Members are the agents, by index, and the plant's sides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from meshmpc.protocols.frames import BORDER, FOREIGN
from meshmpc.protocols.topology import Place


@dataclass(frozen=True)
class Side:
    """The part of the plant that one actor serves: a site's equipment, or the whole simulator."""

    name: str
    agents: Sequence[int]
    with_agents: bool = False  # it runs on the node of its first agent
    with_driver: bool = True  # it needs something that only the driver's machine is known to have
    writes: Sequence[str] = ()  # its points on the equipment


@dataclass(frozen=True)
class Members:
    agents: Sequence[str]
    places: Sequence[Place]
    groups: Sequence[Sequence[int]]  # the agents that are to share a host
    sides: Mapping[int, Side]  # `PLANT`, `PLANT - 1`, and so on
    pins: Mapping[int, str] = field(default_factory=dict)  # a node's custom resource or address
    border_side: int | None = None  # in an owner's service: the side that `BORDER` goes by

    @cached_property
    def foreign(self) -> dict[int, list[int]]:
        """Each agent of another owner, with its neighbours here. `BORDER` stands in for all."""
        found: dict[int, list[int]] = {}
        for place in self.places:
            for each in (n for n in place.neighbours if n.index >= FOREIGN):
                found.setdefault(each.index, []).append(place.index)
        return found

    @cached_property
    def peers(self) -> dict[int, list[int]]:
        found = {place.index: [n.index for n in place.neighbours] for place in self.places}
        if self.border_side is not None:
            found[BORDER] = [self.border_side, *{i for own in self.foreign.values() for i in own}]
        return found | {member: list(side.agents) for member, side in self.sides.items()}

    @cached_property
    def side_of(self) -> dict[int, int]:
        return {agent: member for member, side in self.sides.items() for agent in side.agents}

    @cached_property
    def writes(self) -> list[str]:
        return [point for side in self.sides.values() for point in side.writes]

    def pin(self, member: int) -> str | None:
        side = self.sides.get(member)
        if side is None:
            return self.pins.get(member)
        pins = (self.pins.get(agent) for agent in side.agents if side.with_agents)
        return next(filter(None, pins), None)

    def identity(self, member: int) -> str:
        """A member keeps its host over a change of the network for as long as this is the same."""
        if member == BORDER:
            return "border"
        side = self.sides.get(member)
        name = f"site\n{side.name}" if side else f"agent\n{self.agents[member]}"
        return f"{name}\n{self.pin(member) or ''}"


@dataclass(frozen=True)
class Placement:
    members: Members
    groups: Mapping[int, Sequence[int]]  # by host

    @classmethod
    def of(cls, members: Members, homes: Mapping[str, int], first_free: int = 0) -> "Placement":
        """`homes` has the hosts of those that run already, by identity. The rest get new ones."""
        groups: dict[int, list[int]] = {}
        free = count(first_free)
        alone = [*members.sides, *members.peers.keys() & {BORDER}]
        for group in [*members.groups, *([member] for member in alone)]:
            new = [member for member in group if members.identity(member) not in homes]
            for member in sorted({*group} - {*new}):
                groups.setdefault(homes[members.identity(member)], []).append(member)
            if new:
                groups[next(free)] = new
        return cls(members, groups)

    @cached_property
    def home(self) -> dict[int, int]:
        return {member: host for host, group in self.groups.items() for member in group}

    @cached_property
    def homes(self) -> dict[str, int]:
        return {self.members.identity(member): host for member, host in self.home.items()}

    def contacts(self, host: int) -> dict[int, set[int]]:
        """The other hosts that this one talks to, and with whom in each."""
        found: dict[int, set[int]] = {}
        for member in self.groups[host]:
            other = BORDER if member == self.members.border_side else member
            for peer in {*self.members.peers[member], self.members.side_of.get(member, other)}:
                if (home := self.home[BORDER if peer in self.members.foreign else peer]) != host:
                    found.setdefault(home, set()).add(peer)
        return found
