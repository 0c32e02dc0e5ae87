"""A stretch of steps that the agents and the plant run by themselves, and its record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshmpc.actors.fleet import Fleet
from meshmpc.mpc.arrays import Array, Mask
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.step import FAULTS
from meshmpc.scenario.loading import Scenario


@dataclass(frozen=True)
class Stretch:
    """Every array has one row for each step."""

    truth: Array  # all states and then all outputs, where they are known
    readings: Array
    inputs: Array
    costs: Array  # by agent
    violated: Array  # by agent
    overrides: Mask  # by agent, for each of `OVERRIDES`
    metered: Array  # for each of `World.accounts`
    td_errors: Array  # NaN where the transition was dropped, or nothing is learned
    iterations: Array
    evidence: Array  # by agent: the primal residual, the dual residual and the loss
    faults: Mask  # by agent, for each of `FAULTS`
    known: Array  # the agents' stage vectors end to end, as they knew them before they acted

    @classmethod
    def joined(cls, parts: Sequence["Stretch"]) -> "Stretch":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def stretch_steps(scenario: Scenario) -> int:
    """Steps between the driver's looks. It depends on the scenario alone, so that runs repeat."""
    agents = len(scenario.names)
    return 100 if agents <= 20 else 20 if agents <= 200 else 5


async def run_episode(
    fleet: Fleet,
    scenario: Scenario,
    episode: int,
    length: int,
    advanced: Callable[[int], object] = int,
) -> Stretch:
    """`advanced` is told of the steps as they are done."""
    parts, most = [], stretch_steps(scenario)
    for first in range(0, length, most):
        steps = min(most, length - first)
        parts.append((await run_stretch(fleet, first, steps, None if first else episode))[0])
        advanced(steps)
    return Stretch.joined(parts)


async def run_stretch(
    fleet: Fleet, first: int, steps: int, new_episode: int | None
) -> tuple[Stretch, dict[int, Any]]:
    """The record, and each member's snapshot at the end of it."""
    agents = fleet.members.peers[PLANT]
    calls: dict[int, tuple[Any, ...]] = dict.fromkeys(
        agents, (first, steps, new_episode is not None)
    )
    results = await fleet.watched(fleet.each("run", calls | {PLANT: (steps, new_episode)}))
    width = 2 + len(Evidence._fields) + len(FAULTS)
    records = np.array([results[agent][0][:, :width] for agent in agents])
    known = np.hstack([results[agent][0][:, width:] for agent in agents])
    shares, iterations = records[..., :2].transpose(2, 0, 1)
    evidence, faults = np.split(records[..., 2:].transpose(1, 0, 2), [len(Evidence._fields)], 2)
    with np.errstate(all="ignore"):
        solving = shares.sum(axis=0), iterations.max(axis=0), evidence, faults > 0, known
    snapshots = {member: snapshot for member, (_, snapshot) in results.items()}
    fields: list[Any] = [*results[PLANT][0], *solving]
    return Stretch(*fields), snapshots
