"""The one step of control. `train`, `evaluate`, `Controller` and `serve` all take it."""

from typing import Any, NamedTuple

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.strict import room_for
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.estimator import Estimator
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Planner, StepSolution
from meshmpc.protocols.safeguard import Safeguard

# Why an input can be other than the optimal one, or a plan outside a hard limit.
FAULTS = ("unconverged", "measurement", "neighbour", "solver", "breach")
PLANNED = ("unconverged", "breach")  # with these the input is still the planned one


class Decision(NamedTuple):
    """The outcome of one step at one agent."""

    input: Array
    answer: StepSolution
    measured: bool
    wild: tuple[int, ...] = ()  # as in `Estimate`

    @property
    def faults(self) -> tuple[bool, ...]:
        """Whether each of `FAULTS` holds."""
        solved, lost = self.answer.solution is not None, self.answer.lost
        unconverged = solved and not self.answer.outcome.converged
        failed = not solved and self.measured and not lost
        return unconverged, not self.measured, lost, failed, bool(self.answer.breaches)


class Control:
    """One agent's controller. A step may be taken again, and then the last time counts."""

    def __init__(self, planner: Planner, filtered: bool = True) -> None:
        """Unless `filtered`, the agent is given its states even if it has a Kalman filter."""
        self.planner = planner
        self.estimator = Estimator(lambda: planner.qp.stages, filtered)
        self.safeguard = Safeguard(planner.problem.inputs)

    def take_over(self, other: "Control", estimate: dict[str, Any] | None, step: int) -> None:
        """From the same agent's controller for another problem, and its snapshot of this step."""
        self.planner.take_over(other.planner)
        self.estimator.take_over(other.estimator, estimate)
        if len(other.safeguard.limits.safe) == len(self.safeguard.limits.safe):
            self.safeguard.remember(step, other.safeguard.rest(step))

    async def step(
        self,
        step: int,
        seen: Observation | None,
        stop: Stop,
        exploration: Array | None = None,
        perturbation: Array | None = None,
    ) -> Decision:
        """The last two are as in `Recipe`."""
        if seen is not None:
            self.planner.hold(seen.held)
        if self.planner.negotiator:
            self.planner.negotiator.wait(None if seen is None else seen.waits)
        estimate = self.estimator.correct(step, seen)
        answer = await self.planner.solve(estimate, stop, exploration)
        inputs = answer.inputs if perturbation is None else self._perturbed(answer, perturbation)
        applied = self.safeguard.input(step, inputs, estimate.previous_input)
        self.estimator.predict(answer.known, step, answer.solution, applied)
        return Decision(applied, answer, estimate.measured, estimate.wild)

    def _perturbed(self, answer: StepSolution, offset: Array) -> Array | None:
        if answer.solution is None:
            return None
        inputs, trajectory = answer.solution.inputs.copy(), answer.solution.trajectory
        inputs[0] += offset * room_for(self.planner.qp.stages, trajectory, offset)
        return inputs
