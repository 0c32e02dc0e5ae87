"""Who replans when, in an island whose agents negotiate over inputs that switch."""

from collections.abc import Collection, Mapping, Sequence
from itertools import count

from meshmpc.mpc.problem import Problem
from meshmpc.protocols.negotiation.turns import Act, Duty, Turns


def turns_of(
    problems: Sequence[Problem], neighbours: Mapping[int, Collection[int]], nesting: int
) -> dict[int, Turns]:
    """For each agent of one island, of which `neighbours` has the graph. Empty if none switches."""
    if not any(problems[agent].is_mixed_integer for agent in neighbours):
        return {}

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
    for agent, own in acts.items():
        peer = {other: number for number, other in enumerate(sorted(neighbours[agent]))}
        duties = (Duty(*key, tuple(sorted(peer[j] for j in own[key]))) for key in sorted(own))
        found[agent] = Turns(turns, levels, tuple(duties))
    return found
