"""A problem with values for its parameters: the matrices of each stage."""

from functools import cached_property

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import PHYSICAL, Parameters, model_columns, physical_values
from meshmpc.mpc.problem import Problem, error_weight
from meshmpc.mpc.ties import tie_break


class Stages:
    """``x(k+1) = transition @ z(k)``, at a cost of ``Σ z(k)' weights[k] z(k)`` plus soft limits."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        self.problem, self.parameters = problem, parameters
        self.transition = transition(problem, parameters)
        self.lower = problem.soft.lower + parameters["lower_shift"]
        self.upper = problem.soft.upper + parameters["upper_shift"]

        layout, cost, discounts = problem.layout, problem.cost, problem.discounts
        self._weight = error_weight(parameters["Q"], parameters["R"], parameters["weights"])
        state_error = cost.errors[layout.x]
        running = cost.errors.T @ self._weight @ cost.errors
        if cost.purchases is not None:
            running += cost.purchases[0].T @ cost.purchases[1]
        weights = discounts[:, None, None] * running
        weights[-1] = discounts[-1] * state_error.T @ parameters["terminal"] @ state_error
        self._linear = linear = np.zeros((problem.horizon + 1, layout.size))
        linear[:-1, layout.own] = parameters["f"]
        linear[0, layout.x] += parameters["initial_linear"]
        linear[0, -1] = parameters["offset"]
        weights[0, layout.x, layout.x] += parameters["initial_quadratic"]
        weights[:, -1] += linear
        self.weights = (weights + weights.transpose(0, 2, 1)) / 2

    def cost_gradient(self, trajectory: Array) -> Array:
        return np.asarray(2 * (self.weights @ trajectory[..., None])[..., 0])

    def value(self, trajectory: Array) -> Array:
        """The agent's term of the network's cost along a trajectory, or along each of a stack.

        Errors are taken before they are squared, so a distant origin costs no accuracy.
        """
        problem, parameters, x = self.problem, self.parameters, self.problem.layout.x
        errors = trajectory @ problem.cost.errors.T
        start, end = trajectory[..., 0, x], errors[..., -1, x]
        by_stage = np.vecdot(errors @ self._weight, errors)
        if problem.cost.purchases is not None:
            by_stage += np.vecdot(*(trajectory @ rows.T for rows in problem.cost.purchases))
        by_stage[..., -1] = np.vecdot(end @ parameters["terminal"], end)
        by_stage = problem.discounts * by_stage + np.vecdot(self._linear, trajectory)
        total = (by_stage + self.violations(trajectory)).sum(axis=-1)
        if ties := tie_break(problem, trajectory):
            total += ties.value(trajectory[..., :-1, problem.layout.u] - problem.inputs.safe)
        return np.asarray(total + np.vecdot(start @ parameters["initial_quadratic"], start))

    def magnitude(self, trajectory: Array) -> tuple[float, float]:
        """How large a trajectory's cost is: its squares, and its linear part with the violations.

        The linear part counts from the present states and the safe inputs, so that no origin
        matters. The initial cost, which no plan changes, is left out.
        """
        problem, layout, parameters = self.problem, self.problem.layout, self.parameters
        errors, discounts = trajectory.dot(problem.cost.errors.T), problem.discounts
        running, end = errors[:-1], errors[-1, layout.x]
        squares = discounts[:-1].dot(np.vecdot(running.dot(self._weight), running))
        squares += discounts[-1] * end.dot(parameters["terminal"]).dot(end)
        linear, purchases = 0, problem.cost.purchases
        if purchases is not None or np.count_nonzero(parameters["f"]):
            origin = np.concatenate([trajectory[0, layout.x], problem.inputs.safe])
            moved = trajectory[:-1, layout.own] - origin
            linear = moved.sum(axis=0).dot(parameters["f"])
        if purchases is not None:
            bills = np.vecdot(trajectory[:-1].dot(purchases[1].T), moved[:, layout.states :])
            linear += discounts[:-1].dot(bills)
        return float(squares), float(abs(linear) + self.violations(trajectory).sum())

    def violations(self, trajectory: Array) -> Array:
        """What the excess over the soft limits costs at each stage."""
        rows = trajectory @ self.problem.soft.rows.T
        excess = np.maximum(0, np.maximum(self.lower - rows, rows - self.upper))
        return np.asarray(np.vecdot(self.problem.prices, excess))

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
    physical = physical_values(problem, parameters)
    if physical != problem.model.physical:
        matrix += problem.model.discrete(physical) - problem.model.discrete()
    return matrix
