"""The entries of an agent's trajectory that it must agree on, neighbour by neighbour."""

import numpy as np

from meshmpc.mpc.arrays import Indices, Mask
from meshmpc.mpc.problem import CouplingVariables, Problem
from meshmpc.protocols.topology import Place


class Sharing:
    """Both ends of an edge list its entries in the same order, so a message needs no labels.

    The lower-numbered agent's signals come first: its states by stage, and then its inputs.
    """

    def __init__(self, problem: Problem, place: Place) -> None:
        layout, none = problem.layout, np.zeros(0, dtype=int)
        # For each neighbour: positions in one stage vector, and its part of `entries`.
        self.owned: list[Indices] = []
        self.copied: list[Indices] = []
        self.edges: list[slice] = []
        entries, later, count = [none], [none], 0

        def signals(
            coupling: CouplingVariables, states: slice, inputs: slice
        ) -> list[tuple[Indices, Indices]]:
            """Their stages and their positions."""
            return [
                (np.arange(1, coupling.last_stage + 1), states.start + coupling.states),
                (np.arange(problem.horizon), inputs.start + coupling.inputs),
            ]

        for neighbour in place.neighbours:
            places = layout.neighbours, layout.neighbour_inputs
            theirs = (each.get(neighbour.name, slice(0, 0)) for each in places)
            owned = signals(neighbour.owned, layout.x, layout.u)
            copied = signals(neighbour.copied, *theirs)
            self.owned.append(np.concatenate([columns for _, columns in owned]))
            self.copied.append(np.concatenate([columns for _, columns in copied]))
            first, in_order = count, place.index < neighbour.index
            for stages, columns in owned + copied if in_order else copied + owned:
                entries.append((layout.size * stages[:, None] + columns).ravel())
                own = count + np.arange(len(entries[-1])).reshape(len(stages), len(columns))
                later.append(np.vstack([own[1:], own[-1:]]).ravel())
                count += own.size
            self.edges.append(slice(first, count))
        self.horizon = problem.horizon
        self.entries: Indices = np.concatenate(entries)
        self.later: Indices = np.concatenate(later)  # the same entry one stage on, or the last
        self.columns: Indices = self.entries % layout.size
        self.is_copy: Mask = ~np.isin(self.columns, layout.own)
        firsts = np.unique(self.columns, return_index=True)[1]
        self.first_copies: Indices = firsts[self.is_copy[firsts]]  # one entry of each copied signal
        # Whether the neighbours' next moves decide if this agent's limits are kept.
        limits = problem.soft.rows[problem.prices.any(axis=0)]
        at_once = layout.ramp or layout.input_sources
        self.is_exposed = bool(
            limits[:, layout.states : layout.u.start].any() or (at_once and len(limits))
        )
