"""A plan, and the gradient of its value: the Lagrangian's partial derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.noises import NOISES
from meshmpc.mpc.parameters import PHYSICAL, Parameters, model_columns, physical_values
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import Stages

KINK_SHARE = 0.75  # of the price; docs/learning.md has the measurement
KINK_WIDTH = 1e-5  # of a row's typical size; wide enough to hold ADMM's own error


@dataclass(frozen=True)
class Plan:
    """One agent's share of a solution; or a stack of them, along a first axis.

    The Lagrangian is ``cost + Σ costates[k]' (F z(k) - x(k+1)) + Σ multipliers[k]' rows z(k)``,
    so a hinge's multiplier is positive at its upper side and negative at its lower. It also has
    ``Σ meter_duals[k]' m(k)``, for the meters that neighbours copy.
    """

    stages: Stages
    trajectory: Array  # z(0)..z(N)
    costates: Array  # one row for each of the stages 0..N-1
    multipliers: Array  # one row for each of the stages 0..N
    meter_duals: Array  # the same

    @classmethod
    def unknown(cls, stages: Stages) -> "Plan":
        """What a failed solve leaves: all NaN."""
        problem = stages.problem
        layout, count = problem.layout, problem.horizon + 1
        shapes = [(count, layout.size), (count - 1, layout.states)]
        shapes += [(count, len(problem.hinges)), (count, layout.meters)]
        return cls(stages, *(np.full(shape, np.nan) for shape in shapes))

    @classmethod
    def joined(cls, stacks: Sequence["Plan"]) -> "Plan":
        arrays = zip(*(plan._arrays for plan in stacks), strict=True)
        return cls(stacks[0].stages, *map(np.concatenate, arrays))

    def __getitem__(self, at: int | slice | None) -> "Plan":
        return Plan(self.stages, *(each[at] for each in self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.trajectory, self.costates, self.multipliers, self.meter_duals

    @property
    def limit_multipliers(self) -> Array:
        return self.multipliers[..., : len(self.stages.problem.soft)]

    @property
    def inputs(self) -> Array:
        return self.trajectory[..., :-1, self.stages.problem.layout.u]

    @property
    def value(self) -> Array:
        return self.stages.value(self.trajectory)


def settled_by_action(problem: Problem) -> Mask:
    """The hinges, by stage, that no variable moves once every first input is given."""
    layout, rows = problem.layout, problem.hinges.rows
    settled = np.zeros(problem.hinge_discounts.shape, dtype=bool)
    settled[0] = problem.hinges.early & ~rows[:, layout.v].any(axis=1)
    settled[1] = ~rows[:, layout.decided].any(axis=1)
    return settled


def limit_width(problem: Problem, trajectory: Array, state_scale: Array) -> Array:
    """How near each hinge must be to its side, by stage, to count as on it."""
    sizes = np.abs(problem.hinges.rows)
    own = sizes[:, problem.layout.x] @ state_scale
    moves = np.ptp(trajectory[..., :-1, :], axis=-2, keepdims=True) + 1e-3 * np.abs(trajectory)
    return KINK_WIDTH * np.where(own > 0, own, moves @ sizes.T)


def chosen_multipliers(stages: Stages, trajectory: Array, state_scale: Array) -> Array:
    """The multiplier of each hinge if no variable moves it.

    That is its penalty outside the limit and zero inside. On the limit the value has a kink and
    anything between is a subgradient. We take a fixed share, whatever the solver.
    """
    problem = stages.problem
    rows, (lower, upper) = trajectory @ problem.hinges.rows.T, stages.sides(trajectory)
    width = limit_width(problem, trajectory, state_scale)
    over, under = rows - upper, lower - rows
    excess = np.maximum(over, under)
    share = np.where(excess > width, 1, KINK_SHARE * (excess >= -width))
    return np.asarray(stages.penalties(trajectory) * np.where(over > under, share, -share))


def remainder_duals(plan: Plan) -> Array:
    """By stage: the Lagrangian's slope in each remainder."""
    stages, problem = plan.stages, plan.stages.problem
    slopes = stages.cost_gradient(plan.trajectory) + plan.multipliers @ problem.hinges.rows
    slopes += plan.meter_duals @ problem.meters.rows
    slopes[..., :-1, :] += plan.costates @ stages.transition
    return slopes[..., problem.layout.g]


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
        if name in plan.stages.problem.parameters_named:
            blocks[PHYSICAL + name] += _in_terms(plan, name)
    return blocks | {
        "f": running.sum(axis=-2).take(layout.own, -1),
        "offset": np.ones(start.shape[:-1]),
        "initial_linear": start,
        "lower_shift": -np.minimum(plan.limit_multipliers, 0).sum(axis=-2),
        "upper_shift": -np.maximum(plan.limit_multipliers, 0).sum(axis=-2),
    }


def _in_terms(plan: Plan, name: str) -> Array:
    """The derivative through the terms and nonlinear formulas in which a parameter stands."""
    stages, z, problem = plan.stages, plan.trajectory, plan.stages.problem
    at = physical_values(problem, stages.parameters), name
    by_stage = problem.cost.derivative(z, stages.error_weight, stages.terminal, *at)
    by_stage[..., :-1] += problem.products.derivative(z[..., :-1, :], *at)
    by_stage *= problem.discounts
    excess, limits = problem.hinge_discounts * stages.excess(z), len(problem.soft)
    for hinges, rows in ((problem.soft, slice(limits)), (problem.kinks, slice(limits, None))):
        by_stage += hinges.derivative(z, plan.multipliers[..., rows], excess[..., rows], *at)
    by_stage += np.vecdot(plan.meter_duals, z @ problem.meters.slope("rows", *at).T)
    if problem.remainders and name in problem.remainders.values:
        duals, slopes = remainder_duals(plan), problem.remainders.parameter_slopes(z)[name]
        by_stage += np.vecdot(duals, np.where(duals == 0, 0, slopes))
    return np.asarray(by_stage.sum(axis=-1))


def _in_weights(plan: Plan) -> Parameters:
    problem = plan.stages.problem
    n, m = problem.layout.states, problem.layout.inputs
    errors, start = plan.trajectory @ problem.cost.errors.T, plan.trajectory[..., 0, :n]
    on_the_way, last = errors[..., :-1, :], errors[..., -1, :n]
    products = (on_the_way.mT * problem.discounts[:-1]) @ on_the_way
    stages, soft = plan.stages, problem.soft
    pull = problem.discounts[:-1] @ on_the_way @ stages.error_weight
    pull[..., :n] += problem.discounts[-1] * last @ stages.terminal
    excess = (problem.hinge_discounts * stages.excess(plan.trajectory)).sum(axis=-2)
    return {
        "violation": excess[..., : len(soft)] * soft.is_priced,
        "setpoint_shift": -2 * pull,
        # A plan is of a given estimate, so the filter has no part in its value.
        **{name: np.zeros((*start.shape[:-1], len(stages.parameters[name]))) for name in NOISES},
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
