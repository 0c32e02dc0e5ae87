"""One agent's side of one ADMM run."""

from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.solution import Solution
from meshmpc.mpc.solvers import SolveError
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import HALF_WAY, PRICE, Consensus, Iterate, Round, advanced, asked, message, relaxation
from meshmpc.protocols.admm.penalty import FIRST_REVIEW, next_review, rebalanced, reconciled
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Criterion, Outcome, Progress, Stop
from meshmpc.protocols.links import Links

HALF_WAY_AFTER = 400  # iterations; from there on, the textbook proof of convergence applies


class Start(NamedTuple):
    """What the greetings have settled."""

    consensus: Consensus
    base: Array  # the agreed penalty, before the consensus's factors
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
    measured, (values, prices, factors) = question.known[0, sharing.columns], start.consensus
    values = np.where(np.isfinite(values), values, measured)
    now, shares = Iterate.at(values, prices, start.base * factors), relaxation(sharing.is_copy)
    exchange = Exchange(links, sharing, stop, np.array([values, -prices, now.penalty]).T, start.absent)
    criterion, progress = Criterion(qp, sharing, measured, now.penalty, stop.tolerance), Progress()
    review_at, reviewed = FIRST_REVIEW if start.adaptive else 0, None
    try:
        qp.pose(question, now.penalty)
        for done in count(1):
            ours = message(now, qp.solve(now.target))
            theirs, news = await exchange.round(ours, progress)
            wanted, latest = asked(now, theirs), Round(done, ours, theirs)

            last = done == stop.iterations or exchange.is_late
            if last or stop.radius < inf:
                progress, residual = criterion.judge(now, latest, wanted, news)
            if last or progress.settled > stop.radius:
                break

            now = advanced(now, wanted, shares if done < HALF_WAY_AFTER else HALF_WAY)
            penalty = now.penalty
            if done == review_at:
                penalty = rebalanced(start.base, exchange.live, reviewed, latest) if reviewed else penalty
                review_at, reviewed = next_review(done), latest
            penalty = reconciled(penalty, latest, sharing.is_copy) if start.adaptive else penalty
            if penalty is not now.penalty and (changed := penalty != now.penalty).any():
                restarted = Iterate.at(*latest.midway(), penalty)
                now = Iterate(*np.where(changed, restarted, now))
                qp.pose(question, now.penalty)
    except SolveError:
        qp.discard()
        exchange.finish(early=True)
        return Result(None, Consensus.unknown(len(values)), Outcome(False, 0, inf), exchange.lost)
    exchange.finish(early=done < stop.iterations)
    converged = progress.settled > 0 and criterion.still_agreed(latest, exchange.finished, progress)
    consensus = Consensus(*latest.midway(), now.penalty / start.base)
    solution = qp.solution(ours[:, PRICE])
    return Result(solution, consensus, Outcome(converged, done, residual), exchange.lost)
