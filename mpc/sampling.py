"""Scenario MPC as an ordinary problem: one input must serve several sampled models at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.dynamics import Dynamics
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.rows.hinges import Hinges
from meshmpc.mpc.rows.squares import Squares


def over_samples(problem: Problem, transitions: Sequence[Array]) -> Problem:
    """The mean cost over these models. Every agent's state becomes one copy for each sample.

    The problem may have no products, kinks or meters, and nothing that varies.
    """
    count, old, cost, soft = len(transitions), problem.layout, problem.cost, problem.soft
    n, m = old.states, old.inputs
    sources = {name: count * size for name, size in old.sources.items()}
    layout = replace(old, states=count * n, sources=sources)

    def spread(blocks: Sequence[Array]) -> Array:
        """Each sample's rows, moved to that sample's columns."""
        rows = np.zeros((count, len(blocks[0]), layout.size))
        for sample, block in enumerate(blocks):
            pairs = zip(
                [old.x, *old.neighbours.values(), *old.changes.values()],
                [layout.x, *layout.neighbours.values(), *layout.changes.values()],
                strict=True,
            )
            for source, target in pairs:
                size = source.stop - source.start
                start = target.start + sample * size
                rows[sample, :, start : start + size] = block[:, source]
            rows[sample, :, layout.all_inputs.start :] = block[:, old.all_inputs.start :]
        return rows.reshape(count * len(blocks[0]), layout.size)

    def each(rows: Array) -> Array:
        return spread([rows] * count)

    def mean(weight: Array) -> Array:
        if weight.ndim == 1:
            return np.tile(weight, count) / count
        return np.kron(np.eye(count), weight) / count

    def by_row(values: Any) -> Any:
        return np.concatenate([np.tile(values[:n], count), np.tile(values[n:], count)])

    errors = [each(cost.errors[:n]), each(cost.errors[n : n + m])[:m], each(cost.errors[n + m :])]
    none = np.zeros((0, layout.size))
    return replace(
        problem,
        layout=layout,
        model=Dynamics(spread(transitions)),
        cost=Squares(
            errors=np.vstack(errors),
            Q=mean(cost.Q),
            R=cost.R,
            weights=mean(cost.weights),
            terminal=mean(cost.terminal),
            f=np.concatenate([mean(cost.f[:n]), cost.f[n:]]),
            offset=cost.offset,
            initial_linear=mean(cost.initial_linear),
            initial_quadratic=mean(cost.initial_quadratic),
        ),
        soft=Hinges(
            rows=np.vstack([each(soft.rows[:n]), each(soft.rows[n:])]),
            lower=by_row(soft.lower),
            upper=by_row(soft.upper),
            penalty=by_row(soft.penalty) / count,
            varying=np.zeros((count * len(soft), 3, layout.size)),
            early=by_row(soft.early),
            strictness=by_row(soft.strictness),
            meters=by_row(soft.meters),
            names=tuple(by_row(soft.names).tolist()),
        ),
        products=replace(problem.products, quantities=none, prices=none),
        kinks=replace(problem.kinks, rows=none, varying=np.zeros((0, 3, layout.size))),
        meters=replace(problem.meters, rows=none),
        outputs=np.eye(layout.states, layout.size),
        shared=replace(problem.shared, rows=each(problem.shared.rows)[: len(problem.shared.rows)]),
        learned=(),
        bounds={},
        samples=count,
    )
