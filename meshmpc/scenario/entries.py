"""The single set-points, limits and prices of a scenario, by name. Each can be overridden."""

from collections.abc import Iterator
from typing import NamedTuple

from meshmpc.plant.world import ValueName
from meshmpc.scenario.scope import Scope


class Entry(NamedTuple):
    """One number of one of an agent's `Scope.values`."""

    agent: str
    key: str
    number: int


def entries_of(terms: Scope) -> dict[ValueName, Entry]:
    """Those that can be told by name, and every other set-point and limit of a signal.

    Where a state and an output share a name, the second to come is as in level.state.upper.
    """
    agent = terms.own.agent
    found = {name: Entry(agent, each.key, each.number) for name, each in terms.names.items()}
    named = {*found.values()}
    for signal, kind, word, entry in _of_signals(terms):
        if entry not in named:
            is_taken = (agent, f"{signal}.{word}") in found
            found[agent, f"{signal}.{kind}.{word}" if is_taken else f"{signal}.{word}"] = entry
    return found


def _of_signals(terms: Scope) -> Iterator[tuple[str, str, str, Entry]]:
    own = terms.own
    tracked = {each.key for each in terms.names.values()}
    outputs_first = own.outputs or "cost.setpoint.output" in tracked
    kinds = ["output", "state"] if outputs_first else ["state", "output"]
    for kind in ["input", *(each for each in kinds if each != "state" or not own.hidden)]:
        keys = {side: f"limits.{kind}.{side}" for side in ("lower", "upper")}
        keys["setpoint"] = f"cost.setpoint.{kind}"
        if kind == "input":
            keys |= {f"rate.{side}": f"limits.rate.{side}" for side in ("lower", "upper")}
        for number, signal in enumerate(own.of(f"{kind}s")):
            for word, key in keys.items():
                yield signal.name, kind, word, Entry(own.agent, key, number)
