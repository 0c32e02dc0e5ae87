"""When a run ends: on a tolerance, a count or a deadline.

No agent asks the network whether to stop. Each sends a row of bits with every message. Bit d says
that all agents within d hops met the tolerance d iterations ago. An agent stops when the bit for
its `radius` is set. Where that radius covers the network, all agents stop in the same round.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log10
from typing import NamedTuple

from meshmpc.mpc.local import LocalQp
from meshmpc.mpc.sequential import Miss, SequentialQp
from meshmpc.mpc.solution import LocalSolution
from meshmpc.protocols.admm.iteration import Round
from meshmpc.protocols.admm.residuals import Evidence, Residuals

# Two things save time. The residuals' scales are measured when a run comes within NEAR times the
# tolerance, and otherwise only now and then. Further away, not every iteration is tested.
NEAR, MEASURE_EVERY, MOST_UNTESTED = 10, 20, 5
LOOK_EVERY = 5  # iterations between looks at a linearisation, while ADMM has not converged on it
MOST_IN_VAIN = 20  # linearisations that do not halve the error, after which a plan stays as it is


@dataclass(frozen=True)
class Stop:
    """The rule for ending one run."""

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
    """The verdict on one run."""

    converged: bool
    iterations: int
    evidence: Evidence  # infinite if the local solve failed
    linearisation_error: float = 0  # as in `Miss`


class Heard(NamedTuple):
    """What the neighbours' messages of one round say of the test."""

    bits: int  # those that are set in every running neighbour's row
    costs: Sequence[tuple[float, float, float]]  # each one's `Costs`
    frozen: Sequence[slice]  # the edges whose other end has stopped, or fallen silent


class Criterion:
    """The test of one run at one agent. It also says when a nonlinear one must linearise anew."""

    def __init__(self, residuals: Residuals, stop: Stop, qp: LocalQp) -> None:
        self._residuals, self._stop, self._plan = residuals, stop, qp.solution
        self._sequential = qp if isinstance(qp, SequentialQp) else None
        self._looked_at = 0  # the last iteration at which the linearisation was
        self.is_off = False  # and it was found too far off, at the latest
        self._closest, self._in_vain = inf, 0  # the least such error, and the looks since
        self.bits, self._all_bits = 0, (1 << stop.bits) - 1
        self._settled_bit = inf if stop.radius == inf else 1 << int(stop.radius)
        self.is_settled = False  # all agents within the radius have met the tolerance together
        self._is_near = self._is_measured = False  # and measured since it came near
        self._due: float = 1  # the next iteration to be tested
        self._passed: deque[tuple[int, LocalSolution, Evidence, Miss]] = deque(maxlen=stop.bits)

    def prepare(self, iteration: int) -> None:
        """Before the message is sent, so that the neighbours hear what the plan costs now."""
        if iteration % MEASURE_EVERY == 1 or (self._is_near and not self._is_measured):
            self._residuals.measure(self._plan())
            self._is_measured, self._due = True, iteration

    def judge(self, latest: Round, heard: Heard) -> None:
        self.is_off = False
        met = latest.iteration >= self._due and self._is_met(latest, heard)
        looks = self._sequential and self._in_vain < MOST_IN_VAIN
        if looks and latest.iteration >= self._looked_at + LOOK_EVERY:
            self._residuals.hear(heard.costs)
            self._miss(self._plan(), latest)
        self.bits = ((self.bits & heard.bits) << 1 | met) & self._all_bits
        self.is_settled = self.bits >= self._settled_bit

    def _is_met(self, latest: Round, heard: Heard) -> bool:
        """No iteration can mend a frozen edge, so it counts in the verdict but holds up no stop."""
        residuals, tolerance = self._residuals, self._stop.tolerance
        residuals.hear(heard.costs)
        if tolerance == inf:  # a fixed count in training, whose last plan alone is judged
            self._due, self._is_measured = inf, False
            return False
        live = residuals.of(latest, heard.frozen)
        excess = live.residual / tolerance
        self._is_near = excess <= NEAR
        if not self._is_near:
            self._due = latest.iteration + min(MOST_UNTESTED, 2 * log10(excess / NEAR))
            self._is_measured = False
        if excess > 1 or not self._is_measured:
            return False
        plan, whole = self._plan(), residuals.of(latest) if heard.frozen else live
        whole = residuals.with_violations(whole, plan, latest)
        miss = self._miss(plan, latest, agreed=True)
        self._passed.append((latest.iteration, plan, residuals.with_miss(whole, miss), miss))
        return not self.is_off and (bool(heard.frozen) or whole.residual <= tolerance)

    def _miss(self, plan: LocalSolution, latest: Round, agreed: bool = False) -> Miss:
        """One that linearising does not mend counts in the verdict, but holds up no stop."""
        if self._sequential is None:
            return Miss()
        miss, tolerance = self._sequential.miss(plan), self._stop.tolerance
        residual = self._residuals.with_miss(Evidence(0, 0, 0), miss).residual
        self._looked_at = latest.iteration
        if agreed and residual < self._closest / 2:
            self._closest, self._in_vain = residual, 0
        elif residual > tolerance and (agreed or residual == inf):
            self._in_vain += 1
        is_off = residual > (tolerance if tolerance < inf else 0)
        self.is_off = is_off and self._in_vain < MOST_IN_VAIN
        return miss

    def result(self, latest: Round, heard: Heard) -> tuple[LocalSolution, Outcome]:
        """Once all have passed, the newest plan that the neighbours passed too; else the last plan.

        The last plan of a settled run will not do, as the neighbours' verdict on it is not known.
        """
        residuals, stop, done = self._residuals, self._stop, latest.iteration
        if self.is_settled:
            age = next((age for age in range(1, stop.bits) if self.bits >> age & 1), 0)
            _, plan, evidence, miss = next(each for each in self._passed if each[0] == done - age)
            return plan, Outcome(evidence.residual <= stop.tolerance, done, evidence, miss.error)
        plan = self._plan()
        if not self._is_measured:
            residuals.measure(plan)
            residuals.hear(heard.costs)
        evidence = residuals.with_violations(residuals.of(latest), plan, latest)
        evidence = residuals.with_miss(evidence, miss := self._miss(plan, latest))
        return plan, Outcome(evidence.residual <= stop.tolerance, done, evidence, miss.error)
