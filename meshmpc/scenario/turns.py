"""Who replans when, in an island whose agents negotiate over inputs that switch."""

from collections.abc import Sequence
from itertools import count

import networkx as nx

from meshmpc.mpc.problem import Problem
from meshmpc.protocols.negotiation.turns import Act, Duty, Turns


def turns_of(
    problems: Sequence[Problem], island: "nx.Graph[int]", nesting: int
) -> dict[int, Turns]:
    """For each agent of one island. It is empty if none of them has a mixed-integer problem."""
    if not any(problems[agent].is_mixed_integer for agent in island):
        return {}
    neighbours = {agent: list(island[agent]) for agent in island}

    def holders(agent: int, level: int) -> set[int]:
        """Those that copy its signals. Only a meter can pass another agent's signal on."""
        name, layouts = problems[agent].name, {j: problems[j].layout for j in neighbours[agent]}
        if not level:
            return {j for j, layout in layouts.items() if name in layout.depends_on}
        passes_on = len(problems[agent].layout.copies) > 0
        return {j for j, layout in layouts.items() if passes_on and name in layout.meter_sources}

    chains: dict[int, list[list[tuple[int, int]]]] = {}  # by level: pairs of a member and a holder
    for agent in sorted(neighbours):
        chains[agent], members = [], {agent}
        for level in range(nesting + 1):
            if pairs := [(each, holder) for each in members for holder in holders(each, level)]:
                chains[agent].append(pairs)
            members = {holder for _, holder in pairs}
    levels = max(1, *map(len, chains.values()))

    busy: dict[int, set[int]] = {agent: set() for agent in neighbours}
    acts: dict[int, dict[tuple[int, Act], list[int]]] = {agent: {} for agent in neighbours}
    for agent, chain in chains.items():
        involved = {agent, *(holder for pairs in chain for _, holder in pairs)}
        taken = set[int]().union(*(busy[each] for each in involved))
        turn = next(number for number in count() if number not in taken)
        for each in involved:
            busy[each].add(turn)
        middle = (2 * turn + 1) * levels
        acts[agent][middle, Act.REPLAN] = []
        for level, pairs in enumerate(chain):
            for member, holder in pairs:
                down, up = middle - 1 - level, middle + level
                acts[holder].setdefault((down, Act.QUOTE), []).append(member)
                acts[member].setdefault((down, Act.HEAR_QUOTES), []).append(holder)
                acts[member].setdefault((up, Act.TELL), []).append(holder)
                acts[holder].setdefault((up, Act.HEAR_SIGNALS), []).append(member)

    turns, found = 1 + max(map(max, busy.values())), {}
    parents = dict(nx.bfs_predecessors(island, min(island)))
    for agent, own in acts.items():
        peer = {other: number for number, other in enumerate(sorted(neighbours[agent]))}
        duties = (Duty(*key, tuple(sorted(peer[j] for j in own[key]))) for key in sorted(own))
        children = tuple(peer[j] for j in peer if parents.get(j) == agent)
        parent = peer[parents[agent]] if agent in parents else None
        found[agent] = Turns(turns, levels, tuple(duties), parent, children)
    return found
