"""Set-points, and the weights on the errors from them.

A stage costs ``(x - r)' Q (x - r) + (u - s)' R (u - s) + (y - t)' output (y - t)``, where r, s and
t are the set-points. The paper's terminal, linear and initial costs are here too. The plant charges
none of those three.
"""

from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.scenario import numbers
from meshmpc.scenario.affine import Affine, Coefficient, number
from meshmpc.scenario.numbers import Numbers
from meshmpc.scenario.scope import NamedValue, Scope
from meshmpc.scenario.sections import Section, Varying


class Setpoint(Section):
    """The set-points are state + state_per_disturbance d, and likewise for the input."""

    state: Varying = None
    input: Varying = None
    output: Varying = None
    state_per_disturbance: Numbers = None
    input_per_disturbance: Numbers = None


class InitialCost(Section):
    """A cost on the present state. It changes the value, and no plan."""

    constant: float = 0.0
    linear: Numbers = None
    quadratic: Numbers = None


class TrackingKeys(Section):
    """The term for set-points and their weights."""

    Q: Numbers = None
    R: Numbers = None
    output: Numbers = None
    """The weight on the outputs' errors."""
    terminal: Numbers = None
    """A weight on the last predicted state, or `riccati`."""
    linear: Numbers = None
    """The paper's f: a linear stage cost in (x, u). The plant does not charge it."""
    initial: InitialCost = InitialCost()
    setpoint: Setpoint = Setpoint()

    def write(self, agent: Scope) -> None:
        own, place = agent.own, f"{agent.place}.cost"
        size, start = len(own.states) + len(own.inputs), self.initial
        terminal = None if self.terminal == "riccati" else self.terminal
        agent.blocks |= {
            "Q": agent.weight("states", self.Q, f"{place}.Q"),
            "R": agent.weight("inputs", self.R, f"{place}.R"),
            "terminal": agent.weight("states", terminal, f"{place}.terminal"),
            "f": numbers.vector(self.linear, size, f"{place}.linear", f"(x, u) has {size}"),
            "offset": start.constant,
            "initial_linear": own.vector("states", start.linear, f"{place}.initial.linear"),
            "initial_quadratic": numbers.weight(
                start.quadratic, len(own.states), f"{place}.initial.quadratic", own.why("states")
            ),
        }
        agent.errors += self._errors(agent, "state", agent.blocks["Q"])
        agent.errors += self._errors(agent, "input", agent.blocks["R"])
        weight = agent.weight("outputs", self.output, f"{place}.output")
        errors = self._errors(agent, "output", weight)
        if self.output is not None:
            agent.squares += as_squares(agent, errors, weight)
        elif self.setpoint.output is not None:
            cause = "is missing, so the outputs' set-point has no weight"
            raise InputError(f"{place}.output", cause)

    def _errors(self, agent: Scope, word: str, weight: Any) -> list[Affine]:
        """Each state, input or output, less its set-point."""
        own, kind, key = agent.own, f"{word}s", f"cost.setpoint.{word}"
        given, signals = getattr(self.setpoint, word), own.of(kind)
        wanted = agent.value(
            key, own.origin[kind].tolist() if given is None else given, len(signals), own.why(kind)
        )
        errors = [signal - each for signal, each in zip(agent.signals(kind), wanted, strict=True)]
        for index in np.flatnonzero(weight.diagonal()):
            agent.names[own.agent, f"{signals[index].name}.setpoint"] = NamedValue(key, int(index))
        if (gains := getattr(self.setpoint, f"{word}_per_disturbance", None)) is None:
            return errors
        loads, place = agent.signals("disturbances"), f"{agent.place}.{key}_per_disturbance"
        rows = numbers.matrix(gains, len(errors), len(loads), place)
        return [error - _combined(loads, row) for error, row in zip(errors, rows, strict=True)]


def as_squares(agent: Scope, errors: list[Affine], weight: Any) -> list[tuple[Affine, Coefficient]]:
    """Signals and a weight for each, whose squares add up to ``errors' weight errors``.

    A weight that is not diagonal stays at its parameters' first values.
    """
    if np.count_nonzero(weight) == np.count_nonzero(weight.diagonal()):
        return list(zip(errors, weight.diagonal(), strict=True))
    weight = np.array([[number(entry, agent.parameters) for entry in row] for row in weight])
    units = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1))
    values, vectors = np.linalg.eigh(weight / units / units[:, None])
    rows = [_combined(errors, vector * units) for vector in vectors.T]
    return list(zip(rows, values.clip(0), strict=True))


def _combined(signals: list[Affine], factors: Any) -> Affine:
    return Affine.total(signal * factor for signal, factor in zip(signals, factors, strict=True))
