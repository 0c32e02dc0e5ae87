"""Chains, rings, grids and edge lists of like agents, written out agent by agent."""

from typing import Any

from pydantic import BaseModel

from meshmpc.errors import InputError
from meshmpc.scenario.schema import (
    MAX_AGENTS,
    Agent,
    Combination,
    Equipment,
    Network,
    Points,
    ScenarioFile,
)

ANY = "neighbour"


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
    if isinstance(part, BaseModel):
        given = {key: _filled(getattr(part, key), name, sources) for key in part.model_fields_set}
        return part.model_copy(update=given)
    if isinstance(part, dict) and ANY in part:
        return dict.fromkeys(sources, part[ANY]) | {k: v for k, v in part.items() if k != ANY}
    if part == [ANY]:
        return sources
    if isinstance(part, list) and part and isinstance(part[0], BaseModel):
        groups = [
            (item, [[s] for s in sources] if _about_any(item) else [sources]) for item in part
        ]
        return [_filled(item, name, group) for item, each in groups for group in each]
    return part


def _named(data: Any, name: str) -> Any:
    if isinstance(data, dict):
        return {key: _named(value, name) for key, value in data.items()}
    if isinstance(data, list):
        return [_named(value, name) for value in data]
    return data.replace("{agent}", name) if isinstance(data, str) else data


def _about_any(item: BaseModel) -> bool:
    return isinstance(item, Combination) and ANY in item.neighbours | item.neighbour_inputs
