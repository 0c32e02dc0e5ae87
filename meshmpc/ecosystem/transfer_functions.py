"""Transfer functions of python-control or scipy, as a model's `responses`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from meshmpc.errors import InputError


def is_transfer_function(system: Any) -> bool:
    return hasattr(system, "num") and hasattr(system, "den")


def channels(system: Any) -> list[list[tuple[Any, Any]]]:
    """The numerator and denominator, by output and input."""
    if not isinstance(system.num, list) and not hasattr(system, "ninputs"):  # scipy's has one input
        return [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    return [[*zip(*row, strict=True)] for row in zip(system.num, system.den, strict=True)]


def with_responses(name: str, entries: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The entry of an agent that was made from transfer functions, as a file would have it."""
    entry, place = dict(entries[name]), f"agents.{name}"
    model = dict(entry["model"])
    outputs, own = names_of(entry["outputs"]), names_of(entry["inputs"])
    found = [*_responses(entry["system"], model.pop("dead_time", 0), outputs, own, place)]
    for other, given in model.pop("input_coupling").items():
        where = f"{place}.input_coupling.{other}"
        system, dead_time = given if isinstance(given, tuple) else (given, 0)
        if other not in entries or not is_transfer_function(system):
            raise InputError(
                where, "must name an agent, and be a transfer function or one with its dead time"
            )
        default = [f"u{i + 1}" for i in range(len(channels(system)[0]))]
        inputs = [f"{other}.{each}" for each in names_of(entries[other].get("inputs") or default)]
        found += _responses(system, dead_time, outputs, inputs, where)
    return entry | {"model": model | {"responses": found}}


def names_of(signals: Sequence[Any]) -> list[str]:
    return [signal["name"] if isinstance(signal, Mapping) else signal for signal in signals]


def _responses(
    system: Any, dead_time: Any, outputs: list[str], inputs: list[str], place: str
) -> Iterator[dict[str, Any]]:
    table, shape = channels(system), (len(outputs), len(inputs))
    if (len(table), len(table[0])) != shape:
        cause = f"has {len(table)} outputs and {len(table[0])} inputs"
        raise InputError(
            place, f"its transfer function {cause}, but needs {shape[0]} and {shape[1]}"
        )
    try:
        dead_times = np.broadcast_to(np.asarray(dead_time, float), shape)
    except ValueError:
        cause = "must be one number, one for each input, or one for each output and input"
        raise InputError(f"{place}.dead_time", cause) from None
    for (row, column), time in np.ndenumerate(dead_times):
        numerator, denominator = (
            np.trim_zeros(np.ravel(each), "f").tolist() for each in table[row][column]
        )
        path = {"output": outputs[row], "input": inputs[column], "dead_time": float(time)}
        if len(numerator) == len(denominator) == 1:
            yield path | {"gain": numerator[0] / denominator[0]}
        elif numerator:
            yield path | {"numerator": numerator, "denominator": denominator}
