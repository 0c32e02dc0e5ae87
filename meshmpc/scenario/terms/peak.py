"""A demand charge: the highest reading of a meter in each billing period is paid for once.

With m the reading, the peak so far is an extra variable of the stage::

    p(k) = max(0, m(k), c(k) p(k-1))

where c(k) is 0 at the first step of a billing period and else 1. A stage costs what it adds to the
peak, ``price (p(k) - c(k) p(k-1))``. A plan holds p above the other two by hinges that cost twice
the price, which is exact. p(-1) is what the agent has seen so far, or `so_far` at the start.
"""

from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from meshmpc.mpc.calendar import Beginnings
from meshmpc.mpc.schedules import Schedule
from meshmpc.mpc.ties import CURVE
from meshmpc.scenario.affine import Affine, number
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import Hinge, Maximum, PricedSignal, Scope
from meshmpc.scenario.sections import Section
from meshmpc.scenario.terms.meter import Metered
from meshmpc.scenario.times_of_day import LAST_STEP


class Peak(Section):
    """A demand charge."""

    price: Numbers
    """Of one unit of the highest reading. It may be a formula in the parameters."""
    so_far: float = Field(default=0.0, ge=0)
    """The highest reading of the present billing period, when control starts."""
    every: int | Literal["day", "month"] | None = None
    """A billing period: a count of steps, or by the calendar. Left out: it never ends."""

    @field_validator("every", mode="plain", json_schema_input_type=int | Literal["day", "month"])
    @classmethod
    def _is_a_period(cls, given: Any) -> Any:
        if given in ("day", "month"):
            return given
        if not (str(given).removesuffix(".0").isdecimal() and 1 <= float(given) <= LAST_STEP):
            raise ValueError(f"must be day, month or a count of steps, not {repr(given)[:40]}")
        return int(float(given))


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
            (goes_on,) = agent.scheduled(key, _goes_on(every, agent, key))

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


def _goes_on(every: int | Literal["day", "month"], agent: Scope, key: str) -> Schedule:
    """c(k) of the equation above."""
    values = np.array([[1.0], [0.0]])
    if isinstance(every, int):
        return Schedule(np.array([0, every]), values, every, True, 1)
    calendar = agent.clock.calendar(agent.place_of(f"{key}.every"))
    return Beginnings(np.zeros(1, int), values, None, True, calendar=calendar, every=every)
