"""The communication graph, from who depends on whom."""

from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.topology import Neighbour, Place


def graph_of(problems: Sequence[Problem]) -> "nx.Graph[int]":
    """Messages travel both ways along an edge, even where the coupling is one-way."""
    index = {problem.name: i for i, problem in enumerate(problems)}
    graph: nx.Graph[int] = nx.empty_graph(len(problems))
    graph.add_edges_from((i, index[j]) for i, p in enumerate(problems) for j in p.layout.depends_on)
    return graph


def places_of(problems: Sequence[Problem]) -> list[Place]:
    graph = graph_of(problems)
    reached = nx.node_connected_component(graph, 0)
    if len(reached) < len(problems):
        apart = [problem.name for i, problem in enumerate(problems) if i not in reached]
        listed = ", ".join(apart[:8]) + ", ..." * (len(apart) > 8)
        cause = f"the network is not connected: no coupling joins {listed} to {problems[0].name}"
        raise InputError("agents", f"{cause}; couple them, or give each part its own scenario")
    depth = _depth(graph)

    def neighbour(own: Problem, j: int) -> Neighbour:
        other = problems[j]
        loans = own.borrows(other.name), other.borrows(own.name)
        return Neighbour(other.name, j, len(graph[j]), *loans)

    return [
        Place(i, tuple(neighbour(own, j) for j in sorted(graph[i])), len(problems), depth)
        for i, own in enumerate(problems)
    ]


def _depth(graph: "nx.Graph[int]") -> int:
    """The diameter, or for a large network twice the reach of a central agent."""
    if len(graph) <= 200:
        return int(nx.diameter(graph))
    distances = [nx.single_source_shortest_path_length(graph, 0)]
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
    """A position within [-1, 1]² for each agent, and the edges."""
    graph = graph_of(problems)
    layout = nx.kamada_kawai_layout(graph) if len(graph) <= 100 else nx.spectral_layout(graph)
    points = np.array([layout[node] for node in range(len(graph))])
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points.T @ points)[0]  # the long way across the page
    points[:, 0] *= -1 if points[0, 0] > 0 else 1
    return points / (np.abs(points).max() or 1), list(graph.edges)
