"""A shared limit that crosses a border, as one owner's file has it.

It becomes two things. The owner's own part is a shared limit whose sides are told at each step: the
plant's side keeps it within the allowance. And the keeper's first agent plans for the whole sum.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.protocols.border.terms import Allotment
from meshmpc.scenario import numbers
from meshmpc.scenario.signals import Signals, neighbour
from meshmpc.scenario.terms.shared import SharedLimit
from meshmpc.scenario.validation import suggestion

SIDES = ("lower", "upper")


def sides_of(limit: SharedLimit, place: str) -> dict[str, float]:
    """Those that are not open."""
    found: dict[str, float] = {}
    for side in SIDES:
        if isinstance(given := getattr(limit, side), Mapping):
            cause = "cannot vary, since it is shared among owners, whose shares are fixed"
            raise InputError(f"{place}.{side}", cause)
        (value,) = numbers.vector(given, 1, f"{place}.{side}", "", np.inf, open=True)
        found |= {side: float(value)} if np.isfinite(value) else {}
    if not found:
        raise InputError(place, "needs a `lower` or an `upper` limit")
    if found.get("lower", -np.inf) >= found.get("upper", np.inf):
        cause = "leaves no room between its sides, so no owner could move an input on its own"
        raise InputError(place, cause)
    return found


def allotments_of(limit: SharedLimit, owners: Sequence[str], place: str) -> Iterator[Allotment]:
    sides, shares = sides_of(limit, place), {}
    for owner, given in limit.shares.items():
        where = f"{place}.shares.{owner}"
        if owner not in owners:
            raise InputError(where, "is not among `owners`" + suggestion(owner, list(owners)))
        if np.size(given) != len(sides):
            both = "[lowest, highest], as the limit has two sides"
            raise InputError(where, f"must be {both if len(sides) > 1 else 'one number'}")
        shares[owner] = numbers.vector(given, len(sides), where).tolist()
    for column, (side, total) in enumerate(sides.items()):
        sign = 1 if side == "upper" else -1
        own = {owner: sign * each[column] for owner, each in shares.items()}
        yield Allotment(limit.name or place, side, sign * total, own, next(iter(own)))


def check_sum(each: Allotment, place: str) -> None:
    if (total := sum(each.shares.values())) > each.total + 1e-12 * abs(each.total):
        sums = f"add up to {each.sign * total:g}, which is past the {each.side} limit"
        raise InputError(f"{place}.shares", f"{sums} of {each.sign * each.total:g}")


def check_rest(each: Allotment, owner: str, rest: float, place: str) -> None:
    """`rest` is the owner's sum at its safe inputs."""
    if each.sign * rest > each.shares[owner]:
        cause = f"does not cover the {rest:g} of the safe inputs; change it, or their `safe_input`"
        raise InputError(f"{place}.shares.{owner}", cause)


@dataclass(frozen=True)
class CrossingLimit:
    """One entry of `shared_limits` that has `shares`."""

    given: SharedLimit
    index: int
    allotments: tuple[Allotment, ...]
    own_part: SharedLimit
    whole: SharedLimit | None  # for the keeper alone

    @property
    def place(self) -> str:
        return f"shared_limits[{self.index}]"

    @classmethod
    def of(
        cls, limit: SharedLimit, index: int, owners: Mapping[str, str], own: str
    ) -> "CrossingLimit":
        """`owners` has each agent's, and the file is `own`'s."""
        place = f"shared_limits[{index}]"
        if not limit.name or limit.name in owners:
            raise InputError(f"{place}.name", "is needed for a limit with `shares`, and no agent's")
        for agent in (each for each in limit.inputs if each not in owners):
            cause = f"there is no agent {agent!r}" + suggestion(agent, list(owners))
            raise InputError(f"{place}.inputs.{agent}", cause)
        members = [*dict.fromkeys(owners[agent] for agent in limit.inputs)]
        for owner in (each for each in [own, *members] if each not in limit.shares):
            raise InputError(f"{place}.shares", f"lacks the share of {owner}")
        allotments = tuple(allotments_of(limit, [*dict.fromkeys(owners.values())], place))
        keeper = allotments[0].keeper
        if members[0] != own or (keeper != own and len(members) > 1):
            rule = "must begin with an agent" if keeper == own else "may list only agents"
            why = f"the first owner in `shares` keeps the limit, and that is {keeper}"
            raise InputError(f"{place}.inputs", f"{rule} of {own}: {why}")
        for each in allotments if keeper == own else ():
            check_sum(each, place)
            for owner in sorted(each.shares.keys() - {*members}):
                raise InputError(f"{place}.inputs", f"lists no agent of {owner}, which has a share")
        inputs = {agent: each for agent, each in limit.inputs.items() if owners[agent] == own}
        part = SharedLimit(name=limit.name, inputs=inputs, lower=-np.inf, upper=np.inf)
        whole = limit.model_copy(update={"name": None}) if keeper == own else None
        return cls(limit, index, allotments, part, whole)

    def weights(self, ports: Mapping[str, Signals]) -> dict[str, Array]:
        """By agent, as the first one sees them."""
        found = {}
        for agent, given in self.given.inputs.items():
            neighbour(ports, "", agent, "inputs", place := f"{self.place}.inputs.{agent}")
            found[agent] = ports[agent].vector("inputs", given, place)
        return found
