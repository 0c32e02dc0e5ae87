"""One agent's side of one ADMM run."""

from asyncio import get_running_loop
from itertools import count
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import SolveError
from meshmpc.mpc.local import InitialCondition, LocalQp
from meshmpc.mpc.sequential import SequentialQp
from meshmpc.mpc.solution import LocalSolution
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import (
    HOLDER_KEEPS,
    Consensus,
    Iterate,
    Round,
    asked,
    half_way,
    message,
    relaxed,
    with_penalty,
)
from meshmpc.protocols.admm.penalty import Balancer
from meshmpc.protocols.admm.profile import Profile
from meshmpc.protocols.admm.residuals import Evidence, Residuals
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Criterion, Outcome, Stop
from meshmpc.protocols.border.bounds import Bounds
from meshmpc.protocols.links import Links

HALF_WAY_AFTER = 400  # iterations; from there on, both ends take the textbook's step
RESCUE_SECONDS = 5  # that must be left, for a failed local solve to be tried by a slower solver


class WarmStart(NamedTuple):
    """What the greetings have settled."""

    consensus: Consensus
    profile: Profile
    penalty: float | None  # a fixed one, in place of the profile's curvatures and their rebalancing
    absent: list[int]  # neighbours that sent no greeting
    bounds: Bounds | None = None  # on what other owners' agents can ask for


class Result(NamedTuple):
    """What one run ends with."""

    solution: LocalSolution | None  # None if the local solve failed
    consensus: Consensus
    outcome: Outcome
    lost: bool  # a neighbour's messages had to be made up for


async def run(
    qp: LocalQp,
    condition: InitialCondition,
    sharing: Sharing,
    links: Links,
    start: WarmStart,
    stop: Stop,
) -> Result:
    present, (values, duals, factors) = condition.known[0, sharing.columns], start.consensus
    values = np.where(np.isfinite(values), values, present)
    base = np.full(len(values), start.penalty) if start.penalty else start.profile.curvatures
    bounds, kept = start.bounds, HOLDER_KEEPS * sharing.is_copy
    now = Iterate.at(values, duals, bounds.penalty(base * factors) if bounds else base * factors)
    expected = np.array([values, -duals, now.penalty]).T
    exchange = Exchange(links, sharing, stop, expected, start.absent)
    residuals = Residuals(sharing, start.profile, present, values, stop.tolerance)
    criterion = Criterion(residuals, stop, qp)
    balancer = Balancer(now.penalty, sharing.is_copy, residuals, exchange)
    qp.has_time = stop.deadline - get_running_loop().time() > RESCUE_SECONDS
    try:
        qp.pose(condition, now.penalty)
        for done in count(1):
            now = bounds.iterate(now) if bounds else now
            ours = message(now, qp.solve(now.target), balancer.proposed)
            criterion.prepare(done)
            theirs, heard = await exchange.round(ours, criterion.bits, residuals.costs)
            latest = Round(done, ours, theirs)
            criterion.judge(latest, heard)
            if criterion.is_settled or done == stop.iterations or exchange.is_late:
                break

            wanted = asked(now, theirs)
            now = relaxed(now, wanted, kept) if done < HALF_WAY_AFTER else half_way(now, wanted)
            penalty = None if start.penalty else balancer.after(latest, now.penalty)
            if penalty is not None:
                now = with_penalty(now, latest, bounds.penalty(penalty) if bounds else penalty)
            if criterion.is_off and isinstance(qp, SequentialQp):
                qp.relinearise(qp.solution())
            if penalty is not None or criterion.is_off:
                qp.pose(condition, now.penalty)
    except SolveError:
        qp.discard()
        exchange.finish(early=True)
        failed = Outcome(False, 0, Evidence())
        return Result(None, Consensus.unknown(len(values)), failed, exchange.lost)
    exchange.finish(early=done < stop.iterations)
    solution, outcome = criterion.result(latest, heard)
    return Result(solution, Consensus(*latest.midway(), now.penalty / base), outcome, exchange.lost)
