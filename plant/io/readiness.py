"""Which agents may act on the plant. An agent must first know it, and then have a plan for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meshmpc.mpc.arrays import Array, Indices, Mask
from meshmpc.plant.world import World

NEVER = -(10**15)  # a step


class Readiness:
    """Whether each agent knows the plant, has begun to plan, and has ever written an input."""

    def __init__(self, world: World, start_up_steps: float | None) -> None:
        """For `start_up_steps`, a first input waits for ADMM. With None, all are ready."""
        self._names, self._horizon = [part.name for part in world.parts], world.horizon
        self._owners = np.repeat(
            range(len(self._names)), [s.stop - s.start for s in world.readings]
        )
        self._start_up, self._connection = start_up_steps or 0, -1
        self._read_at = np.full(len(self._owners), NEVER)  # by sensor
        self.informed, self.engaged, self.in_charge, self.blind = np.zeros(
            (4, len(self._names)), bool
        )
        self.since, self._informed_at = np.full((2, len(self._names)), NEVER)
        self._waited: Array = np.zeros(len(self._names))
        if start_up_steps is None:
            self.informed[:], self.engaged[:], self.since[:] = True, True, 0

    @property
    def known_since(self) -> Indices:
        """The step from which each agent has known its equipment, or -1 while it does not."""
        return np.where(self.informed, self.since, -1)

    def observe(self, step: int, readings: Array, connection: int, known: Mask) -> None:
        """`known` marks the agents that know their inputs and their disturbances."""
        if not connection or self._connection not in (-1, connection):
            self._read_at[:], self.informed[:], self.engaged[:] = NEVER, False, False
            self._waited[:] = 0
        self._connection = connection
        self._read_at[np.isfinite(readings)] = step
        silent = step - self._read_at > self._horizon
        self.blind = np.bincount(self._owners, silent, len(self._names)) > 0
        new = ~self.informed & ~self.blind & known & bool(connection)
        self.since[new & (step - self._informed_at > self._horizon)] = step
        self.informed |= new
        self._informed_at[self.informed] = step

    def engage(self, planned: Mask, converging: Mask) -> None:
        """Those that are `planned` for at this step begin together, once none is `converging`."""
        waiting = self.informed & ~self.engaged
        self._waited += waiting
        overdue = self._waited > self._start_up
        self.engaged |= waiting & planned & (overdue | ~(waiting & converging & ~overdue).any())

    def snapshot(self, agents: Mask, live: bool) -> dict[str, Any]:
        """It is `live` if a successor goes on from it at the very next step."""
        facts = self.since, self._informed_at, self.in_charge, self.engaged & live
        rows = zip(*(each[agents].tolist() for each in facts), strict=True)
        return {
            self._names[i]: list(row) for i, row in zip(np.flatnonzero(agents), rows, strict=True)
        }

    def restore(self, saved: Mapping[str, Any], agents: Mask) -> None:
        for i in np.flatnonzero(agents):
            if row := saved.get(self._names[i]):
                self.since[i], self._informed_at[i], self.in_charge[i], self.informed[i] = row
        self._waited[self.informed] = np.inf
        self._read_at[self.informed[self._owners]] = self._informed_at.max()


def to_measure_anew(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A snapshot for a service that starts again: no agent is in control until it has readings."""
    return {name: [since, at, False, False] for name, (since, at, *_) in saved.items()}
