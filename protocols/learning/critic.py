"""The deterministic policy gradient (Silver et al., ICML 2014), with a compatible critic.

An input is the policy's plus a perturbation e of spread σ. The advantage of a step, its cost beyond
what its state foretold, is then about ``∇Q · e``. With J the policy's Jacobian it is fitted as::

    advantage ≈ w · ψ,    ψ = J' e / σ²

and w is the natural gradient: a step along -w moves the inputs along ``-σ² ∇Q``. Each agent has
the part of ψ and of w that belongs to its own parameters. No model of the plant enters.
"""

from typing import Any, NamedTuple

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters
from meshmpc.protocols.learning.charge import terms
from meshmpc.protocols.learning.dither import AFFORDABLE
from meshmpc.protocols.learning.experience import BLOCK, Transitions
from meshmpc.protocols.learning.recipe import LearningAgent
from meshmpc.protocols.learning.ridge import FOLDS, ridge, validated
from meshmpc.protocols.learning.trial import Trial, limit_sizes

KEPT, FADING = 30, 0.96  # trials, and the weight of each beside the one after it
TRACE = 0.5  # λ, of the returns that the values and the advantages are fitted to
PRIOR = 0.3  # a step is expected to be about this share of a parameter's size
FURTHEST = 2.0  # times σ, that a step may move the inputs


class Experience(NamedTuple):
    """One trial. The first three have a row for each step."""

    costs: Array  # of the network. NaN at a step that is not learned from
    stages: Array
    scores: Array  # ψ. It has no columns if the trial did not explore
    parameters: Array  # the vector that it ran with


class Critic:
    def __init__(self, agent: LearningAgent) -> None:
        self._agent, self._trials = agent, list[Experience]()
        self._scores: list[Array] = []  # of the trial under way

    async def note(self, steps: Transitions, spread: Array | None) -> None:
        """`spread` is σ, for each input, if the steps were perturbed."""
        if spread is not None:
            offsets = np.nan_to_num(steps.inputs - steps.planned_inputs)
            directions = offsets / np.where(spread > 0, spread, np.inf) ** 2
            self._scores.extend(await self._agent.policy_gradients(steps, directions))

    def close(self, trial: Trial, parameters: Parameters) -> None:
        """With the steps of a trial that ran under one set of parameters."""
        costs, count = np.where(trial.doubtful > 0, np.nan, trial.costs), len(trial.costs)
        scores = np.array(self._scores[:count]) if self._scores else np.zeros((count, 0))
        found = Experience(costs, trial.stages, scores, self._agent.vector(parameters))
        self._trials, self._scores = [*self._trials, found][-KEPT:], []

    async def step(self, parameters: Parameters) -> Array:
        """Newton's, for a cost as curved as exploring has shown it, and not too long."""
        agent, now, trials = self._agent, self._agent.vector(parameters), self._trials
        sizes = agent.sizes(parameters, trials[-1].stages)
        scales = [np.nanmean(np.abs(each.costs)) + 1e-300 for each in trials]
        weights = (
            FADING ** np.arange(len(trials))[::-1] * scales[-1] / np.maximum(scales, scales[-1])
        )
        inputs = (await agent.total(np.array([agent.inputs])))[0]
        rate = inputs / (2 * AFFORDABLE * scales[-1])
        rows, targets = [], []
        for each, found, weight in zip(
            trials, await self._advantages(weights), weights, strict=True
        ):
            if each.scores.size:
                # The slope has changed since, as it would on a parabola.
                since = await agent.total(each.scores @ (now - each.parameters))
                target = found + since / rate
                known = np.isfinite(target)
                rows.append(weight * each.scores[known] * sizes)
                targets.append(weight * target[known])
        if sum(map(len, targets)) < FOLDS * BLOCK:
            return 0 * now
        columns, target = np.vstack(rows), np.concatenate(targets)
        damping = np.mean(targets[-1] ** 2) * (rate / PRIOR) ** 2
        step = -rate * (await ridge(agent, columns, target, np.array([damping])))[:, 0]
        moved = np.sqrt(np.mean((await agent.total(rows[-1] @ step)) ** 2) / inputs)
        return np.asarray(np.nan_to_num(step * sizes * FURTHEST / max(moved, FURTHEST)))

    def snapshot(self) -> dict[str, Any]:
        return {"trials": [*map(list, self._trials)], "scores": np.array(self._scores)}

    def restore(self, saved: dict[str, Any]) -> None:
        self._trials = [Experience(*each) for each in saved["trials"]]
        self._scores = list(saved["scores"])

    async def _advantages(self, weights: Array) -> list[Array]:
        """By trial and step. The value of a state is fitted to returns that rest on it in turn."""
        agent, trials = self._agent, self._trials
        spreads = limit_sizes(agent.problem, trials[-1].stages)
        features = [terms(agent.problem, each.stages, spreads, on_states=True) for each in trials]
        stacked = np.vstack([each - each.mean(axis=0) for each in features])
        lengths = [len(each.costs) for each in trials]
        values: Array = np.zeros(len(stacked))

        def advantages(trace: float) -> list[Array]:
            by_trial = np.split(values, np.cumsum(lengths)[:-1])
            return [
                self._traced(each.costs, own, trace)
                for each, own in zip(trials, by_trial, strict=True)
            ]

        for trace in (1.0, TRACE, TRACE):
            returns = values + np.concatenate(advantages(trace))
            known, by_step = np.isfinite(returns), np.repeat(weights, lengths)
            if known.sum() >= FOLDS * BLOCK:
                found = await validated(agent, stacked[known], returns[known], by_step[known])
                values = await agent.total(stacked @ found)
        return advantages(TRACE)

    def _traced(self, costs: Array, values: Array, trace: float) -> Array:
        """The generalised advantage estimate. It is NaN where the next step is not known."""
        agent, discount = self._agent, self._agent.discount
        errors = costs - np.nanmean(costs) + discount * np.append(values[1:], np.nan) - values
        errors[:-1][np.isnan(costs[1:])] = np.nan
        if agent.episodic:
            errors[agent.episode_steps - 1 :: agent.episode_steps] = np.nan
        for step in reversed(range(len(errors) - 1)):
            errors[step] += discount * trace * np.nan_to_num(errors[step + 1])
        return np.asarray(errors)
