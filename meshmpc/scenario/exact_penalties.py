"""Soft limits that are too cheap to hold against the prices in the cost.

A soft limit holds only if breaking it costs more than that saves. An input with the price p, which
moves a limited signal by g, saves p / g for each unit of excess. So does moving its use to a
cheaper step, with p the difference of the two prices.
"""

from collections.abc import Iterator

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.problem import Problem
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label
from meshmpc.scenario.varying import all_values

INCIDENTAL = 0.1  # an input that moves a signal by less than this share of another's is left out


def cheap_limits(network: Scenario) -> Iterator[str]:
    problems = {problem.name: problem for problem in network.problems}
    for problem in network.problems:
        owners, soft = [*problem.layout.input_sources, problem.name], problem.soft
        series = [all_values(network.values[name]["cost.price"]) for name in owners]
        lowest, highest = (
            np.hstack([end(each, axis=0) for each in series]) for end in (np.min, np.max)
        )
        if not (lowest.any() or highest.any()):
            continue
        inputs = [f"{j}.{label(each)}" for j in owners for each in network.signals[j].inputs]
        ranges = np.nan_to_num(np.hstack([problems[j].inputs.ranges for j in owners]), posinf=1)
        for row, gains in enumerate(_strongest_effects(problem)):
            effects = np.abs(gains) * ranges
            acting = np.flatnonzero(effects > INCIDENTAL * effects.max())
            for side, limit, outward in (("lower", soft.lower, -1), ("upper", soft.upper, 1)):
                earned = np.where(outward * gains > 0, -lowest, highest)
                savings = np.maximum(earned, highest - lowest)[acting] / np.abs(gains[acting])
                if np.isfinite(limit[row]) and savings.max(initial=0) > soft.violation[row]:
                    yield (
                        f"agents.{problem.name}: the {side} limit of "
                        f"{soft.names[row].removesuffix(' less its limit')} may not hold. Its "
                        f"`violation` price is {soft.violation[row]:.3g}, but by the price of "
                        f"{inputs[acting[savings.argmax()]]} a plan can save up to "
                        f"{savings.max():.3g} for each unit beyond it; raise `violation` above that"
                    )


def _strongest_effects(problem: Problem) -> Array:
    """For each soft row and each input: the largest response on the horizon to a unit pulse."""
    layout = problem.layout
    F, rows = layout.folded(problem.model.discrete()), layout.folded(problem.soft.rows)
    strongest, moved = rows[:, layout.all_inputs], F[:, layout.all_inputs]
    for _ in range(problem.horizon):
        response, moved = rows[:, layout.x] @ moved, F[:, layout.x] @ moved
        strongest = np.where(np.abs(response) > np.abs(strongest), response, strongest)
    return strongest
