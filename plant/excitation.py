"""The inputs of a step test. It knows no model: only the limits, and who may act on whom.

Each input switches between two levels around its present value, at random times of its own. When an
output heads for its limit, the inputs that may act on it go back, and later move less far.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask

HOLDS = 0.2, 1.2  # horizons for which a level is held, at least and at most
NEAR, CLEAR = 0.7, 0.5  # of an output's way from where it rested to its limit
SHRINK, GROW, FIRST = 0.7, 1.3, 0.4  # a move, as a share of the last one; and of the given size


class Watched(NamedTuple):
    """The outputs that a step test must keep within their limits."""

    rest: Array
    acted_on_by: Mask  # a row for each output, and a column for each input


class Excitation:
    def __init__(
        self, present: Array, sizes: Array, watched: Watched, horizon: int, seed: int
    ) -> None:
        self._present, self._sizes, self._watched, self._horizon = present, sizes, watched, horizon
        self._random = np.random.default_rng(seed)
        self._signs = self._random.choice([-1.0, 1.0], len(sizes))
        self._left: Array = np.zeros(len(sizes))  # steps until each input switches
        self._share, self._most = np.full(len(sizes), FIRST / GROW), np.ones(len(sizes))
        self._recent: deque[Array] = deque([watched.rest], maxlen=max(3, horizon // 4))
        self._near_for = np.zeros(len(watched.rest), int)  # steps
        self._moved: Array = np.zeros(len(sizes))  # the sum of all deviations so far
        self.back_offs = np.zeros(len(watched.rest), int)  # by output

    def inputs(self, readings: Array, applied: Array, lower: Array, upper: Array) -> Array:
        """The next inputs, before the hard limits. `lower` and `upper` are the outputs' limits."""
        self._moved += applied - self._present
        acting, limited = self._watched.acted_on_by, np.isfinite(lower) | np.isfinite(upper)
        self._recent.append(np.where(np.isfinite(readings), readings, self._recent[-1]))
        near = self._way(lower, upper) > np.where(self._near_for > 0, CLEAR, NEAR)
        begun = near & (self._near_for == 0)
        self._near_for, self.back_offs = near * (self._near_for + 1), self.back_offs + begun
        self._most = np.where(acting[begun].any(axis=0), SHRINK * self._share, self._most)

        resting = acting[near | (limited & np.isnan(readings))].any(axis=0)
        due = (self._left <= 0) & ~resting
        holds = self._horizon * self._random.uniform(*HOLDS, len(due))
        self._left = np.where(due, holds, self._left - 1) * ~acting[near].any(axis=0)
        self._signs = np.where(due, -self._signs, self._signs)
        self._share = np.minimum(np.where(due, GROW * self._share, self._share), self._most)
        reach = self._sizes * np.where(acting[limited].any(axis=0), self._share, 1)
        moves = np.where(resting, 0, self._signs * reach)
        # An output that does not come back by itself integrates, so what was added is taken away.
        undoing = acting[self._near_for > self._horizon].any(axis=0)
        return self._present + np.where(undoing, np.clip(-self._moved, -reach, reach), moves)

    def _way(self, lower: Array, upper: Array) -> Array:
        """How far each output is on the way to a limit, or will soon be if it keeps its pace."""
        rest, now = self._watched.rest, self._recent[-1]
        ahead = np.array([now, 2 * now - self._recent[0]]) - rest
        room = np.where(ahead > 0, upper - rest, rest - lower)
        return np.asarray((np.abs(ahead) / room.clip(1e-300)).max(axis=0))
