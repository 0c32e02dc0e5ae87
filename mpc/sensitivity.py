"""A plan, and the gradient of its value: the Lagrangian's partial derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.parameters import PHYSICAL, Parameters, model_columns
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages

KINK_SHARE = 0.75  # of the price; docs/learning.md has the measurement
KINK_WIDTH = 1e-5  # of a row's typical size; wide enough to hold ADMM's own error


@dataclass(frozen=True)
class Plan:
    """One agent's share of a solution; or a stack of them, along a first axis.

    The Lagrangian is ``cost + Σ costates[k]' (F z(k) - x(k+1)) + Σ multipliers[k]' rows z(k)``,
    so a soft row's multiplier is positive at its upper limit and negative at its lower.
    """

    stages: Stages
    trajectory: Array  # z(0)..z(N)
    costates: Array  # one row for each of the stages 0..N-1
    multipliers: Array  # one row for each of the stages 0..N

    @classmethod
    def unknown(cls, stages: Stages) -> "Plan":
        """What a failed solve leaves: all NaN."""
        problem = stages.problem
        shapes = stages.weights.shape[:2], (problem.horizon, problem.layout.states)
        return cls(stages, *(np.full(shape, np.nan) for shape in (*shapes, problem.prices.shape)))

    @classmethod
    def joined(cls, stacks: Sequence["Plan"]) -> "Plan":
        arrays = zip(*((p.trajectory, p.costates, p.multipliers) for p in stacks), strict=True)
        return cls(stacks[0].stages, *map(np.concatenate, arrays))

    def __getitem__(self, at: int | slice | None) -> "Plan":
        return Plan(self.stages, self.trajectory[at], self.costates[at], self.multipliers[at])

    @property
    def inputs(self) -> Array:
        return self.trajectory[..., :-1, self.stages.problem.layout.u]

    @property
    def value(self) -> Array:
        return self.stages.value(self.trajectory)


def settled_by_action(problem: Problem) -> Mask:
    """The soft rows, by stage, that no variable moves once every first input is given."""
    settled = np.zeros(problem.prices.shape, dtype=bool)
    settled[0], settled[1] = problem.rows_with_inputs, ~problem.rows_with_inputs
    return settled


def limit_width(problem: Problem, trajectory: Array, state_scale: Array) -> Array:
    """How near each soft row must be to its limit, by stage, to count as on it."""
    sizes = np.abs(problem.soft.rows)
    own = sizes[:, problem.layout.x] @ state_scale
    moves = np.ptp(trajectory[..., :-1, :], axis=-2, keepdims=True) + 1e-3 * np.abs(trajectory)
    return KINK_WIDTH * np.where(own > 0, own, moves @ sizes.T)


def chosen_multipliers(stages: Stages, trajectory: Array, state_scale: Array) -> Array:
    """The multiplier of each soft row if no variable moves it.

    That is its price outside the limit and zero inside. On the limit the value has a kink and
    anything between is a subgradient. We take a fixed share, whatever the solver.
    """
    problem = stages.problem
    rows = trajectory @ problem.soft.rows.T
    width = limit_width(problem, trajectory, state_scale)
    over, under = rows - stages.upper, stages.lower - rows
    excess = np.maximum(over, under)
    share = np.where(excess > width, 1, KINK_SHARE * (excess >= -width))
    return np.asarray(problem.prices * np.where(over > under, share, -share))


def gradient(plan: Plan) -> Parameters:
    """The derivative of the network's value in each block of this agent's parameters."""
    return _in_model_and_prices(plan) | _in_weights(plan)


def _in_model_and_prices(plan: Plan) -> Parameters:
    layout = plan.stages.problem.layout
    running, start = plan.trajectory[..., :-1, :], plan.trajectory[..., 0, layout.x]
    in_transition = plan.costates.mT @ running
    blocks = {name: in_transition[..., place] for name, place in model_columns(layout).items()}
    for name, slope in plan.stages.physical_slopes.items():
        blocks[PHYSICAL + name] = np.asarray((slope * in_transition).sum(axis=(-2, -1)))
    return blocks | {
        "f": running.sum(axis=-2).take(layout.own, -1),
        "offset": np.ones(start.shape[:-1]),
        "initial_linear": start,
        "lower_shift": -np.minimum(plan.multipliers, 0).sum(axis=-2),
        "upper_shift": -np.maximum(plan.multipliers, 0).sum(axis=-2),
    }


def _in_weights(plan: Plan) -> Parameters:
    problem = plan.stages.problem
    n, m = problem.layout.states, problem.layout.inputs
    errors, start = plan.trajectory @ problem.cost.errors.T, plan.trajectory[..., 0, :n]
    on_the_way, last = errors[..., :-1, :], errors[..., -1, :n]
    products = (on_the_way.mT * problem.discounts[:-1]) @ on_the_way
    return {
        "Q": products[..., :n, :n],
        "R": products[..., n : n + m, n : n + m],
        "weights": products.diagonal(0, -2, -1)[..., n + m :],
        "terminal": problem.discounts[-1] * last[..., None] * last[..., None, :],
        "initial_quadratic": start[..., None] * start[..., None, :],
    }


def gradient_rows(plans: Plan, names: Sequence[str]) -> Array:
    """For a stack of plans: one row each, with the named blocks flattened."""
    blocks, count = _in_model_and_prices(plans), len(plans.trajectory)
    if not blocks.keys() >= set(names):
        blocks |= _in_weights(plans)
    rows = [blocks[name].reshape(count, -1) for name in names]
    return np.concatenate([np.zeros((count, 0)), *rows], 1)
