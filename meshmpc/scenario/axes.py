"""Which kind of signal the rows and the columns stand for, under each key of a scenario."""

from collections.abc import Sequence
from typing import Any, NamedTuple

X, U, D, Y = "states", "inputs", "disturbances", "outputs"
MATRICES = {
    "A": (X, X),
    "B": (X, U),
    "E": (X, D),
    "C": (Y, X),
    "D": (Y, U),
    "state_per_disturbance": (X, D),
    "input_per_disturbance": (U, D),
}
COUNTED_BY = {X: "A", U: "B", D: "E", Y: "C"}
# Vectors, and weights. These kinds hold for the keys below them too, such as `lower`.
_VECTORS = {
    **dict.fromkeys(("Q", "terminal", "quadratic", "b", "state", "initial", "process_noise"), X),
    **dict.fromkeys(("R", "move", "input", "rate", "price", "dead_time"), U),
    **dict.fromkeys(("safe_input", "initial_input"), U),
    **dict.fromkeys(("output", "sensor_noise", "drift", "violation", "output_violation"), Y),
    **dict.fromkeys(("disturbance", "schedule"), D),
}
_BY_NEIGHBOUR = {
    "coupling": (X, X),
    "input_coupling": (X, U),
    "neighbours": (X, None),
    "neighbour_inputs": (U, None),
    "inputs": (U, None),  # of a shared limit
}
# Their keys are the user's names.
BY_NAME = ("agents", "parameters", "bounds", "meters", "equations", "outputs", *_BY_NEIGHBOUR)


class Kinds(NamedTuple):
    rows: str | None
    columns: str | None = None  # a vector or a weight has rows alone
    neighbour: str | None = None  # whose signals the last of the two are


def kinds_at(keys: Sequence[Any]) -> Kinds:
    """`keys` lead from the agent's section to the numbers."""
    if {"meters", "formulas"} & {*keys}:
        return Kinds(None)
    if len(keys) > 1 and keys[-2] in _BY_NEIGHBOUR:
        return Kinds(*_BY_NEIGHBOUR[keys[-2]], keys[-1])
    if keys[-1] in MATRICES:
        return Kinds(*MATRICES[keys[-1]])
    if "noise" in keys:
        return Kinds(X)
    return Kinds(next((_VECTORS[key] for key in keys[::-1] if key in _VECTORS), None))
