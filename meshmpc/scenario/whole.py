"""Tests of the whole network as its agents believe it to be."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import expm_multiply, splu

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.scales import typical_scales
from meshmpc.mpc.schedules import at_step
from meshmpc.mpc.stages import transition
from meshmpc.plant.world import end_to_end
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.numbers import substituted, weight
from meshmpc.scenario.signals import label

MOST_STATES = 300  # for the tests that need dense matrices
FAR = 0.37  # of the exact response: an error of the hold that is worth a warning
TRIALS, STAGES = 8, 10  # random starts, and how far their responses are followed
INFEASIBLE = 2  # the status that `linprog` gives


def model_warnings(network: Scenario) -> Iterator[str]:
    if any(problem.remainders for problem in network.problems):
        return  # what holds of a tangent says too little of the model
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


def _tracked(network: Scenario, problem: Problem) -> tuple[list[str], Array]:
    """The weighted states and outputs, and the rows on z that give each less its set-point."""
    own, name = network.signals[problem.name], problem.name
    outputs, signals = problem.outputs.copy(), [*own.states, *own.of("outputs")]
    outputs[:, -1] -= at_step(network.values[name]["cost.setpoint.output"], 0)
    agent = network.agents[name]
    on_outputs = weight(substituted(agent.cost.output, agent.parameters, ""), len(outputs), "", "")
    weighted = np.flatnonzero(np.append(np.diag(problem.cost.Q), np.diag(on_outputs)))
    rows = np.vstack([problem.cost.errors[problem.layout.x], outputs])[weighted]
    return [f"agents.{name}, {label(signals[i])}" for i in weighted], problem.layout.folded(rows)


def _least_misses(errors: Array, steady: Array, bounds: list[tuple[float, float]]) -> Array | None:
    """Each error's size at the steady state where their sum is least, or None if there is none.

    Rows act on (x, u, 1), and those of `steady` must give zero. A solve that fails shows no miss.
    """
    sizes, eye = np.abs(errors[:, :-1]).sum(axis=1, keepdims=True), np.eye(len(errors))
    errors = errors / np.where(sizes > 0, sizes, 1)
    found = linprog(  # over x, u, and each error's parts above and below zero
        np.append(np.zeros(len(bounds)), np.ones(2 * len(eye))),
        A_eq=sparse.bmat([[steady[:, :-1], None, None], [errors[:, :-1], -eye, eye]]),
        b_eq=-np.append(steady[:, -1], errors[:, -1]),
        bounds=bounds + [(0, np.inf)] * 2 * len(eye),
    )
    if found.status == INFEASIBLE:
        return None
    parts = found.x[len(bounds) :] if found.success else np.zeros(2 * len(eye))
    return np.asarray(parts.reshape(2, -1).max(axis=0))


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
            np.concatenate([told[at], np.zeros(p.layout.size - 1 - p.layout.s.stop), [1]])
            for p, at in zip(problems, world.told_columns, strict=True)
        ]
        A, self._B, ramps, self._drift = self._assembled(
            [p.layout.folded(p.model.discrete()) for p in problems], self._size
        )
        # With the ramp hold, x+ = A x + ramps (x+ - x) + ..., which is solved for x+.
        self._A, self._solved = A - ramps, splu(sparse.eye(A.shape[0], format="csc") - ramps).solve

    def poorly_held(self) -> Iterator[str]:
        """Free responses of the agents' own discretisations, against those of the whole's."""
        file = self._network.file
        if file.time != "continuous" or len(self._network.names) == 1:
            return
        continuous = [problem.model.matrix() for problem in self._network.problems]
        rates = file.dt * self._assembled(continuous, self._size)[0]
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
        """Is there a steady state at the first set-points, with inputs within their limits?"""
        network = self._network
        names, rows = zip(*(_tracked(network, p) for p in network.problems), strict=True)
        on_x, on_u, _, offset = self._assembled(rows, 1)
        if not offset.any():
            return
        A, B = self._dense()
        steady = np.column_stack([A - np.eye(len(A)), B, self._solved(self._drift)])
        steady /= np.abs(steady[:, :-1]).max(axis=1, keepdims=True).clip(1e-6)
        limits = network.world.input_limits
        inputs = zip(limits.lower / self._input_size, limits.upper / self._input_size, strict=True)
        errors = np.column_stack([on_x.toarray(), on_u.toarray(), offset])
        misses = _least_misses(errors, steady, [(-np.inf, np.inf)] * len(A) + [*inputs])
        if misses is None:
            where = self._worst(np.abs(steady[:, -1]))
        elif misses.max() > 1e-3:
            where = [*chain(*names)][misses.argmax()]
        else:
            return
        cause = "no allowed input holds the model there. Are its `b`, `time` and limits right?"
        yield f"{where}: the set-points are out of reach; {cause}"

    def _dense(self) -> tuple[Array, Array]:
        both = self._solved(sparse.hstack([self._A, self._B]).toarray())
        return both[:, : len(both)], both[:, len(both) :]

    def _assembled(
        self, matrices: Sequence[Array], unit: Array | float
    ) -> tuple[Any, Any, Any, Array]:
        """Each agent's rows, in their `unit`: matrices on all x, u and Δx, and a constant."""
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
        whole = sparse.csc_matrix(sparse.diags(np.ones(whole.shape[0]) / unit) @ whole)
        drift = [M[:, end:] @ d for M, end, d in zip(matrices, ends, self._given, strict=True)]
        return whole[:, x], whole[:, u], whole[:, change], np.concatenate(drift) / unit

    def _worst(self, by_state: Array) -> str:
        signals = self._network.signals
        names = [f"agents.{n}, {label(s)}" for n, own in signals.items() for s in own.states]
        return names[int(by_state.argmax())]
