"""What the plant really charges, fitted to the costs that an agent has been told.

The model is the agent's own cost plus a linear correction in the terms that a charge is likely to
have. Each agent first fits its own charges. Then all fit what is left of the network's total, since
one bill or one reward may stand for several agents. Each fit corrects the one before, so what a
calm loop no longer shows is not forgotten.
"""

from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.protocols.consensus import Adder
from meshmpc.protocols.learning.experience import BLOCK
from meshmpc.protocols.learning.ridge import ALONE, FOLDS, validated
from meshmpc.protocols.learning.trial import limit_sizes

KEPT = 1000  # steps
EXACT = 1e-6  # of the charge's size: an error below this is rounding
MOST_CROSSED = 12  # errors, for the products of each with each other to be fitted too
NEAR = 0.5, 1.0  # of a signal's spread. With noisy sensors it costs to be so near to a limit


class Steps(NamedTuple):
    """What a step's charge may depend on. Each array has a row for each step."""

    stages: Array  # z
    next_states: Array
    inputs_before: Array

    @property
    def reached(self) -> Array:
        """The stages with the states that the steps end in, which is what a reward is often of."""
        return np.hstack([self.next_states, self.stages[:, self.next_states.shape[1] :]])


class ChargeModel:
    def __init__(self, problem: Problem) -> None:
        self._problem, layout = problem, problem.layout
        self._record: Array = np.zeros((0, layout.size + layout.states + layout.inputs + 1))
        self._spreads: Array = np.zeros(0)  # of each limited signal, when it was first fitted
        self._coefficients: Array = np.zeros(0)  # and last a constant. Empty while it is exact

    @property
    def is_own_cost(self) -> bool:
        return not self._coefficients.any()

    @property
    def steps(self) -> Steps:
        layout = self._problem.layout
        stages, *rest = np.split(self._record[:, :-1], [layout.size, -layout.inputs or 10**9], 1)
        # What was recorded of a formula is at the parameters that were then in use.
        stages = self._problem.completed(stages) if self._problem.only_in_terms else stages
        return Steps(np.nan_to_num(stages), *rest)

    def add(self, rows: Array, costs: Array) -> None:
        """Rows of (z, x+), which all agents give for the same steps."""
        layout = self._problem.layout
        inputs = np.vstack([self._record[-1:, layout.u], rows[:, layout.u]])
        before = inputs[:-1] if len(self._record) else np.vstack([inputs[:1], inputs[:-1]])
        self._record = np.vstack([self._record, np.column_stack([rows, before, costs])])[-KEPT:]

    def of(self, steps: Steps) -> Array:
        """This agent's share of the network's charge, for each step."""
        own = self._problem.charge(steps.stages)
        if self.is_own_cost:
            return own
        return np.asarray(own + self._features(steps) @ self._coefficients)

    async def refit(self, network: Adder, agents: int) -> None:
        steps, costs = self.steps, self._record[:, -1]
        if not len(self._spreads) and len(costs):
            self._spreads = limit_sizes(self._problem, steps.stages)
        for adder, sharers in ((ALONE, 1), (network, agents)):
            own = np.array([costs, self.of(steps)])
            charged, expected = (await adder.total(own.ravel())).reshape(2, -1)
            known = np.isfinite(charged - expected)
            errors, expected = (charged - expected)[known], np.abs(expected[known])
            if known.sum() < FOLDS * BLOCK or errors.std() <= EXACT * np.abs(charged[known]).mean():
                continue
            # A costly step is a noisy one too, and would drown the others.
            weights = 1 / (expected + np.median(expected) + EXACT * np.abs(errors).mean())
            features = np.nan_to_num(self._features(steps)[known])
            found = await validated(adder, features, errors, weights)
            found[-1] = np.mean(errors / sharers - features @ found)
            self._coefficients = found + (0 if self.is_own_cost else self._coefficients)

    def snapshot(self) -> dict[str, Any]:
        return {"record": self._record, "fit": [self._spreads, self._coefficients]}

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved:
            self._record, (self._spreads, self._coefficients) = saved["record"], saved["fit"]

    def _features(self, steps: Steps) -> Array:
        problem, layout, z = self._problem, self._problem.layout, steps.stages
        ending = terms(problem, steps.reached, self._spreads, on_states=True)
        moves = z[:, layout.u] - steps.inputs_before
        bills = problem.products.items(z), problem.kinks.items(z)
        now = terms(problem, z, self._spreads), np.abs(z[:, layout.u] - problem.inputs.safe)
        return np.column_stack([*now, ending, moves**2, *bills, np.ones(len(z))])


def terms(problem: Problem, z: Array, spreads: Array, on_states: bool = False) -> Array:
    """By stage: each error, its square, their products, and how far each limit is broken or near.

    With `on_states`, only of those rows in which a state of the agent's stands and no input.
    """
    layout, soft = problem.layout, problem.soft
    errors, limits = (
        rows[:, layout.x].any(axis=1) & ~rows[:, layout.decided].any(axis=1) | (not on_states)
        for rows in (problem.cost.errors, soft.rows)
    )
    values, (lower, upper) = z @ soft.rows.T, soft.sides(z)
    beyond = [(lower - values)[:, limits], (values - upper)[:, limits]]
    hinges = [(each + near * spreads[limits]).clip(0) for each in beyond for near in (0, *NEAR)]
    e = z @ problem.cost.errors[errors].T
    first, second = np.triu_indices(e.shape[1] * (e.shape[1] <= MOST_CROSSED), 1)
    return np.column_stack([e, e**2, e[:, first] * e[:, second], *hinges])
