"""The entries of an agent's trajectory that it must agree on, neighbour by neighbour."""

import numpy as np

from meshmpc.mpc.arrays import Indices, Mask
from meshmpc.mpc.problem import CouplingVariables, Problem
from meshmpc.protocols.topology import Place


class Sharing:
    """Both ends of an edge list its entries in the same order, so a message needs no labels.

    The lower-numbered agent's signals come first: its states by stage, its inputs, and its meters.
    """

    def __init__(self, problem: Problem, place: Place) -> None:
        layout, none = problem.layout, np.zeros(0, dtype=int)
        # For each neighbour: positions in one stage vector, and its part of `entries`.
        self.owned: list[Indices] = []
        self.copied: list[Indices] = []
        self.edges: list[slice] = []
        entries, later, count = [none], [none], 0

        def signals(
            coupling: CouplingVariables, states: slice, inputs: slice, meters: Indices
        ) -> list[tuple[Indices, Indices]]:
            """Their stages and their positions."""
            return [
                (np.arange(1, coupling.last_stage + 1), states.start + coupling.states),
                (np.arange(problem.horizon), inputs.start + coupling.inputs),
                (np.arange(problem.horizon), meters),
            ]

        for neighbour in place.neighbours:
            places = layout.neighbours, layout.neighbour_inputs
            states, inputs = (each.get(neighbour.name, slice(0, 0)) for each in places)
            meters = np.r_[layout.neighbour_meters.get(neighbour.name, slice(0, 0))]
            owned = signals(
                neighbour.owned, layout.x, layout.u, layout.m.start + neighbour.owned.meters
            )
            copied = signals(neighbour.copied, states, inputs, meters)
            self.owned.append(np.concatenate([columns for _, columns in owned]))
            self.copied.append(np.concatenate([columns for _, columns in copied]))
            first = count
            in_order = neighbour.edge.we_lead if neighbour.edge else place.index < neighbour.index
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
        self.is_copy: Mask = np.isin(self.columns, layout.copies)
        firsts = np.unique(self.columns, return_index=True)[1]
        self.first_copies: Indices = firsts[self.is_copy[firsts]]  # one entry of each copied signal
        # Whether the neighbours' next moves decide if this agent's limits are kept.
        limits = problem.soft.rows[problem.soft.binds]
        at_once = layout.ramp or layout.input_sources
        self.is_exposed = bool(limits[:, layout.copies].any() or (at_once and len(limits)))
