"""How far a plan is from the optimal one: a primal and a dual residual, each on its own scale.

This is the test of Boyd et al., Found. Trends Mach. Learn. 3(1), 2011, section 3.3. After its local
solve, each end of an edge has a value x and a price λ that are exactly optimal for its own cost. So
the network's optimality conditions hold but for two things, in each shared entry::

    r = |x - x'|    the two values differ
    s = |λ + λ'|    the two prices do not cancel

By their inequality (3.11), the cost is within ``Σ |λ| r + Σ s w`` of the least, where the size w is
how far the entry may be from its optimal value. With J the cost of the neighbourhood's plans::

    primal residual = max(max r / w, Σ |λ| r / 2 J)        dual residual = Σ s w / 2 J

Neither w nor J depends on the penalty, on a unit or an origin, or on ADMM's prices.
"""

from collections.abc import Sequence
from math import inf, isnan, sqrt
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.sequential import Miss
from meshmpc.mpc.solution import LocalSolution
from meshmpc.mpc.strict import limit_sizes
from meshmpc.protocols.admm.iteration import DUAL, VALUE, Round
from meshmpc.protocols.admm.profile import Profile
from meshmpc.protocols.admm.sharing import Sharing

# A linear cost loses in proportion to an error, and a quadratic one only by its square. So J counts
# a bill or a violation at this share, which holds it to a tolerance that is so much tighter.
LINEAR = 0.02
# Σ s w is a loose bound, but Σ |λ| r is really lost where a limit binds. So it is held against this
# share of the whole cost, if that is less than J.
PRICED = 0.15
IDLE = 1e-3  # a plan that buys nothing counts as buying this share of all that it could
HARD_SHARE = 0.1  # of the tolerance: the share of a hard limit that a disagreement may break it by
FADE = 0.25  # an agent at rest goes by this share of the cost one hop away
ROUNDING = 1e-13  # of a signal's distance from its origin; no size is finer than this can resolve


class Evidence(NamedTuple):
    """What a verdict on convergence rests on."""

    primal_residual: float = inf
    dual_residual: float = inf
    loss: float = inf  # an estimate of the cost above the least, in the cost's own unit
    relaxation_gap: float = 0.0  # the cost above that of inputs which need not switch, or NaN

    @property
    def residual(self) -> float:
        """The larger of the two. It is infinite if either is not a number."""
        primal, dual = self.primal_residual, self.dual_residual
        return inf if isnan(primal + dual) else max(primal, dual)

    @classmethod
    def of_all(cls, agents: Sequence["Evidence"]) -> "Evidence":
        """The largest residuals, and the sums of the losses and of the gaps."""
        primal, dual, loss, gap = zip(*agents, strict=True)
        return cls(float(np.max(primal)), float(np.max(dual)), sum(loss), sum(gap))  # NaN stays


class Costs(NamedTuple):
    """What an agent tells its neighbours of J."""

    squares: float = 0
    linear: float = 0  # the bill and the violations
    nearby: float = 0  # the largest J that it has heard of, faded with each hop


class Residuals:
    """One run's residuals at one agent. `measure` and `hear` set the scales, and `of` uses them."""

    def __init__(
        self, sharing: Sharing, profile: Profile, present: Array, start: Array, tolerance: float
    ) -> None:
        """`present` has each entry's measured value, and `start` its value as the run starts."""
        self._sharing, self._profile, self._present, self._start = sharing, profile, present, start
        self._finest = ROUNDING / min(tolerance, 1)
        self.costs = Costs()
        self._cost = self._whole_cost = self._least_cost = self._sized_for = 0.0
        self.sizes = self._least_sizes = self._resolution = start

    @property
    def stage_cost(self) -> float:
        return self._cost / self._sharing.horizon

    def measure(self, solution: LocalSolution) -> None:
        """Note what this plan costs, and how far it moves each shared signal."""
        sharing, stages, plan = self._sharing, solution.qp.stages, solution.trajectory
        values, movement = plan.take(sharing.entries), np.zeros(plan.shape[1])
        if not self._least_cost:  # what rounding leaves of the run's first numbers
            self._resolution = self._finest * (abs(values) + abs(self._start)) + 1e-150
            of_plan = np.vdot(stages.weights.diagonal(0, 1, 2)[:, :-1], plan[:, :-1] ** 2)
            of_entries = self._profile.curvatures.dot(self._resolution**2)
            self._least_cost = max(float(self._finest**2 * of_plan + of_entries), 1e-300)
        np.maximum.at(movement, sharing.columns, abs(values - self._present))
        self._least_sizes = np.maximum(movement[sharing.columns], self._resolution)
        squares, linear = stages.magnitude(plan)
        linear += IDLE * self._profile.swing * sharing.horizon
        self.costs, self._sized_for = Costs(squares, linear, self.costs.nearby), 0

    def hear(self, neighbours: Sequence[tuple[float, float, float]]) -> None:
        """Take J from the neighbours' `Costs`, and w from J.

        w is an entry's range, or the change that costs a stage's share of J if that is less. But it
        is no less than the plan moves the signal.
        """
        squares, linear, _ = own = self.costs
        nearby = squares + LINEAR * linear
        for their_squares, their_linear, beyond in neighbours:
            squares, linear = squares + their_squares, linear + their_linear
            nearby = max(nearby, FADE * beyond)
        self.costs = Costs(own.squares, own.linear, nearby)
        self._cost = max(squares + LINEAR * linear, nearby, self._least_cost)
        self._whole_cost = max(squares + linear, self._cost)
        if not 0.5 * self._sized_for < self._cost < 2 * self._sized_for:
            sizes = np.minimum(sqrt(self.stage_cost) * self._profile.yields, self._profile.ranges)
            self.sizes, self._sized_for = np.maximum(sizes, self._least_sizes), self._cost

    def of(self, latest: Round, left_out: Sequence[slice] = ()) -> Evidence:
        """The two ends of an edge each answer for half of its sums."""
        apart, mismatch = latest.gaps()
        for edge in left_out:
            apart[edge] = mismatch[edge] = 0
        by_values = float(abs(latest.ours[:, DUAL]).dot(apart)) / 2
        by_prices = float(mismatch.dot(self.sizes)) / 2
        furthest = float(np.maximum.reduce(apart / self.sizes, initial=0))
        primal = max(furthest, by_values / min(self._cost, PRICED * self._whole_cost))
        return Evidence(primal, by_prices / self._cost, by_values + by_prices)

    def with_miss(self, found: Evidence, miss: Miss) -> Evidence:
        """A formula that is off its linearisation counts as two ends of an edge that differ."""
        if not any(miss):
            return found
        primal = max(found.primal_residual, miss.error, miss.loss / self._cost)
        return Evidence(primal, found.dual_residual, found.loss + miss.loss)

    def with_violations(self, found: Evidence, solution: LocalSolution, latest: Round) -> Evidence:
        """Add the coming step's violations beyond the plan's, if the neighbours do as they say.

        A plan that just keeps a limit puts a low price on a disagreement, but the plant charges the
        limit's whole price for it, which is often far higher. ADMM spirals toward its solution, so
        the opposite disagreement is tried too, lest a run pass by the luck of its sign.
        """
        sharing, stages = self._sharing, solution.qp.stages
        if not sharing.is_exposed:
            return found
        planned = solution.trajectory
        actual = planned.flatten()
        actual[sharing.entries[sharing.is_copy]] = latest.theirs[sharing.is_copy, VALUE]
        actual = solution.qp.structure.completed(actual).reshape(planned.shape)
        actual[1, stages.problem.layout.x] = stages.transition.dot(actual[0])
        cases = np.array([planned, actual, 2 * planned - actual])
        limits = slice(len(stages.problem.soft))
        excess = (stages.excess(cases) * (stages.problem.hinge_discounts > 0))[..., limits]
        penalties = stages.penalties(planned)[:2, limits]
        expected, real, mirrored = np.vecdot(penalties, excess[:, :2]).sum(axis=1).tolist()
        sizes = abs(planned[:2]).dot(abs(stages.problem.soft.rows.T))
        expected += ROUNDING * float(np.vdot(penalties, sizes))
        at_stake = (max(real, mirrored) - expected) / (LINEAR * self._whole_cost)
        if (is_hard := stages.problem.soft.strictness > 0).any():
            sizes = limit_sizes(stages, planned[0], solution.qp.structure.levers)[limits]
            beyond = (excess[1:] - excess[0]) / (HARD_SHARE * sizes)
            beyond[:, 2:, stages.problem.soft.early] = 0  # later inputs can still be chosen anew
            at_stake = max(at_stake, float(beyond[..., is_hard].max()))
        primal = max(found.primal_residual, at_stake)
        return Evidence(primal, found.dual_residual, found.loss + max(0, real - expected))
