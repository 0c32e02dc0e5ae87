"""One agent's side of a step in a network with inputs that switch.

ADMM solves the relaxed problem, the agents negotiate which level each input is at, and ADMM then
settles all that is continuous within those levels. The plan is a heuristic optimum.
"""

from asyncio import get_running_loop
from collections.abc import Awaitable, Callable
from dataclasses import replace
from math import nan
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import InitialCondition
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.sensitivity import Plan
from meshmpc.mpc.solution import LocalSolution
from meshmpc.mpc.switching.model import LocalModel
from meshmpc.protocols.admm.iteration import Consensus
from meshmpc.protocols.admm.residuals import Evidence
from meshmpc.protocols.admm.run import Result, WarmStart
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Outcome, Stop
from meshmpc.protocols.links import Links
from meshmpc.protocols.negotiation.party import Party
from meshmpc.protocols.negotiation.sweeps import Sweeps
from meshmpc.protocols.negotiation.turns import Phase
from meshmpc.protocols.topology import Place

# By these shares of the time to the deadline, the relaxed run and the negotiation are over.
RELAXED_BY, NEGOTIATED_BY = 0.25, 0.8
RELAXED_TOLERANCE = 1e-4  # at the tightest, since that run gives only prices and a bound

Admm = Callable[[InitialCondition, WarmStart, Stop], Awaitable[Result]]


class Negotiated(NamedTuple):
    """What a step ends with."""

    solution: LocalSolution | Plan | None
    consensus: Consensus  # of the relaxed run, which the next step's starts from
    outcome: Outcome
    lost: bool
    start_cost: float = 0.0  # of the plan


class Negotiator:
    """It keeps the last plan, from which the next negotiation opens."""

    def __init__(self, problem: Problem, place: Place, links: Links, sharing: Sharing) -> None:
        self._place, self._links, self._sharing = place, links, sharing
        self._timed = problem.inputs.switching.timed
        self._waits = np.zeros(problem.layout.inputs)
        self.inputs: Array = np.zeros((0, problem.layout.inputs))  # what is left of the last plan
        self._agreed: Array = np.full(len(sharing.entries), nan)

    def wait(self, steps: Array | None) -> None:
        """For how many steps each input with a least time must stay on or off, as it is.

        Where the plant's side has not said, one step of the last waits has gone by.
        """
        steps = self._waits[self._timed] - 1 if steps is None else steps
        self._waits[self._timed] = np.nan_to_num(steps, posinf=0).clip(0)

    def snapshot(self) -> dict[str, Array]:
        return {"inputs": self.inputs, "agreed": self._agreed}

    def restore(self, saved: dict[str, Array]) -> None:
        self.inputs, self._agreed = saved["inputs"], saved["agreed"]

    def take_over(self, other: "Negotiator") -> None:
        """The same agent's last plan, if it still has the shape of one."""
        if other.inputs.shape[1] == self.inputs.shape[1]:
            self.inputs = other.inputs

    def shift(self) -> None:
        """One step on."""
        self.inputs, self._agreed = self.inputs[1:], self._agreed[self._sharing.later]

    async def solve(
        self, admm: Admm, condition: InitialCondition, start: WarmStart, stop: Stop
    ) -> Negotiated:
        assert self._place.turns
        clock, links = get_running_loop().time, self._links
        began, tolerance = clock(), max(stop.tolerance, RELAXED_TOLERANCE)
        first, until = (began + by * (stop.deadline - began) for by in (RELAXED_BY, NEGOTIATED_BY))
        relaxed = await admm(condition, start, replace(stop, deadline=first, tolerance=tolerance))
        party = None
        if relaxed.solution is not None:
            model = LocalModel(relaxed.solution, condition)
            party = Party(
                model, self._sharing, start.profile, self._agreed, self.inputs, self._waits
            )
        sweeps = Sweeps(links, self._place.turns, self._place.depth, party, until, stop.patience)
        settlement = await sweeps.run()
        lost, iterations = relaxed.lost or settlement.lost, relaxed.outcome.iterations

        solution: LocalSolution | Plan | None = None
        outcome = Outcome(False, iterations, Evidence(relaxation_gap=nan))
        if party and settlement.is_settled:
            agreed = relaxed.consensus._replace(values=party.trajectory[self._sharing.entries])
            start = start._replace(consensus=agreed, absent=sorted(links.silent))
            final = await admm(_within_levels(party), start, stop)
            outcome = final.outcome._replace(iterations=iterations + final.outcome.iterations)
            lost = lost or final.lost
            if final.solution and outcome.converged:
                solution = _without_rounding(final.solution, party)
        else:
            links.post_all([b""] * len(links.sends))  # a neighbour in ADMM reads this as "finished"
            links.end_run()
        if party and not party.has_plan and clock() < stop.deadline:  # its turn never came
            party.tolls.close()
            party.replan(Phase.CLOSING, (stop.deadline - clock()) / (2 * self._place.turns.count))
        if not (party and party.has_plan):
            return Negotiated(None, relaxed.consensus, outcome, lost)

        model, solution = party.model, solution or _as_plan(party)
        self.inputs, self._agreed = solution.inputs, solution.trajectory.take(self._sharing.entries)
        start_cost, gap = model.start_cost(self.inputs), nan
        # The relaxed problem leaves out a bill's concave part, and is then no bound.
        if settlement.is_settled and relaxed.outcome.converged and (model.limits.prices >= 0).all():
            ours, least = model.stages.value(np.array([solution.trajectory, model.relaxed]))
            gap = float(ours + start_cost - least)
        outcome = outcome._replace(evidence=outcome.evidence._replace(relaxation_gap=gap))
        return Negotiated(solution, relaxed.consensus, outcome, lost, start_cost)


def _within_levels(party: Party) -> InitialCondition:
    """The convex problem that is left once each level, and each choice to buy or sell, is made."""
    limits, condition = party.model.limits, party.model.condition
    buys = (limits.prices < 0) & (limits.excess(party.trajectory) > 0)
    slopes = limits.prices[buys] @ limits.rows[buys] if buys.any() else None
    return condition._replace(ranges=party.choice.ranges if party.choice else None, slopes=slopes)


def _without_rounding(solution: LocalSolution, party: Party) -> LocalSolution:
    """An input that is off is then exactly zero."""
    if not party.choice:
        return solution
    inputs, variables = slice(party.model.inputs), solution.variables.copy()
    variables[inputs] = variables[inputs].clip(*party.choice.ranges / solution.qp.units[inputs])
    return solution._replace(variables=variables)


def _as_plan(party: Party) -> Plan:
    """The negotiated plan as it stands. No QP has been solved for it, so it has no multipliers."""
    model = party.model
    return replace(
        Plan.unknown(model.stages), trajectory=party.trajectory.reshape(model.relaxed.shape)
    )
