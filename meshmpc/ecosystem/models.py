"""Scenarios from arrays and state-space objects. The results are a file's keys as plain data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.scenario.loading import Scenario, load
from meshmpc.scenario.validation import suggestion


def agent(
    system: Any,
    *,
    coupling: Mapping[str, Any] | None = None,
    input_coupling: Mapping[str, Any] | None = None,
    **sections: Any,
) -> dict[str, Any]:
    """One entry of `agents`, from a pair (A, B) or an object with those attributes.

    `sections` are the entry's other keys: `cost`, `limits` and so on. Pass the result to `network`.
    """
    A, B = _matrices(system)
    couplings = {"coupling": dict(coupling or {}), "input_coupling": dict(input_coupling or {})}
    return {"model": {"A": A, "B": B, **couplings}, **sections, "system": system}


def network(agents: Mapping[str, Mapping[str, Any]], **settings: Any) -> Scenario:
    """A scenario from entries made by `agent`. `settings` are a file's top keys, such as `horizon`.

    A python-control system brings its own time base, which must agree with the others'.
    """
    entries = {name: dict(entry) for name, entry in agents.items()}
    for name, entry in entries.items():
        for key, value in _time_base(entry.pop("system", None)).items():
            if settings.setdefault(key, value) != value:
                cause = f"its system has {key} = {value}, but the network has {settings[key]}"
                raise InputError(f"agents.{name}", cause)
    return load({**settings, "agents": entries})


def cut(system: Any, agents: Mapping[str, Mapping[str, Any]], **settings: Any) -> Scenario:
    """Cut one large model into agents. Couplings are the blocks of A and B that are not zero.

    Each entry of `agents` lists its `states` and `inputs`, by position from 0 or by the system's
    labels, beside its other sections.
    """
    A, B = _matrices(system)
    states = _owned(agents, "states", getattr(system, "state_labels", None), len(A))
    inputs = _owned(agents, "inputs", getattr(system, "input_labels", None), B.shape[1])
    entries = {}
    for name, given in agents.items():
        rows = states[name]
        couplings = {
            key: {
                j: M[np.ix_(rows, at)]
                for j, at in owned.items()
                if j != name and M[np.ix_(rows, at)].any()
            }
            for key, M, owned in (("coupling", A, states), ("input_coupling", B, inputs))
        }
        named = [
            k
            for k in ("states", "inputs")
            if not all(isinstance(each, str) for each in given.get(k, []))
        ]
        sections = {key: value for key, value in given.items() if key not in named}
        entries[name] = agent(
            (A[np.ix_(rows, rows)], B[np.ix_(rows, inputs[name])]), **couplings, **sections
        )
        entries[name]["system"] = system
    return network(entries, **settings)


def _matrices(system: Any) -> tuple[Array, Array]:
    try:
        A, B = (system.A, system.B) if hasattr(system, "A") else system
        A = np.atleast_2d(np.asarray(A, dtype=float))
        B = np.zeros((len(A), 0)) if B is None else np.asarray(B, dtype=float)
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "system", "must be a state-space system, or a pair of arrays (A, B)"
        ) from None
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    if A.shape != (len(B), len(B)):
        raise InputError(
            "system", f"A has the shape {A.shape}, which does not go with B's {B.shape}"
        )
    return A, B


def _time_base(system: Any) -> dict[str, Any]:
    """python-control: dt is 0 in continuous time, True if discrete but not given, None if open."""
    dt = getattr(system, "dt", None)
    if dt is None:
        scipy_continuous = type(system).__name__ == "StateSpaceContinuous"
        return {"time": "continuous"} if scipy_continuous else {}
    if dt is True:
        return {"time": "discrete"}
    return {"time": "discrete", "dt": float(dt)} if dt else {"time": "continuous"}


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
