"""One agent's mixed-integer problem: its own inputs, with all of its neighbours' signals given.

An input with levels [aⱼ, bⱼ] has a binary βⱼ(k) for each level at which it is on::

    Σ aⱼ βⱼ(k) <= u(k) <= Σ bⱼ βⱼ(k),    on(k) = Σ βⱼ(k) <= 1,    start(k) >= on(k) - on(k-1)

The least times are the turn-on and turn-off inequalities of Rajan and Takriti (IBM Research Report
RC23628, 2005), which describe their convex hull::

    Σ start(k - min_on + 1 .. k) <= on(k),    Σ start(k - min_off + 1 .. k) <= 1 - on(k - min_off)

HiGHS takes no squares beside integers, so each square is interpolated by straight pieces.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Indices
from meshmpc.mpc.switching.milp import Milp
from meshmpc.mpc.switching.model import LocalModel
from meshmpc.mpc.switching.rules import Switch
from meshmpc.mpc.switching.terms import Kind, Terms

PIECES = 10  # on each side of a square. Their lengths grow by a fixed ratio
FINEST = 1 / 8  # the first piece's length, over the most that one variable moves the square


class Choice(NamedTuple):
    """A plan of the agent's own."""

    own: Array  # its inputs by stage, and then its extra variables
    ranges: Array  # the two ends of the level that each of those inputs is at


def best_choice(
    model: LocalModel, terms: Terms, waits: Array, haste: float, seconds: float
) -> Choice | None:
    """`terms` are on the agent's decisions. None if the solver finds no plan in so many seconds.

    Each input must stay on or off, as it is, for its `waits`. Each step by which one switches too
    soon costs `haste`, which may be infinite.
    """
    return _Program(model, terms, waits, haste).solve(seconds)


class _Program:
    """The variables are the decisions' distances from the relaxed plan, in their typical sizes."""

    def __init__(self, model: LocalModel, terms: Terms, waits: Array, haste: float) -> None:
        self._model, self._milp = model, Milp()
        self._origin, problem = model.at(model.own), model.problem
        size, slopes = sum(model.stages.magnitude(model.relaxed)), terms.slope * model.units
        # The unit of cost. A relaxed plan may cost nothing, so that alone will not do.
        self._money = max(size / problem.horizon, model.structure.scales.cost, *np.abs(slopes))
        ends = (model.box - self._origin) / model.units
        self._own = self._milp.variables(slopes / self._money, *ends)
        self._milp.variables([size / self._money], 1, 1)  # the solver's gap is a share of this
        self._add_rows(terms)

        rules, held = problem.inputs.switching, model.condition.held
        switches = {each.index: each for each in rules.switches}
        for index in {i for group in rules.exclusive for i in group} - switches.keys():
            whole = problem.inputs.lower[index], problem.inputs.upper[index]
            switches[index] = Switch(index, ((0, 0), whole))
        self._binaries = {
            switch: self._add_switch(switch, int(waits[index]), haste)
            for index, switch in switches.items()
            if held is None or not held[index]
        }
        on = {switch.index: binaries for switch, binaries in self._binaries.items()}
        was_on = rules.are_on(model.previous)
        for group in rules.exclusive:
            if free := [(1.0, on[index]) for index in group if index in on]:
                self._milp.rows(0, not any(was_on[i] for i in group if i not in on), *free)

    def solve(self, seconds: float) -> Choice | None:
        model, found = self._model, self._milp.solve(seconds)
        if found is None:
            return None
        ranges = model.box.copy()
        for switch, binaries in self._binaries.items():
            ranges[:, self._places(switch)] = (found[binaries].round() @ switch.running).T
        own = (self._origin + model.units * found[self._own]).clip(*ranges)
        return Choice(own, ranges[:, : model.inputs])

    def _places(self, switch: Switch) -> Indices:
        return np.arange(switch.index, self._model.inputs, self._model.problem.layout.inputs)

    def _add_rows(self, terms: Terms) -> None:
        """Each row is scaled so that the variable which moves it most does so by one."""
        milp, rows = self._milp, terms.rows * self._model.units
        sizes, at_origin = np.abs(rows).max(axis=1, initial=0), terms.rows @ self._origin
        ends = np.array([terms.lower, terms.upper, *terms.reach(self._model.box)])
        lower, upper, least, most = (ends - at_origin) / sizes
        rows, prices = rows / sizes[:, None], terms.prices * sizes / self._money
        is_square = terms.kinds == Kind.SQUARE

        at = np.isinf(prices)
        milp.rows(lower[at], upper[at], (rows[at], self._own))

        at = ~is_square & np.isfinite(prices) & (prices > 0)
        has_side = np.isfinite([lower[at], upper[at]]).T
        excess = milp.variables(prices[at, None], 0, np.where(has_side, np.inf, 0))
        milp.rows(lower[at], upper[at], (rows[at], self._own), ([1.0, -1.0], excess))

        at = prices < 0  # a bill that pays more for selling; a binary says whether it buys
        bought = milp.variables(prices[at, None], 0, np.inf)
        buys = milp.variables(np.zeros(bought.shape), 0, 1, integer=True)
        below, above = (upper - least)[at, None], (most - upper)[at, None]
        milp.rows(-np.inf, -least[at], (1.0, bought), (-rows[at], self._own), (below, buys))
        milp.rows(-np.inf, 0, (1.0, bought), (-above, buys))

        at = is_square
        furthest = 2 * np.abs(rows[at]).sum(axis=1) + np.abs(lower[at])
        knots = np.pad(np.geomspace(FINEST, furthest, PIECES, axis=1), [(0, 0), (1, 0)])
        slopes, lengths = (
            (prices * sizes)[at, None] * (knots[:, 1:] + knots[:, :-1]),
            np.diff(knots),
        )
        lengths[:, -1] = np.inf
        pieces = [(sign, milp.variables(slopes, 0, lengths)) for sign in (1.0, -1.0)]
        milp.rows(lower[at], upper[at], (rows[at], self._own), *pieces)

    def _add_switch(self, switch: Switch, wait: int, haste: float) -> Indices:
        """Returns the binaries, by stage and by level at which the input is on."""
        milp, model, places = self._milp, self._model, self._places(switch)
        stages, was_on = np.arange(len(places)), switch.is_on(model.previous[switch.index])
        is_bound = stages < wait
        is_fixed = is_bound & np.isinf(haste)
        costs = np.where(is_bound & ~is_fixed, -haste if was_on else haste, 0) / self._money
        on = milp.variables(costs[:, None], np.zeros(len(switch.running)), 1, integer=True)
        is_never_off = len(switch.running) == len(switch.levels)
        milp.rows(is_never_off | (is_fixed & was_on), ~is_fixed | was_on, (1.0, on))
        lowest, highest = np.transpose(switch.running) / model.units[places[0]]
        value, origin = (1.0, self._own[places, None]), (self._origin / model.units)[places]
        if (lowest == highest).all():
            milp.rows(-origin, -origin, value, (-lowest, on))
        else:
            milp.rows(-origin, np.inf, value, (-lowest, on))
            milp.rows(-np.inf, -origin, value, (-highest, on))
        if max(switch.min_on, switch.min_off) == 1 and not switch.start_cost:
            return on

        starts = milp.variables(
            switch.start_cost * model.problem.discounts[:-1] / self._money, 0, 1
        )
        ages = stages[:, None] - stages

        def earlier(steps: int) -> tuple[tuple[Array, Indices], Array]:
            """on(k - steps): its part that is planned, and its part that is past."""
            is_planned = stages >= steps
            return (
                1.0 * is_planned[:, None],
                on[(stages - steps).clip(0)],
            ), ~is_planned * was_on * 1.0

        planned, past = earlier(1)
        milp.rows(-past, np.inf, (1.0, starts[:, None]), (-1.0, on), planned)
        milp.rows(-np.inf, 0, (1.0 * (ages >= 0) * (ages < switch.min_on), starts), (-1.0, on))
        planned, past = earlier(switch.min_off)
        milp.rows(-np.inf, 1 - past, (1.0 * (ages >= 0) * (ages < switch.min_off), starts), planned)
        return on
