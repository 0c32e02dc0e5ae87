"""When a run ends: on a tolerance, a count or a deadline.

The residual is how far the targets still have to move. It is held against how far the shared
signals move from their measured values, and against their prices. All are in the penalty's norm,
so neither a signal's unit nor its origin matters.

No agent asks the network whether to stop. Each counts how many hops around it have met the
tolerance, from its neighbours' counts, and stops when that passes a radius.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp
from meshmpc.protocols.admm.iteration import PRICE, VALUE, Iterate, Round
from meshmpc.protocols.admm.sharing import Sharing

AT_REST = 1e-6  # an agent at rest goes by this share of the largest squared size that it hears of
FADE = 0.25  # the share of that size which is left a hop and a round further
ROUNDING = 1e-13  # of a signal's distance from its origin
ITERATIVE = 1e-11  # the error of a solver that is not exact, in typical sizes
QUICK = 30  # iterations, past which the tolerance tightens
FAR = (10, 30, 100, 300, 1000)  # times the tolerance; each that is exceeded puts off the next test
HIDDEN = 3e-4  # of a stage's squared size: what violations that the plan does not show may cost
EXACT = 1e-6  # a residual below which they are not looked for


@dataclass(frozen=True)
class Stop:
    tolerance: float  # a run that ends above it has not converged
    iterations: int  # at most
    radius: float = inf  # hops within which the tolerance must be met, for a run to end early
    deadline: float = inf  # on the event loop's clock
    patience: float = inf  # seconds for one message, after which a neighbour counts as silent
    greeting: float = inf  # the time after which one that has sent nothing counts as absent


class Outcome(NamedTuple):
    converged: bool
    iterations: int
    residual: float  # relative; infinite if the local solve failed


class Progress(NamedTuple):
    """It travels with every message."""

    settled: float = 0  # rounds for which all around, one hop further each round, met the tolerance
    largest: float = 0  # squared size


class Criterion:
    """The test of one run's iterations at one agent."""

    def __init__(
        self, qp: LocalQp, sharing: Sharing, known: Array, base: Array, tolerance: float
    ) -> None:
        """`base` is the penalty before rebalancing, which must not loosen the test."""
        self._qp, self._sharing, self._base, self._tolerance = qp, sharing, base, tolerance
        self._measured, scales = known[0, sharing.columns], qp.structure.scales
        states = ROUNDING * np.abs(known[0, : len(scales.state)]) / scales.state
        states = states.clip(max=EXACT)  # so that a size which is far too small excuses nothing
        self._inexact = scales.cost * float(
            states.dot(states) + (qp.solver_name != "daqp") * ITERATIVE**2
        )
        self.residual, self.due = inf, 1  # the latest, and the next iteration worth judging

    def judge(self, now: Iterate, latest: Round, wanted: Array, news: list[Progress]) -> Progress:
        """`news` has our own last progress and the neighbours'."""
        change, (settled, sizes) = wanted - now.target, zip(*news, strict=True)
        moved, prices = latest.ours[:, VALUE] - self._measured, latest.ours[:, PRICE]
        size = float(
            np.minimum(now.penalty, self._base).dot(moved**2) + (prices / now.penalty).dot(prices)
        )
        largest = max(size, FADE * max(sizes))
        size += AT_REST * largest + 1e-300
        self.residual = sqrt(max(float(now.penalty.dot(change**2)) - self._noise(latest), 0) / size)
        # The slower a run is, the more of its way is still to come.
        tolerance = self._tolerance * max(min(1, QUICK / latest.iteration), 0.1)
        good = self.residual <= tolerance
        if good and self.residual > EXACT and self._sharing.is_exposed and tolerance < inf:
            good = self._hidden(latest) * self._qp.stages.problem.horizon <= HIDDEN * size
        self.due = latest.iteration + 1 + sum(self.residual > f * tolerance for f in FAR)
        return Progress(min(settled) + 1 if good else 0, largest)

    def still_agreed(self, latest: Round, finished: list[slice], progress: Progress) -> bool:
        """False if this agent has moved far since a neighbour finished, after distant news."""
        apart = sum(latest.disagreement[edge].sum() for edge in finished)
        return bool(
            apart <= self._noise(latest) + (3 * self._tolerance) ** 2 * (progress.largest + 1e-300)
        )

    def _noise(self, latest: Round) -> float:
        """The squared residual that rounding and the solver's own error can explain."""
        values, _, penalty = latest.ours.T
        return ROUNDING**2 * float(penalty.dot(values**2)) + self._inexact

    def _hidden(self, latest: Round) -> float:
        """What the coming step's violations cost beyond the plan's, if neighbours do as they say.

        A limit's price is often so high that a small disagreement costs more than all the rest.
        """
        stages, sharing = self._qp.stages, self._sharing
        planned = self._qp.solution(latest.ours[:, PRICE]).trajectory
        actual = planned.flatten()
        actual[sharing.entries[sharing.is_copy]] = latest.theirs[sharing.is_copy, VALUE]
        actual = self._qp.structure.completed(actual).reshape(planned.shape)
        actual[1, stages.problem.layout.x] = stages.transition.dot(actual[0])
        return float((stages.violations(actual) - stages.violations(planned))[:2].sum())
