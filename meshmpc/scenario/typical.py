"""Typical values of an agent's signals, at which its nonlinear formulas get their tangents."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.scenario import numbers, schema
from meshmpc.scenario.equations import by_signal
from meshmpc.scenario.signals import Signals


def typical_values(agent: schema.Agent, own: Signals) -> dict[str, Array]:
    """By kind. The operating point counts first, and then whatever else the section says."""
    point = agent.model.operating_point or schema.OperatingPoint()
    cost, limits = agent.cost, agent.limits

    def first(kind: str, given: Any) -> Array:
        if isinstance(given, Mapping):
            rows = given.get("series") or [*given.get("steps", {}).values()]
            given = rows[0] if rows else None
        try:
            plain = numbers.substituted(given, agent.parameters, "")
            return numbers.vector(plain, len(own.of(kind)), "", "", np.nan, open=True)
        except ValueError:  # it is reported where that key is read
            return np.full(len(own.of(kind)), np.nan)

    def middle(kind: str, sides: Any) -> Array:
        with np.errstate(invalid="ignore"):
            return (first(kind, sides.lower) + first(kind, sides.upper)) / 2

    def chosen(*choices: Array) -> Array:
        found = np.zeros(len(choices[0]))
        for choice in reversed(choices):
            found = np.where(np.isfinite(choice), choice, found)
        return found

    wanted = cost.setpoint.output if cost.setpoint.state is None and not own.outputs else None
    states = [point.state, agent.plant.initial, cost.setpoint.state, wanted]
    found = {
        "states": chosen(
            *(first("states", each) for each in states), middle("states", limits.state)
        ),
        "inputs": chosen(
            first("inputs", point.input),
            middle("inputs", limits.input),
            first("inputs", limits.initial_input),
        ),
        "disturbances": chosen(
            first("disturbances", point.disturbance), first("disturbances", dict(agent.schedule))
        ),
    }
    return found | {"outputs": np.nan_to_num(outputs_at(agent, own, found))}


def outputs_at(agent: schema.Agent, own: Signals, signals: Mapping[str, Array]) -> Array:
    """NaN where a formula has no value. Matrices and responses give their operating point's."""
    if not agent.model.outputs:
        return own.origin["outputs"] if own.outputs else signals["states"]
    quantities = dict(agent.parameters)
    for kind in ("states", "inputs"):
        quantities |= zip((each.name for each in own.of(kind)), signals[kind].tolist(), strict=True)
    found = []
    for text, _ in by_signal(
        agent.model.outputs, own, "outputs", f"agents.{own.agent}.model.outputs"
    ):
        try:
            found.append(Expression(text).value(quantities))
        except ExpressionError:
            found.append(np.nan)
    return np.array(found)
