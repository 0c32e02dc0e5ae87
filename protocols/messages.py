"""What the plant and an agent tell each other at each step."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.mpc.problem import Problem

UNKNOWN = -1
HEADER = 6  # numbers, before an observation's signals


class Observation(NamedTuple):
    """The frame that an agent gets from the plant's side at each step."""

    version: int  # of the configuration in force; this is how all agents switch at one step
    cost: float  # charged to this agent for the step before
    violated: bool  # whether it was outside a limit at the step before
    applied: Array  # at the step before: the inputs of the neighbours that act on it, then its own
    readings: Array  # its outputs, or its states
    disturbances: Array  # one row for each stage. A replay adds the blocks s and w to each
    held: Mask | None = None  # those of its inputs that stay as they are, such as any in manual
    since: int = 0  # the step from which its equipment has been known, or `UNKNOWN`
    overruled: bool = False  # at the step before, an input was in manual, or was not delivered
    step: int = 0  # that the agent's schedules go by
    told: Mapping[int, Array] = {}  # in place of those schedules: by position in s, and by stage
    waits: Array | None = None  # steps until each of its inputs with a least time may switch

    @staticmethod
    def version_of(payload: bytes) -> float | None:
        return float(np.frombuffer(payload, count=1)[0]) if len(payload) >= 8 else None

    @classmethod
    def decode(cls, payload: bytes, problem: Problem) -> "Observation":
        """Raises ValueError if the payload is not an observation for this agent."""
        numbers, layout = np.frombuffer(payload), problem.layout
        applied = HEADER + layout.inputs
        state = applied + layout.all_inputs.stop - layout.all_inputs.start
        window = state + len(problem.outputs) // problem.samples
        waits = window + (problem.horizon + 1) * layout.disturbances
        tail = waits + len(problem.inputs.switching.timed)
        if len(numbers) < tail:
            raise ValueError("not an observation")
        version, step, cost, violated, overruled, since = numbers[:HEADER].tolist()
        told = numbers[tail:].reshape(-1, problem.horizon + 2)
        counts = 0 <= version < 2**53 and 0 <= step < 2**53 and abs(since) < 2**53
        if not (counts and all(0 <= row[0] < layout.profiles for row in told)):
            raise ValueError("not an observation")
        disturbances = numbers[window:waits].reshape(problem.horizon + 1, layout.disturbances)
        measured = numbers[state:window]
        if problem.samples > 1:
            measured = np.tile(measured, problem.samples)
        signals = numbers[applied:state], measured, disturbances, numbers[HEADER:applied] > 0
        schedules = int(step), {int(row[0]): row[1:] for row in told}, numbers[waits:tail]
        return cls(
            int(version), cost, violated > 0, *signals, int(since), overruled > 0, *schedules
        )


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
    disturbances: Array
    waits: Array


class FrameEncoder:
    """Encodes each `served` agent's `Observation` at once, from the whole network's signals."""

    def __init__(
        self,
        readings: Sequence[slice],
        inputs: Sequence[slice],
        told: Sequence[Indices],
        disturbances: Sequence[slice],
        horizon: int,
        served: Sequence[int],
        timed: Sequence[int] = (),
    ) -> None:
        """Each agent's positions among all readings, all inputs and all disturbances.

        `timed` has the positions of the inputs that have a least time. An input that is `told` at
        position -1 is another owner's, and is told as NaN.
        """
        agents, columns = len(readings), disturbances[-1].stop
        sizes = 2, *[agents] * 4, inputs[-1].stop, inputs[-1].stop, readings[-1].stop
        ends = np.cumsum([*sizes, (horizon + 1) * columns])
        counts, *facts, held, u, y, d, waits = np.split(np.arange(ends[-1] + len(timed)), ends)
        d, u = d.reshape(horizon + 1, -1), np.append(u, -1)
        each = []
        for i in served:
            signals = held[inputs[i]], u[told[i]], y[readings[i]], d[:, disturbances[i]].ravel()
            own_waits = waits[slice(*np.searchsorted(timed, [inputs[i].start, inputs[i].stop]))]
            each.append(np.hstack([counts, *(fact[i] for fact in facts), *signals, own_waits]))
        self._order = np.concatenate(each)
        cuts = accumulate((8 * len(own) for own in each), initial=0)
        self._cuts = dict(zip(served, (slice(*pair) for pair in pairwise(cuts)), strict=True))

    def encode(
        self,
        version: int,
        step: int,
        measured: Measurements,
        told: Mapping[int, Mapping[int, Array]] | None = None,
    ) -> list[bytes]:
        """`told` has each agent's `Observation.told`."""
        raw = np.concatenate([[version, step], *measured, np.nan], axis=None)[self._order].tobytes()
        frames = {agent: raw[cut] for agent, cut in self._cuts.items()}
        for agent, own in (told or {}).items():
            frames[agent] += b"".join(np.append(*each).tobytes() for each in own.items())
        return list(frames.values())
