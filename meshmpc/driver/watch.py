"""The driver's watch over a training run: has it diverged, and which policy was last good?"""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from meshmpc.driver.stretch import Stretch
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.score import Score
from meshmpc.protocols.step import FAULTS

RUNAWAY = 1e6  # times the cost of the first steps
STILL_GOOD = 3.0  # times the lowest cost of any stretch
LASTING = 3  # steps
BLIND_STEPS = 300  # in a row without one transition to learn from
_FAILED = [FAULTS.index(name) for name in ("unconverged", "solver")]


@dataclass
class Watch:
    episode_steps: int
    usual_cost: float  # of a step; at least what the limits suggest
    good: list[Parameters]
    lowest: float = np.inf
    blind: int = 0
    opening: list[list[float]] = field(
        default_factory=list
    )  # cost and violation of the first steps
    closing: list[list[float]] = field(default_factory=list)  # and of the latest

    def fault(self, stretch: Stretch, policy_before: list[Parameters]) -> str | None:
        """Take in a stretch. Returns how the run diverged, if it did."""
        with np.errstate(all="ignore"):
            costs = stretch.costs.sum(axis=1)
        if not any(cost > 0 for cost, _ in self.opening):
            self.usual_cost = float(np.nanmax([self.usual_cost, *costs[costs > 0][:10]]))
        rows = np.column_stack([costs, stretch.violated.any(axis=1)])[np.isfinite(costs)].tolist()
        self.opening = (self.opening + rows)[: self.episode_steps]
        self.closing = (self.closing + rows)[-self.episode_steps :]
        errors = np.abs(stretch.td_errors[np.isfinite(stretch.td_errors)])
        failed = stretch.faults[..., _FAILED].any(axis=(1, 2))
        self.blind = 0 if errors.size or not failed.any() else self.blind + len(costs)
        # A reading that is wild or missing is no divergence, so the cost must stay out of bounds.
        if (costs > RUNAWAY * self.usual_cost).sum() > LASTING:
            highest = np.nanmax(costs, initial=self.usual_cost)
            return f"a step cost {highest:.3g}, where the first cost up to {self.usual_cost:.3g}"
        if (errors > 100 * RUNAWAY * self.usual_cost).sum() > LASTING:
            return f"the TD error reached {errors.max():.3g}"
        if self.blind >= BLIND_STEPS:
            return f"no solve has converged for {self.blind} steps"
        self.lowest = float(np.fmin(self.lowest, costs.mean()))
        if errors.size and costs.mean() <= STILL_GOOD * self.lowest:
            self.good = policy_before
        return None

    def verdict(self) -> dict[str, Any] | None:
        """The first episode's worth of steps beside the last, once they are different steps."""
        if self.opening == self.closing:
            return None
        before, after = (Score.of(*np.transpose(rows)) for rows in (self.opening, self.closing))
        return {"before": asdict(before), "after": asdict(after)}
