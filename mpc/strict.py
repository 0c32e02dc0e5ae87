"""The penalty that makes a limit hard.

A penalty on a limit's excess is exact once it is above the limit's multiplier (Han and Mangasarian,
Math. Programming 17, 1979). The plan then keeps the limit if any plan can, and otherwise breaks it
least. A true constraint could not do the second, and would stop ADMM from converging.

A multiplier is about the cost that is at stake over the way that the inputs can move the row. The
penalty is that ratio times the row's strictness. It is no part of a plan's value.
"""

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import Scales, responses_to_inputs, strongest_effects
from meshmpc.mpc.stages import Stages

# A meter's limit yields to a hard one, as a feeder's rating yields to an empty battery. It is only
# just exact, since ADMM's duals must climb to it wherever the loads alone break the limit.
HARD, METERED = 1e3, 2.0
WEAKEST = 1e-4  # an input that moves a row by less than this share of another's is left out
ROUNDING = 1e-4  # of a row's lever: an excess that counts as none


def signal_sizes(problem: Problem, scales: Scales) -> Array:
    """The typical size of each entry of z that a plan moves, as far as it is known. Else zero."""
    layout, sizes = problem.layout, np.zeros(problem.layout.size)
    sizes[layout.x], sizes[layout.u] = scales.state, scales.input
    sizes[layout.copied_meters] = problem.meters.copied_sizes
    sizes[layout.v] = problem.maxima.sizes
    return sizes


def levers(problem: Problem, sizes: Array) -> Array:
    """For each hinge: how far the weakest of the signals that move it does so."""
    layout, rows = problem.layout, problem.hinges.rows
    effects = np.abs(strongest_effects(problem, rows)) * sizes[layout.all_inputs]
    effects = np.hstack([effects, np.abs(rows * sizes)[:, layout.copied_meters]])
    acting = effects > WEAKEST * effects.max(axis=1, keepdims=True, initial=0)
    least = np.where(acting, effects, np.inf).min(axis=1, initial=np.inf)
    typical = np.abs(rows) @ sizes
    found = np.minimum(least, np.where(typical > 0, typical, np.inf))
    return np.where(np.isfinite(found), found, 1)


def stake(stages: Stages, at_rest: Array, sizes: Array) -> float:
    """The most that moving one signal by its size for one step can cost, as a power of two.

    An input costs through the states too, at all later stages. A neighbour's sum is taken to move
    as far as the smallest meter here, since it is moved by one member at a time.
    """
    problem, layout, sizes = stages.problem, stages.problem.layout, sizes.copy()
    meters = np.append(problem.meters.sizes, problem.meters.copied_sizes)
    sizes[layout.copied_meters], sizes[layout.v] = meters.min(initial=np.inf), 0
    slopes = np.abs(stages.cost_gradient(at_rest)) + stages.weights.diagonal(0, 1, 2) * sizes
    slopes += np.abs(stages.penalties(at_rest)) @ np.abs(problem.hinges.rows)
    marginal, moved = slopes.max(axis=0), np.eye(layout.states, layout.size)
    gains = np.abs(responses_to_inputs(layout, stages.transition, moved, problem.horizon))
    marginal[layout.all_inputs] += slopes[:, layout.x].sum(axis=0) @ gains
    most = max(float((marginal * sizes).max()), problem.stake)
    return float(2 ** np.ceil(np.log2(most))) if 0 < most < np.inf else 1.0


def qp_penalties(stages: Stages, known: Array, sizes: Array, row_levers: Array) -> Array:
    """The penalty of each hinge at each stage. `known` is as in `InitialCondition`."""
    problem, penalties = stages.problem, stages.penalties(known)
    if not problem.hinges.strictness.any():
        return penalties
    at_rest, given = np.tile(np.nan_to_num(known[0]), (len(known), 1)), problem.layout.scheduled
    at_rest[:, given] = known[:, given]
    strictness = problem.hinges.strictness
    at_stake = strictness * stake(stages, at_rest, sizes) + (strictness == HARD) * problem.pull
    strict = at_stake / row_levers
    return np.asarray(penalties + strict * (problem.hinge_discounts > 0))


def limit_sizes(stages: Stages, z: Array, row_levers: Array) -> Array:
    """What an excess over each hinge is held against: its lever, or its nearer side if less."""
    sides = np.abs(stages.sides(z)).min(axis=0)
    return np.where(sides > 0, np.minimum(sides, row_levers), row_levers)


def room_for(stages: Stages, trajectory: Array, offset: Array) -> float:
    """The share of an offset on the first input that keeps each hard limit over the next step.

    It holds for the opposite offset too, so that exploration stays centred.
    """
    problem, layout = stages.problem, stages.problem.layout
    moved = np.zeros((2, layout.size))
    moved[0, layout.u] = offset
    moved[0, layout.m] = problem.meters.rows @ moved[0]
    moved[1, layout.x] = stages.transition @ moved[0]
    rows, (lower, upper) = trajectory[:2] @ problem.hinges.rows.T, stages.sides(trajectory[:2])
    room, moves = np.minimum(rows - lower, upper - rows), np.abs(moved @ problem.hinges.rows.T)
    held = (problem.hinges.strictness > 0) & (problem.hinge_discounts[:2] > 0) & (moves > 0)
    return float(np.clip(room[held] / moves[held], 0, 1).min(initial=1))


def breaches(stages: Stages, trajectory: Array, row_levers: Array) -> tuple[str, ...]:
    """The hard limits that a plan breaks at some stage."""
    hinges = stages.problem.hinges
    excess = (stages.excess(trajectory) * (stages.problem.hinge_discounts > 0)).max(axis=0)
    broken = np.flatnonzero((hinges.strictness > 0) & (excess > ROUNDING * row_levers))
    return tuple(dict.fromkeys(hinges.names[row].removesuffix(" less its limit") for row in broken))
