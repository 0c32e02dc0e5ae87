"""When a run ends: on a tolerance, a count or a deadline.

The residual is how far the targets still have to move. It is held against how far the shared
signals move from their measured values, and against their prices. All are in the penalty's norm,
so neither a signal's unit nor its origin matters.

No agent asks the network whether to stop. Each counts how many hops around it have met the
tolerance, from its neighbours' counts, and stops when that passes a radius.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.protocols.admm.iteration import Iterate

AT_REST = 1e-6  # an agent at rest goes by this share of the largest squared size that it hears of
MEMORY = 0.9  # the share of that largest size which the next run still goes by
ROUNDING = 1e-13  # of a signal's distance from its origin


@dataclass(frozen=True)
class Stop:
    tolerance: float  # a run that ends above it has not converged
    iterations: int  # at most
    radius: int | None = None  # hops within which the tolerance ends a run; None: it never does
    deadline: float = inf  # on the event loop's clock
    patience: float = inf  # seconds for one message, after which a neighbour counts as silent
    greeting: float = inf  # the time after which one that has sent nothing counts as absent


class Outcome(NamedTuple):
    converged: bool
    iterations: int
    residual: float  # relative; infinite if the local solve failed


class Progress(NamedTuple):
    """The first two travel with every message."""

    settled: float  # rounds for which all around, one hop further each round, met the tolerance
    largest: float  # squared size
    residual: float = inf


def measured(
    last: Progress, news: list[tuple[float, ...]], now: Iterate, ours: Array, wanted: Array, origin: Array, noise: float, tolerance: float
) -> Progress:
    """After an iteration. `news` is the neighbours' progress, and `noise` a squared residual."""
    change, moved, prices = wanted - now.target, ours[:, 0] - origin, ours[:, 1]
    size = float((now.penalty * moved).dot(moved) + (prices / now.penalty).dot(prices))
    settled, largest = last.settled, max(last.largest, size)
    for theirs in news:
        settled, largest = min(settled, theirs[0]), max(largest, theirs[1])
    excess = max(float((now.penalty * change).dot(change)) - noise, 0)
    residual = sqrt(excess / (size + AT_REST * largest + 1e-300))
    return Progress(settled + 1 if residual <= tolerance else 0, largest, residual)


def noise_level(penalty: Array, origin: Array, typical_cost: float) -> float:
    """The squared residual that rounding and the solver's own error can explain."""
    return float(ROUNDING**2 * penalty.dot(np.square(origin)) + 1e-24 * typical_cost)
