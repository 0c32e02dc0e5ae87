"""One agent's side of one ADMM run."""

from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, SolveError
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.solution import Solution
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import (
    HOLDER_KEEPS,
    PRICE,
    Consensus,
    Iterate,
    Round,
    asked,
    half_way,
    message,
    relaxed,
    with_penalty,
)
from meshmpc.protocols.admm.penalty import next_review, reviewed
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
    known, (values, prices, factors) = question.known, start.consensus
    values = np.where(np.isfinite(values), values, known[0, sharing.columns])
    now, kept = Iterate.at(values, prices, start.base * factors), HOLDER_KEEPS * sharing.is_copy
    exchange = Exchange(
        links, sharing, stop, np.array([values, -prices, now.penalty]).T, start.absent
    )
    criterion, progress = Criterion(qp, sharing, known, start.base, stop.tolerance), Progress()
    review_at, earlier = int(start.adaptive), None
    try:
        qp.pose(question, now.penalty)
        for done in count(1):
            ours = message(now, qp.solve(now.target))
            theirs, news = await exchange.round(ours, progress)
            wanted, latest = asked(now, theirs), Round(done, ours, theirs)

            last = done == stop.iterations or exchange.is_late
            if last or (stop.radius < inf and done >= criterion.due):
                progress = criterion.judge(now, latest, wanted, news)
            if last or progress.settled > stop.radius:
                break

            now = relaxed(now, wanted, kept) if done < HALF_WAY_AFTER else half_way(now, wanted)
            if done == review_at:
                penalty = reviewed(start.base, sharing, exchange.live, earlier, latest)
                review_at, earlier = next_review(done), latest
                if (penalty != now.penalty).any():
                    now = with_penalty(now, latest, penalty)
                    qp.pose(question, now.penalty)
    except SolveError:
        qp.discard()
        exchange.finish(early=True)
        return Result(None, Consensus.unknown(len(values)), Outcome(False, 0, inf), exchange.lost)
    exchange.finish(early=done < stop.iterations)
    converged = progress.settled > 0 and criterion.still_agreed(latest, exchange.finished, progress)
    consensus = Consensus(*latest.midway(), now.penalty / start.base)
    solution = qp.solution(ours[:, PRICE])
    return Result(solution, consensus, Outcome(converged, done, criterion.residual), exchange.lost)
