"""The limits of the inputs: ``lower <= u <= upper``, and the same for ``u(k) - u(k-1)``.

They are hard, and the plant's side enforces them too. One that varies is a row, within the widest
that it ever is. The safe input is within them at all times.
"""

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.rows.inputs import InputLimits
from meshmpc.mpc.schedules import all_values
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import Hinge, NamedValue, Scope
from meshmpc.scenario.sections import Range, Section, VaryingRange
from meshmpc.scenario.signals import label
from meshmpc.scenario.terms.switching import with_values

KEY, RATE = "limits.input", "limits.rate"
LOWER, UPPER = f"{KEY}.lower", f"{KEY}.upper"


class InputLimitKeys(Section):
    """The term for the limits of the inputs."""

    input: VaryingRange = VaryingRange()
    """Hard."""
    rate: Range = Range()
    """Hard: the change of the input over one step."""
    safe_input: Numbers = None
    """Applied when nothing better is known. Left out: the allowed input nearest to zero."""
    initial_input: Numbers = None
    """In force when control starts. Left out: the operating point's, or the safe input."""

    def write(self, agent: Scope) -> None:
        own, inputs = agent.own, agent.signals("inputs")
        lower, upper = agent.sides(KEY, self.input, [*map(label, own.inputs)], own.why("inputs"))
        limits = agent.inputs = self._widest(agent)
        for u, least, most in zip(inputs, lower, upper, strict=True):
            agent.sums += [Hinge(u, lower=least, name=KEY)] * (LOWER in agent.columns)
            agent.sums += [Hinge(u, upper=most, name=KEY)] * (UPPER in agent.columns)
        for index, signal in enumerate([] if limits.rated else own.inputs):
            floor, safe, top = (each[index] for each in (limits.lower, limits.safe, limits.upper))
            agent.names[own.agent, f"{signal.name}.lower"] = NamedValue(LOWER, index, floor, safe)
            agent.names[own.agent, f"{signal.name}.upper"] = NamedValue(UPPER, index, safe, top)

    def _widest(self, agent: Scope) -> InputLimits:
        own, place = agent.own, agent.place_of("limits")
        lower, upper = (all_values(agent.values[key]) for key in (LOWER, UPPER))
        down, up = own.range("inputs", self.rate, f"{place}.rate")
        down, up = agent.overridden(f"{RATE}.lower", down), agent.overridden(f"{RATE}.upper", up)
        if len(lower) + len(upper) > 2 and np.isfinite([down, up]).any():
            cause = "does not go with input limits that vary; weigh `move`"
            raise InputError(f"{place}.rate", cause)
        safe = own.vector("inputs", self.safe_input, f"{place}.safe_input")
        allowed = np.clip(safe, lower.max(axis=0), upper.min(axis=0))
        for index, signal in enumerate(own.inputs):
            if not down[index] <= 0 <= up[index]:
                raise InputError(f"{place}.rate", f"must allow {label(signal)} to stay as it is")
            if allowed[index] < lower[:, index].max():
                cause = f"leave {label(signal)} no value that is safe at all times"
                raise InputError(f"{place}.input", cause)
            if self.safe_input is not None and safe[index] != allowed[index]:
                raise InputError(f"{place}.safe_input", f"{label(signal)} is outside its limits")
        initial = own.origin["inputs"] if agent.at_rest else allowed
        if self.initial_input is not None:
            initial = own.vector("inputs", self.initial_input, f"{place}.initial_input")
        limits = InputLimits(lower.min(axis=0), upper.max(axis=0), down, up, allowed, initial)
        return with_values(agent, limits, self, (lower.max(axis=0), upper.min(axis=0)))
