"""One agent's side of one ADMM run."""

import asyncio
from math import inf
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.solution import Solution
from meshmpc.mpc.solvers import SolveError
from meshmpc.protocols.admm import iteration, stopping
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import Consensus, Iterate
from meshmpc.protocols.admm.penalty import Rebalancer
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Outcome, Progress, Stop
from meshmpc.protocols.links import Links

HALF_WAY_AFTER = 400  # iterations; from there on, the textbook proof of convergence applies


class Start(NamedTuple):
    """What the greetings have settled."""

    consensus: Consensus
    agreed: Array  # the penalty, before the consensus's factors
    adaptive: bool  # whether to rebalance it
    absent: list[int]  # neighbours that sent no greeting


class Result(NamedTuple):
    solution: Solution | None  # None if the local solve failed
    consensus: Consensus
    outcome: Outcome
    lost: bool  # a neighbour's messages had to be made up for


async def run(
    qp: LocalQp, question: Question, sharing: Sharing, links: Links, start: Start, stop: Stop
) -> Result:
    origin, (values, prices, factors, size) = question.known[0, sharing.columns], start.consensus
    values = np.where(np.isfinite(values), values, origin)
    now, shares = Iterate.at(values, prices, start.agreed * factors), iteration.relaxation(sharing.is_copy)
    exchange = Exchange(links, sharing, stop, np.column_stack([values, -prices]), start.absent)
    rebalancer = Rebalancer(start.agreed, sharing, start.adaptive)
    noise = stopping.noise_level(now.penalty, origin, qp.structure.scales.cost)
    progress, done, clock = Progress(0, stopping.MEMORY * size), 0, asyncio.get_running_loop().time
    radius = inf if stop.radius is None else stop.radius
    try:
        qp.pose(question, now.penalty)
        while True:
            ours = iteration.message(now, qp.solve(now.target))
            theirs, news = await exchange.round(ours, progress)
            wanted, done = iteration.asked(now, theirs), done + 1
            last = done == stop.iterations or clock() >= stop.deadline
            if last or radius < inf:
                progress = stopping.measured(progress, news, now, ours, wanted, origin, noise, stop.tolerance)
            if last or progress.settled > radius or not progress.residual >= 0:
                break
            now = iteration.advanced(now, wanted, shares if done < HALF_WAY_AFTER else iteration.HALF_WAY)
            if (penalty := rebalancer.review(done, now.penalty, ours, theirs)) is not None:
                now = Iterate.at(*iteration.midway(ours, theirs), penalty)
                qp.pose(question, penalty)
    except SolveError:
        qp.discard()
        exchange.finish(early=True)
        return Result(None, Consensus.unknown(len(origin)), Outcome(False, done, inf), exchange.lost)
    exchange.finish(early=done < stop.iterations)
    consensus = Consensus(*iteration.midway(ours, theirs), now.penalty / start.agreed, progress.largest)
    outcome = Outcome(progress.residual <= stop.tolerance, done, progress.residual)
    return Result(qp.solution(ours[:, 1]), consensus, outcome, exchange.lost)
