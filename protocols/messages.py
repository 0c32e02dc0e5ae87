"""What the plant and an agent tell each other at each step."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.problem import Problem

UNKNOWN = -1


class Observation(NamedTuple):
    version: int  # of the configuration in force; this is how all agents switch at one step
    cost: float  # charged to this agent for the step before
    violated: bool  # whether it was outside a limit at the step before
    applied: Array  # at the step before: the inputs of the neighbours that act on it, then its own
    readings: Array  # its outputs, or its states
    disturbances: Array  # one row for each stage, with the set-points, limits and prices that vary
    held: Mask | None = None  # those of its inputs that stay as they are, such as any in manual
    since: int = 0  # the step from which its equipment has been known, or `UNKNOWN`
    overruled: bool = False  # at the step before, an input was in manual, or was not delivered

    @staticmethod
    def version_of(payload: bytes) -> float | None:
        return float(np.frombuffer(payload, count=1)[0]) if len(payload) >= 8 else None

    @classmethod
    def decode(cls, payload: bytes, problem: Problem) -> "Observation":
        """Raises ValueError if the payload is not an observation for this agent."""
        numbers, layout = np.frombuffer(payload), problem.layout
        applied = 5 + layout.inputs
        state = applied + layout.all_inputs.stop - layout.all_inputs.start
        window = state + len(problem.outputs) // problem.samples
        if len(numbers) < window or not (0 <= numbers[0] < 2**53 and abs(numbers[4]) < 2**53):
            raise ValueError("not an observation")
        disturbances = numbers[window:].reshape(
            problem.horizon + 1, layout.disturbances + layout.profiles
        )
        version, cost, violated, overruled, since = numbers[:5].tolist()
        measured = numbers[state:window]
        if problem.samples > 1:
            measured = np.tile(measured, problem.samples)
        signals = numbers[applied:state], measured, disturbances, numbers[5:applied] > 0
        return cls(int(version), cost, violated > 0, *signals, int(since), overruled > 0)


class Proposal(NamedTuple):
    """A deployed agent's answer: all its planned inputs, so that the plant's side can go on."""

    converging: bool  # ADMM was cut short, so a first input should wait
    inputs: Array  # one row for each stage that is left

    def encode(self) -> bytes:
        return np.append(float(self.converging), self.inputs).tobytes()

    @classmethod
    def decode(cls, payload: bytes, width: int) -> "Proposal":
        """Raises ValueError if the payload is not one for so many inputs."""
        converging, numbers = np.split(np.frombuffer(payload), [1])
        return cls(bool(converging.item()), numbers.reshape(-1 if width else 0, width))


class Measurements(NamedTuple):
    """The fields of all agents' observations, end to end."""

    costs: Array
    violated: Mask
    overruled: Mask
    since: Indices
    held: Mask
    applied: Array
    readings: Array
    scheduled: Array


class FrameEncoder:
    """Encodes each `served` agent's `Observation` at once, from the whole network's signals."""

    def __init__(
        self,
        readings: Sequence[slice],
        inputs: Sequence[slice],
        told: Sequence[Indices],
        scheduled: Sequence[Indices],
        horizon: int,
        served: Sequence[int],
    ) -> None:
        """Each agent's positions among all readings, all inputs and all scheduled columns."""
        agents, columns = len(readings), 1 + max(own.max(initial=-1) for own in scheduled)
        sizes = 1, *[agents] * 4, inputs[-1].stop, inputs[-1].stop, readings[-1].stop
        positions = np.arange(sum(sizes) + (horizon + 1) * columns)
        version, *facts, held, u, y, d = np.split(positions, np.cumsum(sizes))
        d = d.reshape(horizon + 1, -1)
        each = []
        for i in served:
            signals = held[inputs[i]], u[told[i]], y[readings[i]], d[:, scheduled[i]].ravel()
            each.append(np.hstack([version, *(fact[i] for fact in facts), *signals]))
        self._order = np.concatenate(each)
        ends = accumulate((8 * len(own) for own in each), initial=0)
        self._cuts = [slice(*pair) for pair in pairwise(ends)]

    def encode(self, version: int, news: Measurements) -> list[bytes]:
        raw = np.concatenate([[version], *news], axis=None)[self._order].tobytes()
        return [raw[cut] for cut in self._cuts]
