"""Typical sizes of an agent's quantities, so that tolerances and steps are free of units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.layout import Layout
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages

ROUNDING = 1e-14  # of a row's largest entry; discretisation leaves such errors in place of zeros
OTHERS = 1e-6  # neighbours' signals and disturbances are taken to be at least so large


@dataclass(frozen=True)
class Scales:
    """The typical size of each state and input, and of a stage's cost."""

    state: Array
    input: Array
    cost: float


def typical_scales(problem: Problem) -> Scales:
    """Sizes from the limits where there are any, else the size that costs as much as those do.

    The cost is the least that any limited quantity costs at its limit, so a limit of 1e9 that
    stands for none does no harm.
    """
    layout, n = problem.layout, problem.layout.states
    lower = np.concatenate([problem.soft.lower[:n], problem.inputs.lower])
    upper = np.concatenate([problem.soft.upper[:n], problem.inputs.upper])
    setpoint = -problem.cost.errors[: len(lower), -1]
    weight = np.concatenate([np.diag(problem.cost.Q), np.diag(problem.cost.R)])
    one_sided = np.minimum(np.abs(lower - setpoint), np.abs(upper - setpoint))
    # Without a weight or with a moving set-point, that distance would depend on the origin.
    one_sided[(weight == 0) | problem.cost.errors[: len(lower), layout.scheduled].any(axis=1)] = (
        np.inf
    )
    weight = problem.own_weights
    size = np.where(np.isfinite(upper - lower), (upper - lower) / 2, one_sided)
    size[size == 0] = np.inf
    priced = np.isfinite(size) & (weight > 0)
    cost = float(np.min(weight[priced] * size[priced] ** 2)) if priced.any() else 1.0
    with np.errstate(divide="ignore"):
        by_cost = np.sqrt(cost / weight)
    size = np.where(np.isfinite(size), np.minimum(size, 100 * by_cost), by_cost)
    moves = np.abs(_without_rounding(layout.folded(problem.model.discrete())))
    others = OTHERS * np.delete(moves[:, :-1], layout.own, 1).sum(axis=1)
    for _ in range(n):  # a state with neither limit nor cost is as large as what drives it
        driven = moves[:, layout.own] @ np.where(np.isfinite(size), size, 0)
        driven = np.maximum(driven, others * (driven > 0))
        size[:n] = np.where(np.isinf(size[:n]) & (driven > 0), driven, size[:n])
        if np.isfinite(size).all():
            break
    size[np.isinf(size)] = 1
    return Scales(size[:n], size[n:], cost)


def pulse_gains(stages: Stages) -> Array:
    """By stage: how far each state is moved by a unit pulse in each entry of z(0), lags aside."""
    layout = stages.problem.layout
    responses = [_without_rounding(layout.folded(stages.transition))]
    for _ in range(stages.problem.horizon - 1):
        responses.append(responses[0][:, layout.x].dot(responses[-1]))
    return np.abs(responses)


def strongest_effects(problem: Problem, rows: Array) -> Array:
    """For each row on z and each input: the largest response on the horizon to a unit pulse."""
    return responses_to_inputs(problem.layout, problem.model.discrete(), rows, problem.horizon)


def responses_to_inputs(layout: Layout, transition: Array, rows: Array, horizon: int) -> Array:
    F, rows = layout.folded(transition), layout.folded(rows)
    strongest, moved = rows[:, layout.all_inputs], F[:, layout.all_inputs]
    for _ in range(horizon if rows[:, layout.x].any() else 0):
        response, moved = rows[:, layout.x] @ moved, F[:, layout.x] @ moved
        strongest = np.where(np.abs(response) > np.abs(strongest), response, strongest)
    return strongest


def ranges(problem: Problem, gains: Array) -> Array:
    """How far each own entry of z can move: within its limits, and as far as the inputs take it.

    It is infinite where nothing bounds it, and for a state that only neighbours move.
    """
    layout, spans = problem.layout, problem.inputs.ranges
    total = gains[..., layout.u].sum(axis=0)
    reach = (total * np.where(total > 0, spans, 0)).sum(axis=1)
    band = (problem.soft.upper - problem.soft.lower)[: layout.states]
    found = np.full(layout.size, np.inf)
    found[layout.x] = np.where([reach > 0, band > 0], [reach, band], np.inf).min(axis=0)
    found[layout.u] = np.where(spans > 0, spans, np.inf)
    found[layout.m] = problem.meters.sizes
    return found


def curvatures(stages: Stages, least: Array, swing: float) -> tuple[Array, Array]:
    """How sharply the agent's least cost bends in each entry of z(k), limits and lags aside.

    For a neighbour's signal, this is the diagonal of the Riccati recursion's stage Hessian, with
    the input minimised out. An own signal must be moved by the inputs, so there it is the inverse
    of how far a unit price moves it. Where no input does, `least` is a floor.

    A linear cost does not bend until a limit stops it. So where moving an input over its range has
    a price of `swing`, each input is weighted as if its range cost that much.

    Each entry's stake comes with it.
    """
    layout = stages.problem.layout
    transition = layout.folded(stages.transition)
    F, u, x, own = _without_rounding(transition), layout.u, layout.x, layout.own
    hessian, policies = stages.weights[-1], []
    diagonals = [hessian.diagonal()]
    weights, spans = stages.weights[:-1].copy(), stages.problem.inputs.ranges
    by_price = np.diag(swing / np.where(spans > 0, spans, 1) ** 2)
    weights[:, u, u] += stages.problem.discounts[:-1, None, None] * by_price
    for weight in weights[::-1]:
        hessian = weight + F.T.dot(hessian[x, x]).dot(F)
        if layout.inputs:
            inverse = dgesv(hessian[u, u], np.eye(layout.inputs))[2]
            gain = inverse.dot(hessian[u])
            hessian = hessian - hessian[:, u].dot(gain)
            hessian = (hessian + hessian.T) / 2  # or rounding errors grow from stage to stage
            policies.append((np.vstack([np.eye(layout.states), -gain[:, x]]), inverse))
        diagonals.append(hessian.diagonal())
    found: Array = np.maximum(2 * np.array(diagonals[::-1]), least)

    stakes = _stakes(stages.problem, transition, found.max(axis=0))

    # The inverse Hessian runs forward under the optimal gains, as a covariance would.
    meters = _metered(stages.problem)
    yields, spread = np.zeros((len(found), len(own) + len(meters))), np.zeros((layout.states,) * 2)
    moves, n = F[:, own], layout.states
    for stage, (closed, inverse) in enumerate(reversed(policies)):
        joint = closed.dot(spread).dot(closed.T)
        joint[n:, n:] += inverse
        yields[stage, : len(own)], spread = joint.diagonal(), moves.dot(joint).dot(moves.T)
        if len(meters):
            yields[stage, len(own) :] = np.vecdot(meters.dot(joint), meters)
    yields[-1, x] = spread.diagonal()
    discounts = stages.problem.discounts[:, None]
    most = (discounts * yields).max(axis=0)  # a share of it, as early stages may not yield at all
    columns = np.append(own, np.r_[layout.m])[most > 0]
    found[:, columns] = 2 / (yields + 0.1 * most / discounts)[:, most > 0]
    return found, np.broadcast_to(stakes, found.shape)


def _metered(problem: Problem) -> Array:
    """The meters' rows on the own state and input, with other members taken to yield alike."""
    meters, layout = problem.meters, problem.layout
    others = np.abs(meters.rows[:, layout.copied_meters]) @ meters.copied_sizes
    own = np.where(meters.sizes > 1.001 * others, meters.sizes - others, np.inf)
    return np.asarray(meters.rows[:, layout.own] * np.sqrt(meters.sizes / own)[:, None])


def _stakes(problem: Problem, transition: Array, bends: Array) -> Array:
    """How much each signal in z matters to the agent, as a curvature. Zero stands for not known.

    `bends` has that of the cost alone. A neighbour's signal matters as much as the own ones that it
    moves, or that must make way for it in a limit.
    """
    layout = problem.layout
    effects, (ramped, changes) = transition**2, layout.ramps
    effects[:, ramped] += effects[:, changes]
    found = bends + bends[layout.x] @ effects
    sums = problem.shared.rows  # one of a single signal only bounds it
    sums = sums[np.count_nonzero(sums, axis=1) != 1]
    for row in np.vstack([problem.hinges.rows[layout.states :], sums]) ** 2:
        own = [each for each in layout.own if row[each]]
        found[row > 0] += row[row > 0] * max(bends[own] / row[own], default=np.inf)
    found[layout.x], found[layout.u], found[layout.m] = bends[layout.x], 0, 0
    return np.where(np.isfinite(found), found, 0)


def _without_rounding(F: Array) -> Array:
    largest = np.abs(F[:, :-1]).max(axis=1, keepdims=True, initial=0)
    return np.where(np.abs(F) > ROUNDING * largest, F, 0)
