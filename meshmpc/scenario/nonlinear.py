"""Reading a formula that is not affine: its tangent at a typical point, and its remainder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.scenario.affine import ONE, Affine
from meshmpc.scenario.signals import Signals, Source

REMAINDER = "remainder"  # a kind of `Source`
NUDGE = 0.1  # of a signal's size: how far a point is moved where a formula is flat or not finite
FLAT = 1e-9  # stands in for a slope of zero, so that the row still names the signal


class Curve(NamedTuple):
    """One formula, with its names looked up. An affine one has no `arguments`."""

    expression: Expression
    place: str
    arguments: Mapping[str, Affine]
    tangent: Affine
    is_model: bool


@dataclass
class Curves:
    """The remainders of one agent's stage vector, as its formulas are read."""

    found: list[Curve] = field(default_factory=list)

    def added(self, curve: Curve) -> Affine:
        """The formula, as its tangent plus a new remainder."""
        self.found.append(curve)
        return curve.tangent + Affine.of(Source("", REMAINDER, len(self.found) - 1))


def typical_value(source: Source, own: Signals, everyone: Mapping[str, Signals]) -> float:
    """A meter, and any other sum, is typically zero."""
    if source == ONE:
        return 1.0
    if source.kind not in ("states", "inputs", "disturbances", "outputs"):
        return 0.0
    ports = own if source.agent == own.agent else everyone[source.agent]
    return float(ports.typical()[source.kind][source.number])


def tangent_of(
    formula: Expression,
    arguments: Mapping[str, Affine],
    parameters: Mapping[str, float],
    typical: Callable[[Source], float],
    place: str,
) -> Affine:
    """It only sets sizes and the filter's design, so any point nearby will do."""
    point = {
        name: sum(factor * typical(source) for source, factor in each.coefficients.items())
        for name, each in arguments.items()
    }
    nudged = {
        name: value + NUDGE * (1 + index / len(point)) * (abs(value) or 1)
        for index, (name, value) in enumerate(point.items())
    }
    tried = [(at, _slopes(formula, at, parameters)) for at in (point, nudged)]
    if not (usable := [(at, slopes) for at, slopes in tried if slopes is not None]):
        values = ", ".join(f"{name} = {value:g}" for name, value in point.items())
        cause = f"{formula.text!r} has no finite value and slope at {values}"
        raise InputError(place, f"{cause}; give a `model.operating_point` at which it has")
    (at, first), (_, last) = usable[0], usable[-1]
    slopes = {name: first[name] or last[name] or FLAT for name in point}
    constant = formula.value({**parameters, **at}) - sum(slopes[name] * at[name] for name in at)
    return Affine.total(arguments[name] * slopes[name] for name in at) + constant


def _slopes(
    formula: Expression, point: Mapping[str, float], parameters: Mapping[str, float]
) -> dict[str, float] | None:
    """None unless the formula is finite and smooth there."""
    quantities = {**parameters, **point}
    try:
        size = abs(formula.value(quantities)) + 1
        slopes = {name: formula.derivative(quantities, name) for name in point}
    except ExpressionError:
        return None
    return slopes if np.abs([*slopes.values(), 0]).max() < size / FLAT**2 else None
