"""Chains, rings, grids and edge lists of like agents, written out agent by agent."""

import re
from itertools import accumulate
from typing import Any

from pydantic import BaseModel

from meshmpc.errors import InputError
from meshmpc.scenario.schema import (
    MAX_AGENTS,
    Agent,
    Equipment,
    Meter,
    Network,
    Points,
    Response,
    ScenarioFile,
)
from meshmpc.scenario.sections import Combination, Signal

ANY = "neighbour"
_OF_ANY = re.compile(rf"(?<![\w.`]){ANY}\.")  # in a formula
_SUM = re.compile(r"(?<![\w.`])sum\s*\(")


def all_agents(file: ScenarioFile) -> dict[str, Agent]:
    """An entry under `agents` replaces the network's agent of that name, or joins the network."""
    if file.network is None:
        if not file.agents:
            raise InputError("agents", "is missing: a scenario needs `agents` or `network`")
        return dict(file.agents)
    names, edges = _graph(file.network)
    if len(names) > MAX_AGENTS:
        raise InputError("network", f"has more than the limit of {MAX_AGENTS:,} agents")
    sources: dict[str, dict[str, None]] = {name: {} for name in names}
    for source, target in edges:
        sources[target][source] = None
        if not file.network.one_way:
            sources[source][target] = None
    template = file.network.agent
    return {name: _filled(template, name, list(sources[name])) for name in names} | file.agents


def _graph(network: Network) -> tuple[list[str], list[tuple[str, str]]]:
    needed = {"grid": {"rows", "columns"}, "edges": {"edges"}}.get(network.shape, {"size"})
    given = {key for key in ("size", "rows", "columns", "edges") if getattr(network, key)}
    if given != needed:
        keys = " and ".join(sorted(needed))
        raise InputError("network", f"the shape `{network.shape}` is given by {keys} alone")
    if network.shape == "edges":
        return list(dict.fromkeys(name for edge in network.edges for name in edge)), network.edges
    columns = network.columns or network.size or 1
    count = min((network.rows or 1) * columns, MAX_AGENTS + 1)
    pairs = [(i, i + 1) for i in range(1, count) if i % columns]
    pairs += [(i, i + columns) for i in range(1, count - columns + 1)]
    if network.shape == "ring" and count > 1:
        pairs.append((count, 1))
    return [str(i) for i in range(1, count + 1)], [(str(i), str(j)) for i, j in pairs]


def _filled(part: Any, name: str, sources: list[str]) -> Any:
    """Put each neighbour in the place of `neighbour`, and the agent's name for `{agent}`."""
    if isinstance(part, Points | Equipment):
        return type(part).model_validate(_named(part.model_dump(exclude_defaults=True), name))
    if isinstance(part, Response | Signal):
        return part
    if isinstance(part, BaseModel):
        given = {key: _filled(getattr(part, key), name, sources) for key in part.model_fields_set}
        return part.model_copy(update=given)
    if isinstance(part, str):
        return _written_out(part, sources)
    if isinstance(part, dict) and part and all(isinstance(v, str | Meter) for v in part.values()):
        part = {key: _filled(value, name, sources) for key, value in part.items()}
    if isinstance(part, dict) and ANY in part:
        return dict.fromkeys(sources, part[ANY]) | {k: v for k, v in part.items() if k != ANY}
    if part == [ANY]:
        return sources
    if isinstance(part, list) and part and isinstance(part[0], BaseModel):
        groups = [
            (item, [[s] for s in sources] if _about_any(item) else [sources]) for item in part
        ]
        return [_filled(item, name, group) for item, each in groups for group in each]
    if isinstance(part, list) and part and all(isinstance(item, str) for item in part):
        return [_written_out(item, sources) for item in part]
    return part


def _named(data: Any, name: str) -> Any:
    if isinstance(data, dict):
        return {key: _named(value, name) for key, value in data.items()}
    if isinstance(data, list):
        return [_named(value, name) for value in data]
    return data.replace("{agent}", name) if isinstance(data, str) else data


def _about_any(item: BaseModel) -> bool:
    """Whether it stands for one entry for each neighbour."""
    if isinstance(item, Combination):
        return ANY in item.neighbours | item.neighbour_inputs
    texts = [value for _, value in item if isinstance(value, str)]
    return not isinstance(item, Response | Signal) and any(
        _OF_ANY.search(_summed(t, [])) for t in texts
    )


def _written_out(formula: str, sources: list[str]) -> str:
    formula = _summed(formula, sources)
    if _OF_ANY.search(formula) and len(sources) != 1:
        cause = f"{formula!r} is for one neighbour, but an agent has {len(sources)}"
        raise InputError("network.agent", f"{cause}; put that part in sum(...)")
    return _OF_ANY.sub(lambda _: _quoted(sources[0]), formula)


def _summed(formula: str, sources: list[str]) -> str:
    """With each ``sum(...)`` written out over the neighbours."""
    if not (found := _SUM.search(formula)):
        return formula
    depths = accumulate({"(": 1, ")": -1}.get(letter, 0) for letter in formula[found.end() :])
    end = found.end() + next((at for at, depth in enumerate(depths) if depth < 0), len(formula))
    inner = formula[found.end() : end]
    parts = [_OF_ANY.sub(lambda _, s=source: _quoted(s), inner) for source in sources]  # type: ignore[misc]
    total = " + ".join(f"({part})" for part in parts) or "0"
    rest = formula[end + 1 :] if end < len(formula) else "("  # which stays an error
    return f"{formula[: found.start()]}({total}){_summed(rest, sources)}"


def _quoted(agent: str) -> str:
    return f"{agent}." if re.fullmatch(r"\w+", agent) else f"`{agent}`."
