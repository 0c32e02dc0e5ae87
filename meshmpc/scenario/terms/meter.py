"""A meter's tariff and its limits. With m the meter's reading, a stage costs::

    buy max(m, 0) + sell min(m, 0)  =  sell m + (buy - sell) max(m, 0)

That is convex only while `sell` is at most `buy`. Otherwise each stage has a choice between buying
and selling, which the negotiation makes. The limits ``lower <= m <= upper`` are kept as far as the
inputs can, in plans and on the plant's side.
"""

from typing import Literal, NamedTuple

from pydantic import Field

from meshmpc.errors import InputError
from meshmpc.mpc.expressions import Expression
from meshmpc.mpc.strict import METERED
from meshmpc.scenario.affine import Affine
from meshmpc.scenario.scope import Hinge, NamedValue, PricedSignal, Scope
from meshmpc.scenario.sections import Formulas, Varying, VaryingRange
from meshmpc.scenario.varying import side_by_side


class Metered(NamedTuple):
    """The meter that a term is written for."""

    reading: Affine
    number: int  # among its agent's
    size: float  # how far the inputs can move it
    key: str
    title: str
    owner: str  # its agent; or itself, for a meter of the network
    prefix: str  # of the names of its values


class MeterKeys(VaryingRange):
    """The term for a meter's tariff and limits."""

    of: Formulas = Field(min_length=1, max_length=20_000)
    """A formula, or a list of them to add up. They may name other meters."""
    unit: str = Field(default="", max_length=40)
    buy: Varying = None
    """The price of what is above zero."""
    sell: Varying = None
    """What is paid for what is below zero."""
    per: Literal["step", "hour"] = "step"
    """For how long a unit is held, at those prices."""

    def write(self, agent: Scope, meter: Metered) -> None:
        if self.buy is not None or self.sell is not None:
            self._write_tariff(agent, meter)
        if self.lower is not None or self.upper is not None:
            self._write_limits(agent, meter)

    def _write_tariff(self, agent: Scope, meter: Metered) -> None:
        bought, sold = _told(self, agent, meter, "buy", "sell")
        (buy,), (sell,) = agent.value(bought, self.buy, 1), agent.value(sold, self.sell, 1)
        _, buying, selling = side_by_side(agent.values[bought], agent.values[sold])
        is_concave, can_be_told = bool((selling > buying).any()), bought in agent.told
        if is_concave and not can_be_told:
            cause = "is above `buy`, so neither may be a formula in the parameters; give numbers"
            raise InputError(agent.place_of(sold), cause)
        agent.is_concave |= is_concave
        # Only agents that negotiate anyway can plan for a `sell` that is told to be above `buy`.
        may_cross = is_concave or bool(agent.inputs and agent.inputs.switching)
        least, most = (None, None) if may_cross else (sold, bought)
        agent.names[meter.owner, f"{meter.prefix}buy"] = NamedValue(bought, 0, not_below=least)
        agent.names[meter.owner, f"{meter.prefix}sell"] = NamedValue(sold, 0, not_above=most)
        if self.per == "hour":
            if agent.clock.step_seconds is None:
                cause = "needs `dt`, the seconds between steps"
                raise InputError(agent.place_of(f"{meter.key}.per"), cause)
            buy, sell = (price * (agent.clock.step_seconds / 3600) for price in (buy, sell))
        agent.products.append((meter.reading, sell, meter.number))
        agent.kinks.append(
            Hinge(meter.reading, upper=Affine.of(0.0), penalty=buy - sell, meter=meter.number)
        )
        agent.priced += [PricedSignal(meter.reading, price) for price in (buy, sell)]

    def _write_limits(self, agent: Scope, meter: Metered) -> None:
        _told(self, agent, meter, "lower", "upper")
        (lower,), (upper,) = agent.sides(meter.key, self, [meter.title])
        limit = Hinge(meter.reading, lower, upper, name=meter.prefix[:-1] or meter.title)
        agent.limits.append(limit._replace(strictness=METERED, meter=meter.number))
        agent.name_sides(meter.key, 0, meter.owner, meter.prefix)
        if agent.for_plant:
            agent.sums.append(limit._replace(name=f"the limit of {limit.name}"))


def _told(keys: MeterKeys, agent: Scope, meter: Metered, *words: str) -> list[str]:
    """The keys of two values. They get columns at once, unless a parameter is to move them."""
    found, given = [f"{meter.key}.{word}" for word in words], [getattr(keys, w) for w in words]
    if not any(isinstance(each, str) and Expression(each).names for each in given):
        agent.told = {*agent.told, *found}
    return found
