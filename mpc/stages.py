"""A problem with values for its parameters: the matrices of each stage."""

from copy import copy
from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import PHYSICAL, Parameters, evaluated, model_columns, physical_values
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.rows.squares import error_weight
from meshmpc.mpc.ties import tie_break


class Stages:
    """``x(k+1) = transition @ z(k)``, at a cost of ``Σ z(k)' weights[k] z(k)`` plus the hinges."""

    def __init__(self, described: Problem, parameters: Parameters) -> None:
        self.problem = problem = evaluated(described, parameters)
        self.parameters, self.transition = parameters, transition(problem, parameters)
        self.transitions: Array | None = None  # by stage, once it is `linearised`
        self.slopes: Array | None = None  # likewise: the rows on z that give the remainders
        self._shifts = np.zeros((2, len(problem.hinges)))
        self._shifts[:, : len(problem.soft)] = parameters["lower_shift"], parameters["upper_shift"]
        self.lower = problem.hinges.lower + self._shifts[0]
        self.upper = problem.hinges.upper + self._shifts[1]

        layout, cost, discounts = problem.layout, problem.cost, problem.discounts
        # As in the model: each block, plus what the named parameters have changed since the start.
        Q, R, further, self.terminal = (
            parameters[name] + (getattr(cost, name) - getattr(described.cost, name))
            for name in ("Q", "R", "weights", "terminal")
        )
        self.error_weight = error_weight(Q, R, np.maximum(further, 0))
        state_error = cost.errors[layout.x]
        running = cost.errors.T @ self.error_weight @ cost.errors
        if len(problem.products):
            running += problem.products.quantities.T @ problem.products.prices
        weights = discounts[:, None, None] * running
        weights[-1] = discounts[-1] * state_error.T @ self.terminal @ state_error
        self._linear = linear = np.zeros((problem.horizon + 1, layout.size))
        linear[:-1, layout.own] = parameters["f"]
        linear[0, layout.x] += parameters["initial_linear"]
        linear[0, -1] = parameters["offset"]
        weights[0, layout.x, layout.x] += parameters["initial_quadratic"]
        weights[:, -1] += linear
        self.weights = (weights + weights.transpose(0, 2, 1)) / 2

    def linearised(self, slopes: Array, weights: Array) -> "Stages":
        """With these rows for the remainders at each stage, and some further `weights`."""
        found, g = copy(self), self.problem.layout.g
        found.slopes, found.weights = slopes, self.weights + weights
        found.transitions = without_remainders(self.transition, slopes[:-1], g)
        return found

    def sides(self, z: Array) -> tuple[Array, Array]:
        """Of the hinges, at these stage vectors."""
        if self.problem.hinges.is_constant:
            return self.lower, self.upper
        lower, upper = self.problem.hinges.sides(z)
        lower, upper = lower + self._shifts[0], upper + self._shifts[1]
        overlap = np.maximum(lower - upper, 0) / 2  # where margins leave a narrow band no room
        return lower - overlap, np.maximum(upper + overlap, lower - overlap)

    def penalties(self, z: Array) -> Array:
        """What a unit of each hinge's excess costs at each stage."""
        return self.problem.hinge_discounts * self.problem.hinges.penalties(z)

    def excess(self, z: Array) -> Array:
        rows, (lower, upper) = z @ self.problem.hinges.rows.T, self.sides(z)
        return np.maximum(0, np.maximum(lower - rows, rows - upper))

    def cost_gradient(self, trajectory: Array) -> Array:
        return np.asarray(2 * (self.weights @ trajectory[..., None])[..., 0])

    def value(self, trajectory: Array) -> Array:
        """The agent's term of the network's cost along a trajectory, or along each of a stack.

        Errors are taken before they are squared, so a distant origin costs no accuracy.
        """
        problem, parameters, x = self.problem, self.parameters, self.problem.layout.x
        errors = trajectory @ problem.cost.errors.T
        start, end = trajectory[..., 0, x], errors[..., -1, x]
        by_stage = np.vecdot(errors @ self.error_weight, errors)
        if len(problem.products):
            by_stage += problem.products.items(trajectory).sum(axis=-1)
        by_stage[..., -1] = np.vecdot(end @ self.terminal, end)
        by_stage = problem.discounts * by_stage + np.vecdot(self._linear, trajectory)
        total = (by_stage + self.hinge_costs(trajectory)).sum(axis=-1)
        if ties := tie_break(problem, trajectory):
            total += ties.value(trajectory[..., :-1, problem.layout.u] - problem.inputs.safe)
        return np.asarray(total + np.vecdot(start @ parameters["initial_quadratic"], start))

    def charge(self, z: Array) -> Array:
        """What each of some stages costs at these weights and prices, without the margins."""
        errors, described = z @ self.problem.cost.errors.T, self.problem.cost.weight
        return np.asarray(
            self.problem.charge(z) + np.vecdot(errors @ (self.error_weight - described), errors)
        )

    def magnitude(self, trajectory: Array) -> tuple[float, float]:
        """How large a trajectory's cost is: its squares, and its linear part with the hinges.

        The linear part counts from the present states and the safe inputs, so that no origin
        matters. The initial cost, which no plan changes, is left out.
        """
        problem, layout, parameters = self.problem, self.problem.layout, self.parameters
        errors, discounts = trajectory.dot(problem.cost.errors.T), problem.discounts
        running, end = errors[:-1], errors[-1, layout.x]
        squares = discounts[:-1].dot(np.vecdot(running.dot(self.error_weight), running))
        squares += discounts[-1] * end.dot(self.terminal).dot(end)
        linear, products = 0, problem.products
        if len(products) or np.count_nonzero(parameters["f"]):
            moved = trajectory[:-1].copy()
            moved[:, : layout.u.start] -= trajectory[0, : layout.u.start]
            moved[:, layout.u] -= problem.inputs.safe
            moved[:, layout.g] -= trajectory[0, layout.g]
            moved[:, layout.d.start : layout.lagged.stop] = moved[:, -1] = 0
            linear = moved[:, layout.own].sum(axis=0).dot(parameters["f"])
            bills = np.vecdot(trajectory[:-1].dot(products.prices.T), moved @ products.quantities.T)
            linear += discounts[:-1].dot(bills)
        return float(squares), float(abs(abs(linear) + self.hinge_costs(trajectory).sum()))

    def hinge_costs(self, trajectory: Array) -> Array:
        """What the soft limits and the cost's kinks add at each stage."""
        return np.asarray(np.vecdot(self.penalties(trajectory), self.excess(trajectory)))

    @cached_property
    def physical_slopes(self) -> dict[str, Array]:
        """dF/dp for each learned physical parameter."""
        problem = self.problem
        names = [name for name in problem.model.physical if PHYSICAL + name in problem.learned]
        if not names:
            return {}
        slopes = problem.model.derivatives(physical_values(problem, self.parameters), names)
        return dict(zip(names, slopes, strict=True))


def transition(problem: Problem, parameters: Parameters) -> Array:
    """F: the model's blocks, plus what the physical parameters have changed since the start."""
    matrix = np.zeros((problem.layout.states, problem.layout.size))
    if problem.filter:
        matrix[:, problem.layout.bias] = problem.filter.bias_gain
    for name, place in model_columns(problem.layout).items():
        matrix[:, place] = parameters[name]
    if problem.remainders:
        states = np.arange(problem.remainders.formulas.equations)
        matrix[states, problem.layout.g.start + states] = 1
    physical = physical_values(problem, parameters)
    if physical != problem.model.physical:
        matrix += problem.model.discrete(physical) - problem.model.discrete()
    return matrix


def without_remainders(rows: Array, slopes: Array, columns: slice) -> Array:
    """For each stage's `slopes`: rows on z that give the same, and do not use the remainders."""
    found: Array = rows + rows[:, columns] @ slopes
    found[..., columns] = 0
    return found
