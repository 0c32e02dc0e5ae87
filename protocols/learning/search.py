"""Searching among moves of the parameters by their rehearsed cost, and how often to do so."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meshmpc.mpc.parameters import Parameters, flatten
from meshmpc.protocols.consensus import Adder, anyone

KEPT, WORTHWHILE = 0.0005, 0.005  # gains in rehearsed cost: for one move, and for a first search
MOST_TRIES = 5  # in one direction
LONGEST_PAUSE = 32  # trials
TRUSTED, LEAST_SHARE = 3, 0.3  # searches whose result is taken whole; and of any later one


@dataclass(frozen=True)
class Move:
    make: Callable[[Parameters], Parameters]
    least_gain: float = KEPT


async def search(
    start: Parameters,
    axes: Sequence[Sequence[Move]],
    adder: Adder,
    cost_of: Callable[[Parameters], Awaitable[float]],
) -> tuple[Parameters, float]:
    """On each axis, all agents repeat the first of its moves that lowers the cost, while it does.

    Returns the best parameters, and the share of the cost that they save.
    """
    best, first = start, await cost_of(start)
    lowest = first
    for moves in axes:
        before = lowest
        for move in moves:
            for _ in range(MOST_TRIES):
                candidate = move.make(best)
                same = np.allclose(flatten(candidate, best), flatten(best, best), 1e-3, atol=0)
                if not await anyone(adder, not same):
                    break
                cost = await cost_of(candidate)
                if not cost < lowest - move.least_gain * abs(lowest):
                    break
                best, lowest = candidate, cost
            if lowest < before:
                break
    return best, (first - lowest) / max(abs(first), abs(lowest)) if lowest < first else 0.0


@dataclass
class Pace:
    """A search fits the noise of one trial too, and as the policy settles that is all it finds.

    So each must gain twice as much as the one before, or the pause between them doubles; and
    later ones are taken in part, which averages over trials.
    """

    pause: int = 0  # trials between searches
    waited: int = 0
    searches: int = 0  # since the agents last explored

    @property
    def due(self) -> bool:
        return self.waited >= self.pause

    @property
    def share(self) -> float:
        return max(LEAST_SHARE, TRUSTED / max(self.searches, TRUSTED))

    def searched(self, gain: float) -> None:
        worthwhile = gain * 0.5**self.searches > WORTHWHILE
        self.pause = 0 if worthwhile else min(2 * self.pause or 1, LONGEST_PAUSE)
        self.waited, self.searches = 0, self.searches + 1
