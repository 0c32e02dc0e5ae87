"""Scenarios from arrays and python-control systems. The results are a file's keys as plain data."""

import warnings
from collections.abc import Mapping, Sequence
from math import isclose
from typing import Any

import numpy as np

from meshmpc.ecosystem.systems import System, state_space, time_base
from meshmpc.ecosystem.transfer_functions import (
    channels,
    is_transfer_function,
    names_of,
    with_responses,
)
from meshmpc.errors import InputError
from meshmpc.scenario.loading import Scenario, load
from meshmpc.scenario.validation import suggestion


def agent(
    system: Any,
    *,
    coupling: Mapping[str, Any] | None = None,
    input_coupling: Mapping[str, Any] | None = None,
    dead_time: Any = None,
    operating_point: Mapping[str, Any] | None = None,
    **sections: Any,
) -> dict[str, Any]:
    """One entry of `agents`, from arrays (A, B) or (A, B, C, D), or a python-control system.

    `sections` are the entry's other keys: `cost`, `limits` and so on. Pass the result to `network`.
    C and D count where these speak of outputs.
    """
    model: dict[str, Any] = {
        "coupling": dict(coupling or {}),
        "input_coupling": dict(input_coupling or {}),
    }
    optional = {"dead_time": dead_time, "operating_point": operating_point}
    model |= {key: value for key, value in optional.items() if value is not None}
    if is_transfer_function(system):
        table = channels(system)
        counts = {"outputs": ("y", len(table)), "inputs": ("u", len(table[0]))}
        names = {kind: [f"{x}{i + 1}" for i in range(n)] for kind, (x, n) in counts.items()}
        return {"model": model, **names, **sections, "system": system}
    found = state_space(system)
    named = {kind: names_of(sections.get(kind) or []) for kind in found.labels}
    A, B, C, D, labels = found.reordered(named)
    if labels["states"] and not hasattr(system, "state_labels"):  # a frame's
        sections.setdefault("states", labels["states"])
    if C is not None and _speaks_of_outputs(sections):
        model |= {"C": C} | ({"D": D} if D is not None and D.any() else {})
    else:
        _warn_if_dropped(found)
    return {"model": {"A": A, "B": B, **model}, **sections, "system": system}


def network(agents: Mapping[str, Mapping[str, Any]], **settings: Any) -> Scenario:
    """A scenario from entries made by `agent`. `settings` are a file's top keys, such as `horizon`.

    A python-control system brings its own time base, which must agree with the others'.
    """
    entries = {
        name: with_responses(name, agents)
        if is_transfer_function(entry.get("system"))
        else dict(entry)
        for name, entry in agents.items()
    }
    for name, entry in entries.items():
        for key, value in time_base(entry.pop("system", None)).items():
            known = settings.setdefault(key, value)
            if known != value and not (key == "dt" and isclose(known or 0, value, rel_tol=1e-9)):
                cause = f"its system has {key} = {value}, but the network has {settings[key]}"
                raise InputError(f"agents.{name}", cause)
    return load({**settings, "agents": entries})


def cut(system: Any, agents: Mapping[str, Mapping[str, Any]], **settings: Any) -> Scenario:
    """Cut one large model into agents. Couplings are the blocks of A and B that are not zero.

    Each entry of `agents` lists its `states`, `inputs` and perhaps `outputs`, by position from 0 or
    by the system's labels, beside its other sections.
    """
    A, B, C, D, labels = whole = state_space(system)
    states = _owned(agents, "states", labels["states"], len(A))
    inputs = _owned(agents, "inputs", labels["inputs"], B.shape[1])
    outputs: dict[str, list[int]] = {}
    if C is not None and any(map(_speaks_of_outputs, agents.values())):
        outputs = _owned(agents, "outputs", labels["outputs"], len(C))
    else:
        _warn_if_dropped(whole)
    entries = {}
    for name, given in agents.items():
        x, u, y = states[name], inputs[name], outputs.get(name)
        own = [A[np.ix_(x, x)], B[np.ix_(x, u)]]
        if y and C is not None and D is not None:
            if np.delete(C[y], x, 1).any() or np.delete(D[y], u, 1).any():
                cause = "depend directly on another agent's states or inputs; join the two agents"
                raise InputError(f"agents.{name}.outputs", cause)
            own += [C[np.ix_(y, x)], D[np.ix_(y, u)]]
        couplings: dict[str, Any] = {
            key: {
                j: M[np.ix_(x, at)]
                for j, at in owned.items()
                if j != name and M[np.ix_(x, at)].any()
            }
            for key, M, owned in (("coupling", A, states), ("input_coupling", B, inputs))
        }
        sections = dict(given)
        for kind in ("states", "inputs", *["outputs"] * bool(outputs)):
            if not all(isinstance(each, str) for each in given.get(kind, [])):
                sections[kind] = (
                    [f"y{i + 1}" for i in range(len(y or []))] if kind == "outputs" else None
                )
        entries[name] = agent(tuple(own), **couplings, **sections) | {"system": system}
    return network(entries, **settings)


def _speaks_of_outputs(sections: Mapping[str, Any]) -> bool:
    cost, limits = (sections.get(key) or {} for key in ("cost", "limits"))
    named = [
        sections.get("outputs"),
        sections.get("estimator"),
        cost.get("output"),
        limits.get("output"),
    ]
    return any(each is not None for each in named)


def _warn_if_dropped(system: System) -> None:
    A, _, C, D, _ = system
    if C is not None and (not np.array_equal(C, np.eye(len(A))) or np.any(D)):
        warnings.warn(
            "the system's C and D are not used, so every state must be measured. To control its "
            "outputs, give `outputs` or a weight under cost['output']",
            stacklevel=3,
        )


def _owned(
    agents: Mapping[str, Mapping[str, Any]], kind: str, labels: Sequence[str] | None, count: int
) -> dict[str, list[int]]:
    """Each agent's positions. Every signal must belong to exactly one agent."""
    names = list(labels or map(str, range(count)))
    owners: dict[int, str] = {}
    for name, given in agents.items():
        for signal in given.get(kind, []):
            place = f"agents.{name}.{kind}"
            position = names.index(signal) if signal in names else signal
            if not isinstance(position, int | np.integer) or not 0 <= position < count:
                raise InputError(
                    place, f"the system has no {signal!r}" + suggestion(str(signal), names)
                )
            if position in owners:
                raise InputError(place, f"{signal!r} belongs to {owners[int(position)]} already")
            owners[int(position)] = name
    if left := [names[position] for position in range(count) if position not in owners]:
        raise InputError("agents", f"no agent has the {kind} {', '.join(left[:10])}")
    return {
        name: [position for position, owner in owners.items() if owner == name] for name in agents
    }
