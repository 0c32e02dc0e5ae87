"""What the plant tells an agent at each step."""

from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem


@dataclass(frozen=True)
class Observation:
    version: int  # of the configuration in force; this is how all agents switch at one step
    cost: float  # charged to this agent for the step before
    violated: bool  # whether it was outside a limit at the step before
    applied: Array  # the input at the step before
    state: Array
    disturbances: Array  # one row for each stage

    def encode(self) -> bytes:
        head = [self.version, self.cost, self.violated]
        return np.concatenate([head, self.applied, self.state, self.disturbances.ravel()]).tobytes()

    @classmethod
    def decode(cls, payload: bytes, problem: Problem) -> "Observation":
        """Raises ValueError if the payload is not an observation for this agent."""
        numbers, layout = np.frombuffer(payload), problem.layout
        state, window = 3 + layout.inputs, 3 + layout.inputs + layout.states // problem.samples
        if len(numbers) < window or not 0 <= numbers[0] < 2**53:
            raise ValueError("not an observation")
        disturbances = numbers[window:].reshape(problem.horizon + 1, layout.disturbances)
        version, cost, violated = numbers[:3].tolist()
        measured = np.concatenate([numbers[state:window]] * problem.samples)
        return cls(int(version), cost, violated > 0, numbers[3:state], measured, disturbances)
