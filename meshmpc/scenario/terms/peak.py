"""A demand charge: the highest reading of a meter in each billing period is paid for once.

With m the reading, the peak so far is an extra variable of the stage::

    p(k) = max(0, m(k), c(k) p(k-1))

where c(k) is 0 at the first step of a billing period and else 1. A stage costs what it adds to the
peak, ``price (p(k) - c(k) p(k-1))``. A plan holds p above the other two by hinges that cost twice
the price, which is exact. p(-1) is what the agent has seen so far, or `so_far` at the start.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from meshmpc.mpc.schedules import Schedule
from meshmpc.mpc.ties import CURVE
from meshmpc.scenario.affine import Affine, number
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import Hinge, Maximum, PricedSignal, Scope
from meshmpc.scenario.sections import Section, Step
from meshmpc.scenario.terms.meter import Metered


class Peak(Section):
    """A demand charge."""

    price: Numbers
    """Of one unit of the highest reading. It may be a formula in the parameters."""
    so_far: float = Field(default=0.0, ge=0)
    """The highest reading of the present billing period, when control starts."""
    every: Annotated[Step, Field(ge=1)] | None = None
    """The steps of a billing period. Left out: it never ends."""

    @field_validator("every", mode="before")
    @classmethod
    def _in_steps(cls, given: Any) -> Any:
        if given in ("day", "month"):
            raise ValueError(f"cannot follow the calendar; give the count of steps in a {given}")
        return given


class PeakKeys(Section):
    """The term for a meter's `peak`."""

    peak: Peak | None = None

    def write(self, agent: Scope, meter: Metered) -> None:
        if self.peak is None:
            return
        key, zero, one = f"{meter.key}.peak", Affine.of(0.0), Affine.of(1.0)
        price = agent.amount(self.peak.price, agent.place_of(f"{key}.price"))
        goes_on = one
        if every := self.peak.every:
            starts = Schedule(np.array([0, every]), np.array([[1.0], [0.0]]), every, True, 1)
            (goes_on,) = agent.scheduled(key, starts)

        maximum = Maximum("peak", meter.number, self.peak.so_far, meter.size, [])
        peak, before = agent.variable(maximum)
        maximum.candidates.extend([(meter.reading, one), (before, goes_on)])
        agent.products.append((peak, Affine.of(price), meter.number))
        agent.products.append((-before, goes_on * price, meter.number))
        if agent.for_plant:
            return
        for signal, gate in maximum.candidates:
            agent.kinks.append(Hinge(signal - peak, upper=zero, penalty=gate * (2 * price)))
        # Before its period ends, p may be anywhere below the peak. This makes the plan unique.
        usual = number(price, agent.parameters) or 1 / meter.size
        agent.squares.append((peak - before, CURVE * usual / meter.size))
        agent.priced.append(
            PricedSignal(meter.reading, Affine.of(price * (1 / agent.horizon)), is_rough=True)
        )
