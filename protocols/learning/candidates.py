"""Making the next parameters to try from what the last trial showed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from meshmpc.mpc.arrays import LARGEST, Array, Mask
from meshmpc.mpc.expressions import ExpressionError
from meshmpc.mpc.noises import NOISES
from meshmpc.mpc.parameters import Parameters, ParameterSpace, flatten
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.margins import WIDEST
from meshmpc.protocols.learning.matching import matched_blocks
from meshmpc.protocols.learning.regression import STRIDE
from meshmpc.protocols.learning.search import Move
from meshmpc.protocols.learning.terminal import GAINS_NEEDED, cost_to_go
from meshmpc.protocols.settings import RobustSettings

SHIFTS = ("lower_shift", "upper_shift")
MARGINS = "margins"  # travels with the blocks: the part of the shifts that the model's errors need
_INWARD = np.array([[1], [-1]])


class Moves:
    """Every move ends inside the parameters' bounds, with positive definite weights."""

    def __init__(self, space: ParameterSpace, stages: Callable[[], Array]) -> None:
        """`stages` gives the latest stage vectors, along which the cost to go is taken."""
        self._stages = stages
        self._space, self._learned = space, space.problem.learned
        if space.problem.terminal_is_open and "terminal" not in self._learned:
            self._learned += ("terminal",)
        self._costs = matched_blocks(space.problem)
        unlisted = () if space.problem.lists_learned else NOISES
        self._movable = tuple(dict.fromkeys([*self._learned, *self._costs, *unlisted]))
        self._widest = WIDEST * (space.problem.soft.upper - space.problem.soft.lower)

    def axes(self, settings: RobustSettings, pressed: Mask, *, first: bool) -> list[list[Move]]:
        """The moves to rehearse. Those of one axis undo each other."""
        axes = []
        if settings.terminal:
            scaled = self.terminal_scaled
            axes.append([Move(partial(scaled, factor=f), gain) for f, gain in GAINS_NEEDED.items()])
        if settings.margins:
            if first:
                axes.append([Move(partial(self.widened, pressed=pressed, factor=2))])
            wider = Move(partial(self.widened, pressed=pressed, factor=1.3))
            axes.append([wider, Move(self.narrowed)])
        stiffer = np.where(pressed.any(axis=0), 2.0, 1.0)[: self._space.problem.layout.states]
        for block, factors in (("Q", [stiffer]), ("R", [np.array(2.0), np.array(0.5)])):
            axes.append([Move(partial(self.reweighed, block=block, factors=f)) for f in factors])
        named = [name for name in self._costs if name in self._space.problem.signed]
        for block in ("weights", "violation", *named):
            axes.append([Move(partial(self.scaled, block=block, factor=f)) for f in (2, 0.5)])
        return axes

    def between(self, start: Parameters, end: Parameters, share: float) -> Parameters:
        step = share * (flatten(end, self._movable) - flatten(start, self._movable))
        margins = share * end[MARGINS] + (1 - share) * start[MARGINS]
        return self._space.moved(start, self._movable, step) | {MARGINS: margins}

    def stepped(self, parameters: Parameters, names: list[str], step: Array) -> Parameters:
        """A step may widen a margin, but not narrow it below what the model's errors need."""
        moved = self._space.moved(parameters, names, step)
        for name in {*names} & {*self._space.problem.signed}:
            factor = np.clip(moved[name] / parameters[name], 1 / STRIDE, STRIDE)
            moved[name] = np.asarray(factor * parameters[name])
        return self.with_margins(moved, moved[MARGINS])

    def with_margins(self, parameters: Parameters, margins: Array) -> Parameters:
        extra = np.maximum(0, self._tightening(parameters) - parameters[MARGINS])
        return self._tightened(parameters, margins + extra) | {MARGINS: margins}

    def at_least(self, parameters: Parameters, margins: Array) -> Parameters:
        """With each limit tightened by at least its margin, even if its shift is not learned."""
        steps = _INWARD * np.maximum(0, margins - self._tightening(parameters))
        return self._space.moved(parameters, SHIFTS, steps.ravel())

    def widened(self, parameters: Parameters, pressed: Mask, factor: float) -> Parameters:
        """More margin at the limits that plans have pressed against."""
        now = self._tightening(parameters)
        wider = np.minimum(factor * now, np.maximum(now, self._widest))
        return self._tightened(parameters, np.where(pressed, wider, now))

    def reweighed(self, parameters: Parameters, block: str, factors: Array) -> Parameters:
        """A weight matrix with its diagonal multiplied by `factors`, if it is learned."""
        if block not in self._learned:
            return parameters
        scale = np.sqrt(factors) * np.ones(len(parameters[block]))
        step = parameters[block] * (np.outer(scale, scale) - 1)
        return self._space.moved(parameters, [block], step.ravel())

    def scaled(self, parameters: Parameters, block: str, factor: float) -> Parameters:
        """A block times a factor, if it is learned."""
        step = (factor - 1) * parameters[block].ravel()
        return (
            self._space.moved(parameters, [block], step) if block in self._learned else parameters
        )

    def with_costs_of(self, parameters: Parameters, other: Parameters) -> Parameters:
        """The terminal weight stays the same multiple of the cost to go."""
        if all(np.array_equal(parameters[name], other[name]) for name in self._costs):
            return parameters
        found = parameters | {name: other[name] for name in self._costs}
        return self.with_terminal(found, self._multiple(parameters))

    def with_terminal(self, parameters: Parameters, multiple: float) -> Parameters:
        """The described terminal weight plus a multiple of the cost to go, if it is learned."""
        if "terminal" not in self._learned:
            return parameters
        to_go = cost_to_go(self._space.problem, parameters, self._stages())
        return self._with_added(parameters, multiple * to_go)

    def terminal_scaled(self, parameters: Parameters, factor: float) -> Parameters:
        """That multiple times a factor. There is none between zero and about one."""
        if "terminal" not in self._learned:
            return parameters
        multiple = factor * self._multiple(parameters)
        return self.with_terminal(parameters, multiple if multiple > 0.5 else float(factor > 1))

    def narrowed(self, parameters: Parameters) -> Parameters:
        narrower = np.maximum(self._tightening(parameters) / 1.3, parameters[MARGINS])
        return self._tightened(parameters, narrower)

    def _multiple(self, parameters: Parameters) -> float:
        """Of the cost to go, that has been added to the terminal weight."""
        if "terminal" not in self._learned:
            return 0.0
        unit = np.diag(cost_to_go(self._space.problem, parameters, self._stages()))
        added = np.diag(parameters["terminal"] - self._space.initial["terminal"])
        return float(np.mean(added[unit > 0] / unit[unit > 0])) if unit.any() else 0.0

    def _with_added(self, parameters: Parameters, added: Array) -> Parameters:
        step = self._space.initial["terminal"] + added - parameters["terminal"]
        return self._space.moved(parameters, ["terminal"], step.ravel())

    def _tightening(self, parameters: Parameters) -> Array:
        return np.array([parameters[SHIFTS[0]], -parameters[SHIFTS[1]]])

    def _tightened(self, parameters: Parameters, tightening: Array) -> Parameters:
        steps = dict(
            zip(SHIFTS, _INWARD * (tightening - self._tightening(parameters)), strict=True)
        )
        names = [name for name in SHIFTS if name in self._learned]
        return self._space.moved(parameters, names, flatten(steps, names))


def is_storable(problem: Problem, parameters: Parameters) -> bool:
    """Whether a policy file could hold them. Every move keeps the weights definite."""
    try:
        model = transition(problem, parameters)
    except ExpressionError:
        return False
    return bool((np.abs(np.append(model, flatten(parameters, parameters))) <= LARGEST).all())
