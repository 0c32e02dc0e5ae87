"""Inputs that switch: `values`, least times, a cost for each start, and `limits.exclusive`.

None of these is a row of the QP. They are rules of the inputs, which the negotiation plans by and
the plant's side enforces. A step costs `start_cost` for each input that was zero and no longer is.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from meshmpc.errors import InputError
from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.mpc.switching.rules import Switch, Switching
from meshmpc.scenario.scope import Scope
from meshmpc.scenario.sections import Input, Name, Section
from meshmpc.scenario.signals import label
from meshmpc.scenario.validation import suggestion


class ExclusiveKeys(Section):
    """The term for `limits.exclusive`."""

    exclusive: list[Annotated[list[Name], Field(min_length=2)]] = Field(default=[], max_length=200)
    """Groups of the agent's inputs, by name. At most one of each group is not zero."""

    def write(self, agent: Scope) -> None:
        assert agent.inputs
        limits, names = agent.inputs, [each.name for each in agent.own.inputs]
        for number, group in enumerate(self.exclusive):
            place = agent.place_of(f"limits.exclusive[{number}]")
            for name in group:
                if name not in names:
                    raise InputError(place, f"{name!r} is no input" + suggestion(name, names))
                if group.count(name) > 1:
                    raise InputError(place, f"has {name} twice")
                _check_can_rest(limits, names.index(name), name, place)
        if groups := tuple(tuple(map(names.index, group)) for group in self.exclusive):
            agent.inputs = replace(limits, switching=replace(limits.switching, exclusive=groups))


def with_values(agent: Scope, limits: InputLimits, keys: Any, always: Any) -> InputLimits:
    """The limits, narrowed to the inputs' `values`.

    `keys` is the agent's section of limits, and `always` has the two ends that hold at all times.
    """
    lower, upper = limits.lower.copy(), limits.upper.copy()
    safe, initial, switches = limits.safe.copy(), limits.initial.copy(), []
    for index, signal in enumerate(agent.own.inputs):
        place = agent.place_of(f"inputs[{index}]")
        if not isinstance(signal, Input) or not (switch := _switch(index, signal, place)):
            continue
        name, least, most = label(signal), switch.levels[0][0], switch.levels[-1][1]
        if least < lower[index] or most > upper[index]:
            cause = (
                f"are {switch}, but the limits of {name} are {lower[index]:g} to {upper[index]:g}"
            )
            raise InputError(f"{place}.values", f"{cause}; widen `limits.input`, or leave it out")
        if np.isfinite([limits.rate_lower[index], limits.rate_upper[index]]).any():
            cause = f"does not go with the `values` of {name}; use `min_on`, or weigh `move`"
            raise InputError(agent.place_of("limits.rate"), cause)
        for key, given in (("safe_input", safe), ("initial_input", initial)):
            nearest = switch.nearest(given[index])
            if getattr(keys, key) is not None and nearest != given[index]:
                cause = f"{name} is {given[index]:g}, which is not among its values {switch}"
                raise InputError(agent.place_of(f"limits.{key}"), cause)
            given[index] = nearest
        if keys.initial_input is None and not agent.at_rest:
            initial[index] = safe[index]
        if not always[0][index] <= safe[index] <= always[1][index]:
            cause = f"leave {name} none of its values {switch} that is safe at all times"
            raise InputError(agent.place_of("limits.input"), cause)
        lower[index], upper[index] = least, most
        switches.append(switch)
    rules = Switching(tuple(switches))
    return replace(limits, lower=lower, upper=upper, safe=safe, initial=initial, switching=rules)


def _switch(index: int, signal: Input, place: str) -> Switch | None:
    levels = sorted((e, e) if isinstance(e, float) else (e[0], e[-1]) for e in signal.values or ())
    if any(least > most for least, most in levels):
        raise InputError(f"{place}.values", "has a range that falls; write it as in [1.4, 11]")
    if any(below[1] >= above[0] for below, above in pairwise(levels)):
        raise InputError(f"{place}.values", "has entries that overlap; join them, or leave one out")
    for key in ("min_on", "min_off", "start_cost"):
        if getattr(signal, key) and (0, 0) not in levels:
            cause = "needs `values` with 0 among them for off, as in [0, 3] or [0, [1.4, 11]]"
            raise InputError(f"{place}.{key}", cause)
    times = max(signal.min_on, 1), max(signal.min_off, 1)
    return Switch(index, tuple(levels), *times, signal.start_cost) if levels else None


def _check_can_rest(limits: InputLimits, index: int, name: str, place: str) -> None:
    if limits.safe[index]:
        raise InputError(place, f"needs a safe input of 0, but {name} has {limits.safe[index]:g}")
    if not np.isfinite(limits.ranges[index]):
        raise InputError(place, f"needs both limits of {name}; give them in `limits.input`")
    if np.isfinite([limits.rate_lower[index], limits.rate_upper[index]]).any():
        raise InputError(place, f"does not go with a `rate` limit on {name}; weigh `move`")
    for switch in limits.switching.switches:
        if switch.index == index and (0, 0) not in switch.levels:
            raise InputError(place, f"needs 0 on its own among the values of {name}")
