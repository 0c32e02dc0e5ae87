"""A hard limit on a weighted sum of several agents' inputs: ``lower <= Σ a_j' u_j <= upper``.

The first agent listed plans for it with copies of the others' inputs. The plant's side enforces it.
"""

from pydantic import Field

from meshmpc.errors import InputError
from meshmpc.scenario.affine import Affine
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import Hinge, Scope
from meshmpc.scenario.sections import Name, VaryingRange
from meshmpc.scenario.signals import neighbour


class SharedLimit(VaryingRange):
    """A hard limit on a weighted sum of applied inputs. The first agent listed plans for it."""

    name: Name | None = None
    inputs: dict[Name, Numbers] = Field(min_length=1)
    shares: dict[Name, Numbers] = Field(default={})
    """Where its inputs have several owners: what each may always use. The first keeps the limit."""

    @property
    def holder(self) -> str:
        return next(iter(self.inputs))

    def write(self, agent: Scope, key: str) -> None:
        place, parts = agent.place_of(key), []
        for name, weights in self.inputs.items():
            neighbour(agent.everyone, "", name, "inputs", f"{place}.inputs.{name}")
            parts.append(agent.weighted_sum(name, "inputs", weights, f"{place}.inputs.{name}"))
        total = Affine.total(parts)
        if not any(total.coefficients.values()) or (self.lower is None and self.upper is None):
            raise InputError(place, "needs some `inputs`, and a `lower` or an `upper` limit")
        (lower,), (upper,) = agent.sides(key, self, [self.name or "the sum"])
        agent.sums.append(Hinge(total, lower, upper, name=place))
        if self.name and self.name not in agent.everyone:
            agent.name_sides(key, 0, self.name, "")
