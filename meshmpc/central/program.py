"""The network's MPC problem as one sparse QP, solved through qpsolvers.

It is written stage by stage from the agents' descriptions, and shares nothing with the local
QPs or with ADMM but the stage matrices, the rows of the limits and the tie-break.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.local import InitialCondition
from meshmpc.mpc.scales import Scales, typical_scales
from meshmpc.mpc.sensitivity import Plan, chosen_multipliers, settled_by_action
from meshmpc.mpc.solvers import Backend, Program
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.strict import levers, qp_penalties, signal_sizes
from meshmpc.mpc.ties import tie_break


class CentralQp:
    """The variables are every agent's x(1..N), and its u, meters and extra variables at 0..N-1."""

    def __init__(self, stages: Sequence[Stages], backend: str = "clarabel") -> None:
        self._stages, self._backend = stages, backend
        self._scales = [typical_scales(each.problem) for each in stages]
        self._cost = float(np.median([scales.cost for scales in self._scales]))
        horizon = stages[0].problem.horizon
        states, inputs, meters, variables = (dict[str, Indices]() for _ in range(4))
        sizes: list[float] = []
        for each, scales in zip(stages, self._scales, strict=True):
            blocks = (
                scales.state,
                scales.input,
                each.problem.meters.sizes,
                each.problem.maxima.sizes,
            )
            for typical, found in zip(blocks, (states, inputs, meters, variables), strict=True):
                numbers = len(sizes) + np.arange(horizon * len(typical))
                sizes += np.tile(typical, horizon).tolist()
                found[each.problem.name] = numbers.reshape(horizon, -1)
        self._inputs, self._variables = list(inputs.values()), list(variables.values())
        self._size = np.array(sizes)

        # Every agent's stage vectors, end to end, are `place @ variables + completion @ known`.
        numbering = []
        for each in stages:
            own, layout = each.problem.name, each.problem.layout
            numbers = np.full((horizon + 1, layout.size), -1)
            for name, columns in {own: layout.x, **layout.neighbours}.items():
                numbers[1:, columns] = states[name]
            for name, columns in {own: layout.u, **layout.neighbour_inputs}.items():
                numbers[:-1, columns] = inputs[name]
            for name, columns in layout.neighbour_meters.items():
                numbers[:-1, columns] = meters[name][:, layout.meter_sources[name]]
            numbers[:-1, layout.m], numbers[:-1, layout.v] = meters[own], variables[own]
            numbering.append(numbers.ravel())
        flat = np.concatenate(numbering)
        free = np.flatnonzero(flat >= 0)
        entries = self._size[flat[free]], (free, flat[free])
        completions = [each.problem.layout.completion(horizon) for each in stages]
        self._is_known, self._completion = flat < 0, sparse.block_diag(completions, "csr")
        self._hard = {each: each.problem.hard_rows()[1] for each in stages}
        self._place = self._completion @ sparse.csr_matrix(entries, (len(flat), len(sizes)))
        self._weights = 2 * sparse.block_diag([w for each in stages for w in each.weights], "csr")
        self._blocks = [_rows(each) for each in stages]
        self._rows = sparse.block_diag(self._blocks, "csr")

    def solve(self, conditions: Sequence[InitialCondition]) -> list[Plan]:
        """V, or Q if every condition has an action. Multipliers at a kink are the chosen ones."""
        known = np.concatenate([condition.known.ravel() for condition in conditions])
        known = self._completion @ (known * self._is_known)
        linear = self._place.T @ (self._weights @ known)
        lower, upper = np.full((2, len(linear)), [[-np.inf], [np.inf]])
        for variables in self._variables:
            lower[variables] = 0
        settled, row_data, curvatures = [], [], np.zeros(len(linear))
        for each, condition, inputs, scales in zip(
            self._stages, conditions, self._inputs, self._scales, strict=True
        ):
            limits, previous = each.problem.inputs, condition.known[0, each.problem.layout.u]
            lower[inputs], upper[inputs] = limits.lower, limits.upper
            lower[inputs[0]] = limits.clip(limits.lower, previous)
            upper[inputs[0]] = limits.clip(limits.upper, previous)
            if condition.action is not None:
                lower[inputs[0]] = upper[inputs[0]] = condition.action
            if condition.exploration is not None:
                linear[inputs[0]] += condition.exploration * scales.input
            if ties := tie_break(each.problem, condition.known):
                curvatures[inputs] = 2 * ties.weights * scales.input**2
                linear[inputs] += (ties.slopes - 2 * ties.weights * limits.safe) * scales.input
            settled.append(settled_by_action(each.problem) & (condition.action is not None))
            row_data.append(_row_data(each, condition, scales, settled[-1], self._hard[each]))
        row_lower, row_upper, prices = np.hstack(row_data)
        offsets, rows = self._rows @ known, self._rows @ self._place
        lengths = np.sqrt(np.asarray(rows.multiply(rows).sum(axis=1)).ravel())
        used = np.flatnonzero((prices > 0) & (lengths > 0))

        # The priced rows that the action settles are constants; only their multipliers matter.
        def solved(extra: Array) -> Backend:
            program = Program(
                (self._place.T @ self._weights @ self._place + sparse.diags(curvatures))
                / self._cost,
                sparse.diags(1 / lengths[used]) @ rows[used],
                prices[used] * lengths[used] / self._cost,
            )
            solver = Backend(program, self._backend)
            solver.set_bounds(
                np.concatenate([lower / self._size, (row_lower - offsets)[used] / lengths[used]]),
                np.concatenate([upper / self._size, (row_upper - offsets)[used] / lengths[used]]),
            )
            solver.solve((linear + rows.T @ extra) / self._cost)
            return solver

        duals = np.zeros(len(prices))
        solver = solved(duals)
        flat = self._place @ solver.primal[: len(linear)] + known
        ends = np.cumsum([condition.known.size for condition in conditions])[:-1]
        trajectories = [
            part.reshape(condition.known.shape)
            for part, condition in zip(np.split(flat, ends), conditions, strict=True)
        ]
        by_agent = np.split(duals, np.cumsum([block.shape[0] for block in self._blocks])[:-1])
        for each, z, fixed, scales, own in zip(
            self._stages, trajectories, settled, self._scales, by_agent, strict=True
        ):
            own[: fixed.size] = (chosen_multipliers(each, z, scales.state) * fixed).ravel()
        if duals.any():
            solver = solved(duals)
        duals[used] = solver.multipliers()[len(linear) :] * self._cost / lengths[used]

        plans = []
        for each, z, fixed, own in zip(self._stages, trajectories, settled, by_agent, strict=True):
            shape = each.problem.horizon, each.problem.layout.states
            costates = own[fixed.size : fixed.size + shape[0] * shape[1]].reshape(shape)
            duals = np.zeros((len(z), each.problem.layout.meters))
            duals[:-1] = own[len(own) - duals[:-1].size :].reshape(duals[:-1].shape)
            plans.append(Plan(each, z, costates, own[: fixed.size].reshape(fixed.shape), duals))
        return plans


def _rows(stages: Stages) -> sparse.csr_matrix:
    """One agent's rows on its stage vectors: hinges, dynamics, hard limits and meters."""
    problem, layout = stages.problem, stages.problem.layout
    horizon, entries = problem.horizon, np.eye(layout.size)
    now, following = sparse.eye(horizon, horizon + 1), sparse.eye(horizon, horizon + 1, 1)
    return sparse.vstack(
        [
            sparse.kron(sparse.eye(horizon + 1), problem.hinges.rows),
            sparse.kron(now, stages.transition) - sparse.kron(following, entries[layout.x]),
            problem.hard_rows()[0],
            sparse.kron(now, problem.meters.rows - entries[layout.m]),
        ],
        format="csr",
    )


def _row_data(
    stages: Stages, condition: InitialCondition, scales: Scales, settled: Mask, hard: Array
) -> Array:
    """The lower limit, upper limit and penalty of each of those rows."""
    problem, layout, sizes = (
        stages.problem,
        stages.problem.layout,
        signal_sizes(stages.problem, scales),
    )
    hinges = [
        np.broadcast_to(side, settled.shape).ravel() for side in stages.sides(condition.known)
    ]
    dynamics, meters = (np.zeros((2, problem.horizon * n)) for n in (layout.states, layout.meters))
    sides = np.hstack([hinges, dynamics, hard, meters])
    penalties = qp_penalties(stages, condition.known, sizes, levers(problem, sizes))
    prices = np.full(len(sides[0]), np.inf)
    prices[: settled.size] = np.where(settled, 0, penalties).ravel()
    return np.array([*sides, prices])
