"""One agent's problem around its relaxed plan, as the negotiation needs it.

With x the agent's own inputs and extra variables, and y its copies of neighbours' signals::

    Z = Z° + by_own (x - x°) + by_copies (y - y°)

where ° marks the relaxed plan. All costs and limits are `Terms` on Z.
"""

import numpy as np
from scipy.sparse.linalg import splu

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.forms import Sparse
from meshmpc.mpc.local import InitialCondition
from meshmpc.mpc.solution import LocalSolution, plans
from meshmpc.mpc.strict import qp_penalties
from meshmpc.mpc.switching.terms import Kind, Terms
from meshmpc.mpc.ties import tie_break

FAR = 1e3  # typical sizes from the relaxed plan, at which a variable without a limit gets one
FLAT = 1e-9  # an eigenvalue of a weight with a unit diagonal, below which it is rounding


class LocalModel:
    """The trajectory as an affine function of the agent's decisions and copies, with its cost."""

    def __init__(self, relaxed: LocalSolution, condition: InitialCondition) -> None:
        stages, structure = self.stages, self.structure = relaxed.qp.stages, relaxed.qp.structure
        self.problem, self.condition = stages.problem, condition
        self.relaxed = relaxed.trajectory
        self._origin = self.relaxed.ravel()
        free = structure.free[: 0 if structure.spare else None]
        self.own, self.copies = np.split(free, [structure.bounds.shape[1]])
        self.inputs = self.problem.horizon * self.problem.layout.inputs  # the first entries of x

        form = Sparse(stages, structure)
        direct = form.span[:, : len(free)].toarray()
        by_states = form.span[:, len(structure.free) : len(form.variables)]
        states = splu((form.equalities @ by_states).tocsc()).solve(form.equalities @ direct)
        self.by_own, self.by_copies = np.split(direct - by_states @ states, [len(self.own)], 1)
        # What a copy does within its stage. What it does through the states is priced by the
        # relaxed plan's costates instead, so that a quote gives no model away.
        self.directly = direct[:, len(self.own) :]
        costates = plans(stages, [relaxed]).costates.ravel()
        self.through_states: Array = costates @ (form.equalities @ self.directly)[: len(costates)]

        self.units = np.tile(structure.sizes, len(self.relaxed))[self.own]
        self.box = self._box()
        self.limits, self.strictness = self._limits()
        self.smooth = self._smooth(np.asarray(abs(form.span[:, : len(form.variables)]).sum(1)))

    @property
    def previous(self) -> Array:
        return np.asarray(self.condition.known[0, self.problem.layout.u])

    def at(self, entries: Indices) -> Array:
        """Of the relaxed plan."""
        return self._origin[entries]

    def trajectory(self, own: Array, copies: Array) -> Array:
        """Z, with its stages end to end."""
        moved = self.by_own @ (own - self.at(self.own))
        return np.asarray(self._origin + moved + self.by_copies @ (copies - self.at(self.copies)))

    def by_stage(self, own: Array) -> Array:
        """The inputs among the agent's decisions."""
        return own[: self.inputs].reshape(self.problem.horizon, -1)

    def start_cost(self, inputs: Array) -> float:
        """Of a plan, which has a row of inputs for each stage."""
        rules, before = self.problem.inputs.switching, [self.previous, *inputs]
        costs = [rules.start_costs(*pair).sum() for pair in zip(inputs, before, strict=False)]
        return float(self.problem.discounts[:-1] @ costs)

    def _box(self) -> Array:
        """The two ends of each of the agent's decisions."""
        problem, condition, count = self.problem, self.condition, self.problem.layout.inputs
        box, far = self.structure.bounds[:, : len(self.own)].copy(), FAR * self.units
        if condition.action is not None:
            box[:, :count] = condition.action
        else:
            box[:, :count] = problem.inputs.clip(box[:, :count], self.previous)
        if condition.held is not None:
            places = np.flatnonzero(np.tile(condition.held, problem.horizon))
            box[:, places] = np.tile(self.previous, problem.horizon)[places]
        if len(self.copies):
            # Each member would pay alone to raise a shared peak, so none would. The peak therefore
            # starts from the relaxed plan's, and only rises.
            box[0, self.inputs :] = self.at(self.own)[self.inputs :]
        return np.where(np.isfinite(box), box, self.at(self.own) + np.array([-far, far]))

    def _limits(self) -> tuple[Terms, Array]:
        """The hinges and the hard rows, with the strictness of each. A hard row's is infinite."""
        stages, structure, known = self.stages, self.structure, self.condition.known
        soft = np.array([np.broadcast_to(s, structure.hinges.shape) for s in stages.sides(known)])
        lower, upper = np.hstack([soft[:, structure.hinges], structure.hard_sides])
        penalties = qp_penalties(stages, known, structure.sizes, structure.levers)
        forbidden = np.full(structure.hard_sides.shape[1], np.inf)
        prices = np.append(penalties[structure.hinges], forbidden)
        kinds, rows = np.full(len(prices), float(Kind.HINGE)), structure.rows.toarray()
        strictness = np.append(self.problem.hinges.strictness[structure.hinge_rows], forbidden)
        return Terms(np.zeros(rows.shape[1]), rows, lower, upper, prices, kinds), strictness

    def _smooth(self, movement: Array) -> Terms:
        """The cost's slope at the relaxed plan, and its curvature as squares around that plan."""
        layout, shape = self.problem.layout, self.relaxed.shape
        slope = self.stages.cost_gradient(self.relaxed)
        if ties := tie_break(self.problem, self.condition.known):
            slope[:-1, layout.u] += ties.slopes
        if self.condition.exploration is not None:
            slope[0, layout.u] += self.condition.exploration
        found = [np.zeros((0, slope.size))]
        for stage, (weight, moves) in enumerate(
            zip(self.stages.weights, movement.reshape(shape) > 0, strict=True)
        ):
            if len(places := np.flatnonzero(moves & (weight.diagonal() > 0))):
                sizes = np.sqrt(weight.diagonal()[places])
                values, vectors = np.linalg.eigh(
                    weight[np.ix_(places, places)] / sizes / sizes[:, None]
                )
                roots = (vectors * sizes[:, None] * np.sqrt(values.clip(0))).T[values > FLAT]
                found.append(np.zeros((len(roots), slope.size)))
                found[-1][:, stage * layout.size + places] = roots
        rows = np.concatenate(found)
        centres, ones = rows @ self._origin, np.ones(len(rows))
        return Terms(slope.ravel(), rows, centres, centres, ones, Kind.SQUARE * ones)
