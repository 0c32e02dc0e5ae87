"""One damped Gauss-Newton step of ``x+ = F z`` toward weighted data and a prior.

Each row of F is a regression of its own. Physical parameters tie the rows together, so the rows'
entries are eliminated first and the physical parameters solved for last. One that must keep its
sign is fitted by its logarithm.
"""

from typing import NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array, Mask
from meshmpc.mpc.parameters import (
    PHYSICAL,
    Parameters,
    ParameterSpace,
    flatten,
    learned_in_model,
    model_columns,
    physical_values,
)
from meshmpc.mpc.problem import Problem
from meshmpc.mpc.stages import transition
from meshmpc.protocols.learning.noise_fit import Candidates

DOUBT = 0.3  # the prior's standard deviation, as a share of a parameter and of what it predicts
STRIDE = 1.5  # the most that one step multiplies a parameter by; or adds, in the prior's deviations
FURTHEST = 10.0  # the factor between a parameter and its value in the last proven policy
HALVINGS = 5


class Data(NamedTuple):
    moments: Array  # the weighted sum of (z, x+) (z, x+)'
    weight: float  # the sum of the weights
    variances: Array  # of each state's errors


def tethered(problem: Problem, found: Parameters, anchor: Parameters) -> Parameters:
    """Each signed parameter within `FURTHEST` of the anchor's, or else within its own bound."""
    found = dict(found)
    for name in problem.signed:
        ends = np.sort(anchor[name] * np.array([1 / FURTHEST, FURTHEST]))
        bounds = np.array(problem.bounds.get(name, ends))
        given = np.isfinite(bounds) & (bounds * ends > 0)
        found[name] = np.asarray(np.clip(found[name], *np.where(given, bounds, ends)))
    return found


class Regression:
    def __init__(self, space: ParameterSpace) -> None:
        self._space, problem = space, space.problem
        self._problem, layout, learned = problem, problem.layout, problem.learned
        self._blocks = {n: c for n, c in model_columns(layout).items() if n in learned}
        self._physical = learned_in_model(problem)
        self._signed = np.array([name in problem.signed for name in self._physical], bool)
        self.names = [*self._blocks, *self._physical]
        places = [np.atleast_1d(np.arange(layout.size)[at]) for at in self._blocks.values()]
        self._columns = np.concatenate([np.zeros(0, dtype=int), *places])
        self.unknowns = len(self._columns) + len(self._physical)  # in each row of F

    def improved(
        self, guess: Parameters, prior: Parameters, anchor: Parameters, data: Data
    ) -> Parameters:
        """The step is halved until it lowers the loss. If it never does, `guess` is returned."""
        doubts, free = self._doubts(prior, data), np.ones(len(self._physical), bool)
        entries, physical = self._step(guess, prior, data, doubts, free)
        tried = self._moved(guess, anchor, 0 * entries, np.sign(physical) * self._reach(doubts))
        free = flatten(tried, self._physical) != flatten(guess, self._physical)
        if not free.all():  # those that press against a bound must not hold the others up
            entries, physical = self._step(guess, prior, data, doubts, free)
        lengths = np.append(entries / (STRIDE * doubts[0]), physical / self._reach(doubts))
        before = self._loss(guess, prior, data, doubts)
        for share in 0.5 ** np.arange(HALVINGS) / np.abs(lengths).max(initial=1):
            better = self._moved(guess, anchor, share * entries, share * physical)
            if self._loss(better, prior, data, doubts) < before:
                return better
        return guess

    def around(
        self, guess: Parameters, prior: Parameters, anchor: Parameters, data: Data
    ) -> Candidates:
        """The models that this regression can reach from the guess, under the same prior."""
        entries, physical = self._doubts(prior, data)
        doubts = np.append(entries, physical)
        ends = [np.append(self._entries(each), self._coordinates(each)) for each in (guess, prior)]
        start = (ends[0] - ends[1]) / doubts

        def at(coordinates: Array) -> Parameters:
            first, second = np.split((coordinates - start) * doubts, [entries.size])
            return self._moved(guess, anchor, first.reshape(entries.shape), second)

        return Candidates(at, start)

    def _reach(self, doubts: tuple[Array, Array]) -> Array:
        """The longest step of each physical parameter."""
        return np.where(self._signed, np.log(STRIDE), STRIDE * doubts[1])

    def _doubts(self, prior: Parameters, data: Data) -> tuple[Array, Array]:
        """The prior's standard deviations: of the entries, and of the physical parameters."""
        size, moments = self._problem.layout.size, data.moments / data.weight
        typical = np.sqrt(np.diag(moments).clip(0)) + 1e-100
        entries = np.hypot(self._entries(prior), typical[size:, None] / typical[self._columns])
        slopes, values = self._slopes(prior), flatten(prior, self._physical)
        effects = np.einsum("prc,cd,prd->pr", slopes, moments[:size, :size], slopes).clip(0) ** 0.5
        reach = 1 / ((effects / typical[size:]).max(axis=1) + 1e-100)
        physical = DOUBT * np.hypot(np.where(self._signed, 1, values), reach)
        return DOUBT * entries, np.where(self._signed, np.log1p(physical), physical)

    def _loss(
        self, found: Parameters, prior: Parameters, data: Data, doubts: tuple[Array, Array]
    ) -> float:
        errors = np.hstack([-transition(self._problem, found), np.eye(len(data.variances))])
        misfit = ((errors @ data.moments) * errors).sum(axis=1) / data.variances
        entries = (self._entries(found) - self._entries(prior)) / doubts[0]
        physical = (self._coordinates(found) - self._coordinates(prior)) / doubts[1]
        return float(misfit.sum() + (entries**2).sum() + (physical**2).sum())

    def _step(
        self,
        guess: Parameters,
        prior: Parameters,
        data: Data,
        doubts: tuple[Array, Array],
        free: Mask,
    ) -> tuple[Array, Array]:
        """For the entries, and for the physical parameters, of which only the `free` ones move."""
        size, columns = self._problem.layout.size, self._columns
        zz, slopes = data.moments[:size, :size], self._slopes(guess)
        unexplained = data.moments[size:, :size] - transition(self._problem, guess) @ zz
        hessian = np.diag(1 / doubts[1] ** 2)
        slope = hessian @ (self._coordinates(prior) - self._coordinates(guess))
        from_prior, eliminated = self._entries(prior) - self._entries(guess), []
        for row, (variance, doubt) in enumerate(zip(data.variances, doubts[0], strict=True)):
            J = slopes[:, row]
            own = zz[np.ix_(columns, columns)] / variance * np.outer(doubt, doubt)
            cross = doubt[:, None] * (zz[columns] @ J.T) / variance
            pull = doubt * unexplained[row, columns] / variance + from_prior[row] / doubt
            solved = np.linalg.solve(own + np.eye(len(doubt)), np.column_stack([pull, cross]))
            hessian += J @ zz @ J.T / variance - cross.T @ solved[:, 1:]
            slope += J @ unexplained[row] / variance - cross.T @ solved[:, 0]
            eliminated.append(doubt[:, None] * solved)
        units = free / np.sqrt(np.diag(hessian))
        scaled = hessian * units * units[:, None] + np.diag(~free)
        moves = units * np.linalg.solve(scaled, slope * units)
        return np.array(eliminated) @ np.concatenate([[1], -moves]), moves

    def _moved(
        self, guess: Parameters, anchor: Parameters, entries: Array, physical: Array
    ) -> Parameters:
        layout = self._problem.layout
        change = np.zeros((layout.states, layout.size))
        change[:, self._columns] = entries
        factors = np.expm1(physical * self._signed)
        physical = np.where(self._signed, flatten(guess, self._physical) * factors, physical)
        blocks = [change[:, place].ravel() for place in self._blocks.values()]
        moved = self._space.moved(guess, self.names, np.concatenate([*blocks, physical]))
        return tethered(self._problem, moved, anchor)

    def _coordinates(self, parameters: Parameters) -> Array:
        values = flatten(parameters, self._physical)
        return np.asarray(np.log(np.abs(values) + 1e-300, out=values, where=self._signed))

    def _slopes(self, parameters: Parameters) -> Array:
        """Of F, along each physical parameter's coordinate."""
        problem, names = self._problem, [name.removeprefix(PHYSICAL) for name in self._physical]
        slopes = problem.model.derivatives(physical_values(problem, parameters), names)
        factors = np.where(self._signed, flatten(parameters, self._physical), 1)
        return np.asarray(slopes * factors[:, None, None])

    def _entries(self, parameters: Parameters) -> Array:
        none = np.zeros((self._problem.layout.states, 0))
        return np.column_stack([none, *(parameters[name] for name in self._blocks)])
