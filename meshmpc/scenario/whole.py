"""Tests of the whole network as its agents believe it to be."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import expm_multiply, splu

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.stages import transition
from meshmpc.plant.world import end_to_end
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label

MOST_STATES = 300  # for the tests that need dense matrices
FAR = 0.37  # of the exact response: an error of the hold that is worth a warning
TRIALS, STAGES = 8, 10  # random starts, and how far their responses are followed


def model_warnings(network: Scenario) -> Iterator[str]:
    try:
        model = WholeModel(network)
    except RuntimeError:  # from the factorisation
        yield "coupling_hold: the ramps have no solution at this dt; shorten it"
        return
    yield from model.poorly_held()
    if sum(problem.layout.states for problem in network.problems) <= MOST_STATES:
        yield from model.unstabilisable()
        yield from model.out_of_reach()
        yield from unstable_filters(network)


def unstable_filters(network: Scenario) -> Iterator[str]:
    """Each filter takes its neighbours' estimates as known, and so inherits their errors."""
    filters = {p.name: (p, p.filter) for p in network.problems if p.filter}
    ends = np.cumsum([0, *(len(kalman.columns) for _, kalman in filters.values())])
    place = {name: np.arange(*ends[i : i + 2]) for i, name in enumerate(filters)}
    errors = np.zeros((ends[-1], ends[-1]))
    for name, (problem, kalman) in filters.items():
        F, own = transition(problem, initial_parameters(problem)), place[name]
        errors[np.ix_(own, own)] = kalman.moves(F)
        for other, columns in problem.layout.neighbours.items():
            if other in filters:
                errors[np.ix_(own[: len(F)], place[other][: len(F[0, columns])])] = F[:, columns]
        gain = kalman.gain(kalman.steady, np.arange(len(kalman.sensor)))
        errors[own] -= gain @ kalman.outputs[:, kalman.columns] @ errors[own]
    modes, shapes = np.linalg.eig(errors)
    if filters and (size := np.abs(modes).max()) >= 1:
        shape = np.abs(shapes[:, np.abs(modes).argmax()])
        worst = max(filters, key=lambda name: (shape[place[name]] / filters[name][1].size).max())
        yield (
            f"agents.{worst}.estimator: the filters are not stable together; their errors grow by "
            f"{size:.3g} times a step. Measure the states that neighbours depend on"
        )


class WholeModel:
    """``x+ = A x + B u + drift``, with every signal in units of its typical size."""

    def __init__(self, network: Scenario) -> None:
        self._network, problems, world = network, network.problems, network.world
        scales = [typical_scales(problem) for problem in problems]
        self._states = end_to_end([problem.layout.states for problem in problems])
        self._size = np.concatenate([each.state for each in scales])
        self._input_size = np.concatenate([each.input for each in scales])
        told = world.scheduled(world.known_disturbances(0), 0)[0]
        self._given = [  # the rest of each stage vector, from its disturbances on
            np.concatenate([told[at], np.zeros(p.layout.biases + len(p.layout.lags)), [1]])
            for p, at in zip(problems, world.told_columns, strict=True)
        ]
        A, self._B, ramps, self._drift = self._assembled(
            [p.layout.folded(p.model.discrete()) for p in problems]
        )
        # With the ramp hold, x+ = A x + ramps (x+ - x) + ..., which is solved for x+.
        self._A, self._solved = A - ramps, splu(sparse.eye(A.shape[0], format="csc") - ramps).solve

    def poorly_held(self) -> Iterator[str]:
        """Free responses of the agents' own discretisations, against those of the whole's."""
        file = self._network.file
        if file.time != "continuous" or len(self._network.names) == 1:
            return
        rates = file.dt * self._assembled([p.model.matrix() for p in self._network.problems])[0]
        exact = held = np.random.default_rng(0).normal(size=(len(self._size), TRIALS))
        errors, sizes = np.zeros((2, len(self._size)))
        for _ in range(min(file.horizon, STAGES)):
            exact, held = expm_multiply(rates, exact), self._solved(self._A @ held)
            errors, sizes = (
                errors + np.vecdot(held - exact, held - exact),
                sizes + np.vecdot(exact, exact),
            )
        by_agent = [errors[x].sum() / (sizes[x].sum() + 1e-3) for x in self._states]
        if (error := np.sqrt(max(by_agent))) > FAR:
            cause, remedy = "moves its neighbours along a ramp", "shorten dt"
            if file.coupling_hold == "held":
                cause = "holds its neighbours still"
                remedy = "set `coupling_hold: ramp`, or shorten dt"
            yield (
                f"agents.{self._network.names[int(np.argmax(by_agent))]}: its model {cause} over a "
                f"step, and so predicts {error:.0%} away from the exact one; {remedy}"
            )

    def unstabilisable(self) -> Iterator[str]:
        """The Popov-Belevitch-Hautus test, on the modes that do not die out."""
        A, B = self._dense()
        modes = np.linalg.eigvals(A)
        for mode in np.unique(modes[np.abs(modes) > 1 - 1e-9].round(9))[::-1][:20]:
            left, sizes, _ = np.linalg.svd(np.hstack([A - mode * np.eye(len(modes)), B]))
            if sizes[-1] < 1e-7 * max(sizes[0], 1):
                where = self._worst(np.abs(left[:, -1]))
                cause = f"no input moves a mode of size {abs(mode):.4g}"
                yield f"{where}: the model is not stabilisable; {cause}"
                return

    def out_of_reach(self) -> Iterator[str]:
        """Is there a steady state at the set-points, with inputs within their limits?"""
        problems = self._network.problems
        errors = [p.cost.errors[p.layout.x, p.layout.d.start :] for p in problems]
        wanted = -np.concatenate([*map(np.dot, errors, self._given)]) / self._size
        if not wanted.any():
            return
        limits, (A, B) = self._network.world.input_limits, self._dense()
        free = np.concatenate([np.diag(problem.cost.Q) == 0 for problem in problems])
        change = A - np.eye(len(A))
        matrix = np.hstack([B, change[:, free]])
        miss = change[:, ~free] @ wanted[~free] + self._solved(self._drift)
        if matrix.size:
            lower = np.append(limits.lower / self._input_size - 1e-9, np.full(free.sum(), -np.inf))
            upper = np.append(limits.upper / self._input_size + 1e-9, np.full(free.sum(), np.inf))
            miss = miss + matrix @ lsq_linear(matrix, -miss, (lower, upper), method="bvls").x
        if np.abs(miss).max() > 1e-3:
            cause = "no allowed input holds the model there. Are its `b` and `time` right?"
            yield f"{self._worst(np.abs(miss))}: the set-points are out of reach; {cause}"

    def _dense(self) -> tuple[Array, Array]:
        both = self._solved(sparse.hstack([self._A, self._B]).toarray())
        return both[:, : len(both)], both[:, len(both) :]

    def _assembled(self, matrices: Sequence[Array]) -> tuple[Any, Any, Any, Array]:
        """From each agent's rows: sparse matrices on all x, all u and all Δx, and the drift."""
        network, world, count = self._network, self._network.world, len(self._size)
        sizes = np.concatenate([self._size, self._input_size, self._size])
        x, u, change = np.split(np.arange(len(sizes)), [count, len(sizes) - count])
        index, columns = {name: i for i, name in enumerate(network.names)}, []
        for problem in network.problems:
            layout, own = problem.layout, problem.name
            columns += [x[self._states[index[j]]] for j in (own, *layout.sources)]
            columns += [change[self._states[index[j]]] for j in layout.changes]
            columns += [u[world.inputs[index[j]]] for j in (*layout.input_sources, own)]
        ends = [problem.layout.d.start for problem in network.problems]
        blocks = sparse.block_diag([M[:, :end] for M, end in zip(matrices, ends, strict=True)])
        whole = blocks @ sparse.diags(sizes, format="csr")[np.concatenate(columns)]
        whole = sparse.csc_matrix(sparse.diags(1 / self._size) @ whole)
        drift = [M[:, end:] @ d for M, end, d in zip(matrices, ends, self._given, strict=True)]
        return whole[:, x], whole[:, u], whole[:, change], np.concatenate(drift) / self._size

    def _worst(self, by_state: Array) -> str:
        signals = self._network.signals
        names = [f"agents.{n}, {label(s)}" for n, own in signals.items() for s in own.states]
        return names[int(by_state.argmax())]
