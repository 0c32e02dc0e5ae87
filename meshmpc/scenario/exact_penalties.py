"""Soft limits that are too cheap to hold against the prices in the cost.

A soft limit holds only if breaking it costs more than that saves. An input with the price p, which
moves a limited signal by g, saves p / g for each unit of excess. So does moving its use to a
cheaper step, with p the difference of the two prices.
"""

from collections.abc import Iterator

import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.scales import strongest_effects
from meshmpc.mpc.schedules import all_values
from meshmpc.scenario.loading import Scenario
from meshmpc.scenario.signals import label

INCIDENTAL = 0.1  # an input that moves a signal by less than this share of another's is left out


def cheap_limits(network: Scenario) -> Iterator[str]:
    problems = {problem.name: problem for problem in network.problems}
    for problem in network.problems:
        owners, soft = [*problem.layout.input_sources, problem.name], problem.soft
        series = [_prices(network, name) for name in owners]
        lowest, highest = (
            np.hstack([end(each, axis=0) for each in series]) for end in (np.min, np.max)
        )
        if not (lowest.any() or highest.any()):
            continue
        inputs = [f"{j}.{label(each)}" for j in owners for each in network.signals[j].inputs]
        ranges = np.nan_to_num(np.hstack([problems[j].inputs.ranges for j in owners]), posinf=1)
        for row, gains in enumerate(strongest_effects(problem, soft.rows)):
            if soft.strictness[row]:
                continue
            effects = np.abs(gains) * ranges
            acting = np.flatnonzero(effects > INCIDENTAL * effects.max())
            for side, limit, outward in (("lower", soft.lower, -1), ("upper", soft.upper, 1)):
                earned = np.where(outward * gains > 0, -lowest, highest)
                savings = np.maximum(earned, highest - lowest)[acting] / np.abs(gains[acting])
                if np.isfinite(limit[row]) and savings.max(initial=0) > soft.penalty[row]:
                    yield (
                        f"agents.{problem.name}: the {side} limit of "
                        f"{soft.names[row].removesuffix(' less its limit')} may not hold. Its "
                        f"`violation` price is {soft.penalty[row]:.3g}, but by the price of "
                        f"{inputs[acting[savings.argmax()]]} a plan can save up to "
                        f"{savings.max():.3g} for each unit beyond it; raise `violation` above that"
                    )


def _prices(network: Scenario, agent: str) -> Array:
    """Rows of what a unit of each input can cost: its own price, and its priced meters' too."""
    problem, values = network.problems[network.names.index(agent)], network.values[agent]
    ends = all_values(values["cost.price"])
    ends = np.array([ends.min(axis=0), ends.max(axis=0)])
    for name, row in zip(network.agents[agent].meters, problem.meters.rows, strict=False):
        if f"meters.{name}.buy" in values:
            prices = np.vstack([all_values(values[f"meters.{name}.{w}"]) for w in ("buy", "sell")])
            if network.agents[agent].meters[name].per == "hour":
                prices = prices * (network.file.step_seconds or 0) / 3600
            ends += np.sort(np.outer([prices.min(), prices.max()], row[problem.layout.u]), axis=0)
    return ends
