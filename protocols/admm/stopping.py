"""When a run ends: on a tolerance, a count or a deadline.

No agent asks the network whether to stop. Each sends a row of bits with every message. Bit d says
that all agents within d hops met the tolerance d iterations ago. An agent stops when the bit for
its `radius` is set. Where that radius covers the network, all agents stop in the same round.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from meshmpc.mpc.solution import Solution
from meshmpc.protocols.admm.iteration import Round
from meshmpc.protocols.admm.residuals import Costs, Evidence, Residuals

# Measuring the residuals' scales takes as long as an iteration. It is done when a run comes within
# NEAR times the tolerance, and otherwise only once in so many iterations.
NEAR, MEASURE_EVERY = 10, 10


@dataclass(frozen=True)
class Stop:
    tolerance: float  # a run that ends above it has not converged
    iterations: int  # at most
    radius: float = inf  # hops within which the tolerance must be met, for a run to end early
    deadline: float = inf  # on the event loop's clock
    patience: float = inf  # seconds for one message, after which a neighbour counts as silent
    greeting: float = inf  # the time after which one that has sent nothing counts as absent

    @property
    def bits(self) -> int:
        """How many travel with a message."""
        return 1 if self.radius == inf else int(self.radius) + 1


class Outcome(NamedTuple):
    converged: bool
    iterations: int
    evidence: Evidence  # infinite if the local solve failed


class Heard(NamedTuple):
    """What the neighbours' messages of one round say of the test."""

    bits: int  # those that are set in every running neighbour's row
    costs: Sequence[Costs]
    frozen: Sequence[slice]  # the edges whose other end has stopped, or fallen silent


class Criterion:
    """The test of one run at one agent. `plan` gives the solution of the latest local solve."""

    def __init__(self, residuals: Residuals, stop: Stop, plan: Callable[[], Solution]) -> None:
        self._residuals, self._stop, self._plan = residuals, stop, plan
        self.bits, self._all_bits = 0, (1 << stop.bits) - 1
        self.is_settled = False  # all agents within the radius have met the tolerance together
        self._is_near = self._is_measured = False  # and measured since it came near
        self._passed: dict[int, tuple[Solution, Evidence]] = {}  # the recent plans that did

    def prepare(self, iteration: int) -> None:
        """Before the message is sent, so that the neighbours hear what the plan costs now."""
        stop = self._stop
        due = iteration % MEASURE_EVERY == 1 or (self._is_near and not self._is_measured)
        if iteration == stop.iterations or (due and (stop.tolerance < inf or iteration == 1)):
            self._residuals.measure(self._plan())
            self._is_measured = True

    def judge(self, latest: Round, heard: Heard) -> None:
        """No iteration can mend a frozen edge, so it counts for the verdict but holds up no stop."""
        residuals, stop = self._residuals, self._stop
        residuals.hear(heard.costs)
        if stop.tolerance == inf:
            return
        live = residuals.of(latest, heard.frozen)
        self._is_near = live.residual <= NEAR * stop.tolerance
        self._is_measured &= self._is_near
        met = self._is_measured and live.residual <= stop.tolerance
        if met:
            plan = self._plan()
            whole = residuals.of(latest) if heard.frozen else live
            whole = residuals.with_violations(whole, plan, latest)
            met = bool(heard.frozen) or whole.residual <= stop.tolerance
            self._passed[latest.iteration] = plan, whole
        self._passed.pop(latest.iteration - stop.bits, None)
        self.bits = ((self.bits & heard.bits) << 1 | met) & self._all_bits
        self.is_settled = stop.radius < inf and self.bits >> int(stop.radius) > 0

    def result(self, latest: Round, heard: Heard) -> tuple[Solution, Outcome]:
        """The plan of the iteration that all are known to have passed, or else the last plan.

        Later plans are usually better, but only the neighbours know if they would pass too.
        """
        residuals, stop, done = self._residuals, self._stop, latest.iteration
        if self.is_settled:
            plan, evidence = self._passed[done - int(stop.radius)]
            return plan, Outcome(evidence.residual <= stop.tolerance, done, evidence)
        plan = self._plan()
        if not self._is_measured:
            residuals.measure(plan)
            residuals.hear(heard.costs)
        evidence = residuals.with_violations(residuals.of(latest), plan, latest)
        return plan, Outcome(evidence.residual <= stop.tolerance, done, evidence)
