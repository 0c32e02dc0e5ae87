"""The communication graph, from who depends on whom."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil, sqrt

import networkx as nx
import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.negotiation.turns import Turns
from meshmpc.protocols.topology import Neighbour, Place
from meshmpc.scenario.turns import turns_of

CELL = 3.0  # of the grid on which islands are drawn; each is 2 wide


def graph_of(problems: Sequence[Problem]) -> "nx.Graph[int]":
    """Messages travel both ways along an edge, even where the coupling is one-way."""
    index = {problem.name: i for i, problem in enumerate(problems)}
    graph: nx.Graph[int] = nx.empty_graph(len(problems))
    edges = ((i, j) for i, problem in enumerate(problems) for j in problem.layout.depends_on)
    graph.add_edges_from((i, index[j]) for i, j in edges if j in index)  # or it is another owner's
    return graph


def islands_of(places: Sequence[Place]) -> list[list[int]]:
    """The parts of the network that no coupling joins, in the order of their first agents."""
    islands: dict[int, list[int]] = {}
    for place in places:
        islands.setdefault(place.root, []).append(place.index)
    return list(islands.values())


def places_of(problems: Sequence[Problem], greetings: int = 1, joined: bool = False) -> list[Place]:
    """If they are to be `joined`, edges that share nothing make one island of all."""
    graph = graph_of(problems)
    if joined:
        first, *others = (min(part) for part in _parts(graph))
        graph.add_edges_from((first, other) for other in others)
    island: dict[int, tuple[int, int]] = {}  # by agent: its island's depth and root
    turns: dict[int, Turns] = {}
    for part in _parts(graph):
        turns |= turns_of(problems, part, greetings)
        island |= dict.fromkeys(part, (_depth(part), min(part)))

    def neighbour(own: Problem, j: int) -> Neighbour:
        other = problems[j]
        coupling = own.copies_of(other.name), other.copies_of(own.name)
        return Neighbour(other.name, j, len(graph[j]), *coupling)

    return [
        Place(
            i,
            tuple(neighbour(own, j) for j in sorted(graph[i])),
            len(problems),
            *island[i],
            greetings,
            turns.get(i),
        )
        for i, own in enumerate(problems)
    ]


def _parts(graph: "nx.Graph[int]") -> "list[nx.Graph[int]]":
    parts = sorted(nx.connected_components(graph), key=min)
    return [graph] if len(parts) == 1 else [graph.subgraph(part).copy() for part in parts]


def _depth(graph: "nx.Graph[int]") -> int:
    """The diameter, or for a large network twice the reach of a central agent."""
    if len(graph) <= 200:
        return int(nx.diameter(graph))
    distances = [nx.single_source_shortest_path_length(graph, min(graph))]
    for _ in range(4):  # walk to the corners, then look between them
        corner = max(graph, key=lambda node: min(found[node] for found in distances))
        distances.append(nx.single_source_shortest_path_length(graph, corner))
    centre = min(graph, key=lambda node: max(found[node] for found in distances))
    return 2 * max(nx.single_source_shortest_path_length(graph, centre).values())


def partition(places: Sequence[Place], parts: int) -> list[list[int]]:
    """Cut the network into parts of equal size, each a band of a breadth-first sweep."""
    graph: nx.Graph[int] = nx.empty_graph(len(places))
    graph.add_edges_from((place.index, n.index) for place in places for n in place.neighbours)
    order = list(nx.utils.cuthill_mckee_ordering(graph))
    cuts = [len(order) * part // parts for part in range(parts + 1)]
    return [sorted(order[a:b]) for a, b in pairwise(cuts) if a < b]


def drawing(problems: Sequence[Problem]) -> tuple[Array, list[tuple[int, int]]]:
    """A position within [-1, 1]² for each agent, and the edges. Islands lie on a grid."""
    graph = graph_of(problems)
    parts, points = _parts(graph), np.zeros((len(graph), 2))
    columns = ceil(sqrt(len(parts)))
    for number, part in enumerate(parts):
        row, column = divmod(number, columns)
        points[sorted(part)] = _positions(part) + CELL * np.array([column, -row])
    if len(parts) > 1:
        points -= (points.min(axis=0) + points.max(axis=0)) / 2
    return points / (np.abs(points).max() or 1), list(graph.edges)


def _positions(graph: "nx.Graph[int]") -> Array:
    """Of a connected graph's nodes, in rising order."""
    layout = nx.kamada_kawai_layout(graph) if len(graph) <= 100 else nx.spectral_layout(graph)
    points = np.array([layout[node] for node in sorted(graph)])
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points.T @ points)[0]  # the long way across the page
    points[:, 0] *= -1 if points[0, 0] > 0 else 1
    scaled: Array = points / (np.abs(points).max() or 1)
    return scaled
