"""What the plant and an agent tell each other at each step."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.problem import Problem


class Observation(NamedTuple):
    version: int  # of the configuration in force; this is how all agents switch at one step
    cost: float  # charged to this agent for the step before
    violated: bool  # whether it was outside a limit at the step before
    applied: Array  # at the step before: the inputs of the neighbours that act on it, then its own
    readings: Array  # its outputs, or its states
    disturbances: Array  # one row for each stage, with the set-points, limits and prices that vary

    @staticmethod
    def version_of(payload: bytes) -> float | None:
        return float(np.frombuffer(payload, count=1)[0]) if len(payload) >= 8 else None

    @classmethod
    def decode(cls, payload: bytes, problem: Problem) -> "Observation":
        """Raises ValueError if the payload is not an observation for this agent."""
        numbers, layout = np.frombuffer(payload), problem.layout
        state = 3 + layout.all_inputs.stop - layout.all_inputs.start
        window = state + len(problem.outputs) // problem.samples
        if len(numbers) < window or not 0 <= numbers[0] < 2**53:
            raise ValueError("not an observation")
        disturbances = numbers[window:].reshape(
            problem.horizon + 1, layout.disturbances + layout.profiles
        )
        version, cost, violated = numbers[:3].tolist()
        measured = numbers[state:window]
        if problem.samples > 1:
            measured = np.tile(measured, problem.samples)
        return cls(int(version), cost, violated > 0, numbers[3:state], measured, disturbances)


class Proposal(NamedTuple):
    """A deployed agent's answer: all its planned inputs, so that the plant's side can go on."""

    starting: bool  # ADMM has yet to converge for the first time, so the input should wait
    inputs: Array  # one row for each stage that is left

    def encode(self) -> bytes:
        return np.append(float(self.starting), self.inputs).tobytes()

    @classmethod
    def decode(cls, payload: bytes, width: int) -> "Proposal":
        """Raises ValueError if the payload is not one for so many inputs."""
        starting, numbers = np.split(np.frombuffer(payload), [1])
        return cls(bool(starting.item()), numbers.reshape(-1 if width else 0, width))


class Bulletin:
    """Encodes every agent's `Observation` at once, from the whole network's signals."""

    def __init__(
        self,
        readings: Sequence[slice],
        inputs: Sequence[Indices],
        scheduled: Sequence[Indices],
        horizon: int,
    ) -> None:
        """Each agent's positions among all readings, all inputs and all scheduled columns."""
        counts = [1 + max(own.max(initial=-1) for own in each) for each in (inputs, scheduled)]
        sizes = 1, len(readings), len(readings), counts[0], readings[-1].stop
        positions = np.arange(sum(sizes) + (horizon + 1) * counts[1])
        version, cost, violated, u, y, d = np.split(positions, np.cumsum(sizes))
        d = d.reshape(horizon + 1, -1)
        each = [
            np.hstack([version, cost[i], violated[i], u[own_u], y[own_y], d[:, own_d].ravel()])
            for i, (own_y, own_u, own_d) in enumerate(zip(readings, inputs, scheduled, strict=True))
        ]
        self._order = np.concatenate(each)
        ends = accumulate((8 * len(own) for own in each), initial=0)
        self._cuts = [slice(*pair) for pair in pairwise(ends)]

    def encode(
        self,
        version: int,
        costs: Array,
        violated: Mask,
        applied: Array,
        readings: Array,
        ahead: Array,
    ) -> list[bytes]:
        whole = np.concatenate([[version], costs, violated, applied, readings, ahead.ravel()])
        raw = whole[self._order].tobytes()
        return [raw[cut] for cut in self._cuts]
