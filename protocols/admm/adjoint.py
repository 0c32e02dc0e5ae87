"""One agent's side of an ADMM run on the linearised optimality conditions.

The iteration, its messages and the rebalancing are those of `run.py`. The problem is linear in the
direction, so its test has no scales but the solution's own. With c the profile's curvatures, and W
the size of d' du(0)::

    X² = Σ c x² + W         primal residual² = Σ c (x - x')² / X²
    P² = Σ λ² / c + W² / X²     dual residual² = Σ (λ + λ')² / c P²

A price that is still climbing cannot loosen the first, nor a drifting value the second.
"""

from collections.abc import Sequence
from itertools import count
from math import isfinite, sqrt

import numpy as np

from meshmpc.mpc.adjoint import AdjointQp, Change
from meshmpc.mpc.arrays import Array, SolveError
from meshmpc.protocols.admm.exchange import Exchange
from meshmpc.protocols.admm.iteration import (
    HOLDER_KEEPS,
    PENALTY,
    Iterate,
    Round,
    asked,
    half_way,
    relaxed,
    with_penalty,
)
from meshmpc.protocols.admm.penalty import Balancer
from meshmpc.protocols.admm.residuals import FADE, Costs
from meshmpc.protocols.admm.run import HALF_WAY_AFTER
from meshmpc.protocols.admm.sharing import Sharing
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.links import Links

PINNED = 1e-2  # of the first iteration's X²: the least, for where a neighbour's limit stops all
ROUNDING = 1e-22  # of what the direction would gain without limits: a residual² that counts as none


class _Scales:
    """X² and P². Each is the agent's own, or a neighbour's faded by a hop if that is more."""

    def __init__(self, curvatures: Array, free_work: float) -> None:
        self._curvatures, self._softness = curvatures, 1 / curvatures
        self._least: float | None = None
        self._noise = ROUNDING * free_work
        self._values = self._prices = 1e-280
        self._nearby = 1e-280, 1e-280

    @property
    def told(self) -> Costs:
        return Costs(self._values, self._prices, self._noise)

    @property
    def sizes(self) -> Array:
        return np.sqrt(self._values * self._softness)

    @property
    def stage_cost(self) -> float:
        return sqrt(self._values) * sqrt(self._prices)

    def measure(self, change: Change) -> None:
        values = float(self._curvatures.dot(change.shared**2)) + change.work
        prices = float(self._softness.dot(change.duals**2))
        if not isfinite(values + prices):
            raise SolveError("the linearised conditions have no finite solution")
        if self._least is None:
            self._least = PINNED * values
        self._values = max(values, self._least, self._nearby[0])
        self._prices = max(prices + change.work / self._values * change.work, self._nearby[1])

    def hear(self, neighbours: Sequence[tuple[float, float, float]]) -> None:
        values, prices, noise = (
            FADE * max(each) for each in zip((1e-280,) * 3, *neighbours, strict=True)
        )
        self._nearby, self._noise = (values, prices), max(self._noise, noise)
        self._values, self._prices = max(self._values, values), max(self._prices, prices)

    def is_met(self, latest: Round, tolerance: float) -> bool:
        apart, mismatch = latest.gaps()
        return bool(
            self._curvatures.dot(apart**2) <= tolerance**2 * self._values + self._noise
            and self._softness.dot(mismatch**2) <= tolerance**2 * self._prices + self._noise
        )


async def run_adjoint(
    qp: AdjointQp, penalty: Array, curvatures: Array, sharing: Sharing, links: Links, stop: Stop
) -> Change | None:
    """None unless all agents within the stop's radius have met the tolerance together.

    An agent that gives up says so, and then its neighbours give up too.
    """
    nothing, kept = np.zeros(len(penalty)), HOLDER_KEEPS * sharing.is_copy
    scales = _Scales(curvatures, qp.free_work)
    exchange = Exchange(links, sharing, stop, np.zeros((len(penalty), 3)), ())
    bits, settled_bit, passed = 0, 1 << stop.bits - 1, None
    try:
        now = Iterate(nothing, nothing, qp.steadied(penalty))
        balancer = Balancer(now.penalty, sharing.is_copy, scales, exchange)
        for done in count(1):
            change = qp.solve(now.target)
            if qp.is_flat(change):
                raise SolveError("the first inputs are not unique")
            scales.measure(change)
            ours = np.array([change.shared, change.duals, balancer.proposed]).T
            theirs, heard = await exchange.round(ours, bits, scales.told)
            if heard.frozen:
                break
            if done == 1:  # both ends go on with the larger penalty, which either may need
                balancer.proposed = np.maximum(now.penalty, theirs[:, PENALTY])
                theirs = np.column_stack([theirs[:, :PENALTY], balancer.proposed])
            latest = Round(done, ours, theirs)
            scales.hear(heard.costs)
            if met := scales.is_met(latest, stop.tolerance):
                passed = change
            bits = (bits & heard.bits) << 1 | met
            if bits >= settled_bit or done == stop.iterations or exchange.is_late:
                break

            wanted = asked(now, theirs)
            now = relaxed(now, wanted, kept) if done < HALF_WAY_AFTER else half_way(now, wanted)
            if (changed := balancer.after(latest, now.penalty)) is not None:
                now = with_penalty(now, latest, changed)
                qp.pose(now.penalty)
    except SolveError:
        bits = 0
    exchange.finish(early=True)
    return passed if bits >= settled_bit else None


def stay_out(sharing: Sharing, links: Links, stop: Stop) -> None:
    """In place of a run, for an agent that has no plan to linearise around."""
    Exchange(links, sharing, stop, np.zeros((len(sharing.entries), 3)), ()).finish(early=True)
