"""The robust recipe, seed by seed, with the same settings on every network.

python benchmarks/learning.py [academic] [separate] [power] [random] [drift] [parts] [long]
"""

import sys
import tempfile
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from common import for_evaluation, in_parallel, mean_cost, reference, row, table, trained
from networks import random_network

import meshmpc

SEEDS = range(10)
RANDOM_SEEDS = range(3000, 3020)  # no setting was chosen on these
PART_NETWORKS = {"academic": 2000, "power": 3000, "unstable": 1000}  # with their steps
PARTS = ("identification", "terminal", "margins", "q_learning", "rehearsal", "guards")


def variant(name: str, **simulation: Any) -> dict[str, Any]:
    data = meshmpc.load(name).to_dict()
    data["simulation"] |= simulation
    return data


def fresh(data: dict[str, Any], seed: int, steps: int, episodes: int = 20) -> tuple[Any, ...]:
    policy, diverged = trained(data, steps=steps, seed=seed)
    return mean_cost(for_evaluation(data), policy, episodes, seed=seed), diverged


def without(part: str | None, name: str, seed: int) -> str:
    """`unstable` is a random network that nominal MPC cannot hold, even with the true model."""
    data = random_network(118, 6, model_error=0.2) if name == "unstable" else variant(name)
    data["learning"] = data.get("learning", {}) | {"robust": {part: False} if part else {}}
    cost, diverged = fresh(data, seed, PART_NETWORKS[name], 10)
    return "diverged" if diverged else f"{cost:.3g}"


def power(seed: int) -> tuple[Any, ...]:
    policy, diverged = trained("power", episodes=30, seed=seed)
    data, noise = for_evaluation(variant("power")), reference("power/noise.csv")
    found = meshmpc.evaluate(data, policy, noise=noise, runtime="local")
    return float(np.median(found.costs)), float(np.median(found.violations)), diverged


def random(seed: int) -> tuple[Any, ...]:
    draw = np.random.default_rng(seed)
    agents, scale = int(draw.integers(3, 13)), 10 ** draw.uniform(-3, 3)
    data = random_network(seed, agents, model_error=0.2, scale=scale)
    policy, diverged = trained(data)
    before, after, nominal = (
        mean_cost(for_evaluation(data), episodes=5, **controller)
        for controller in (
            {},
            {"policy": policy},
            {"baseline": meshmpc.Baseline("nominal", "true")},
        )
    )
    # Where the true model does no better than the wrong one, there is no gap to close.
    closed = (before - after) / (before - nominal) if before > nominal else np.nan
    return after / before, closed, diverged, agents, scale, before, after, nominal


def drift(seed: int, factor: float) -> tuple[Any, ...]:
    """B changes at step 1,000, and both runs end at 2,000.

    The ratio is of the policies that they hand over, on fresh episodes of the changed plant; and
    of what the plant charged over the last 200 steps, candidates on trial included.
    """
    changing, changed = variant("academic"), variant("academic")
    B = (factor * np.array(changed["network"]["agent"]["plant"]["B"])).tolist()
    changing["network"]["agent"]["plant"]["changes"] = [{"step": 1000, "B": B}]
    changed["network"]["agent"]["plant"]["B"] = B
    costs = []
    for data in (changing, changed):
        with tempfile.TemporaryDirectory() as folder:
            meshmpc.train(data, folder, steps=2000, seed=seed, runtime="local")
            charged = pd.read_csv(f"{folder}/history.csv").cost[1800:].mean()
            costs.append([mean_cost(for_evaluation(changed), folder, seed=seed), charged])
    return *np.divide(*costs).tolist(), factor, costs[0][0], costs[1][0]


def main(name: str) -> None:
    unbroken = {"academic": (True, 2000), "separate": (False, 2000), "long": (True, 20_000)}
    if name in unbroken:
        common, steps = unbroken[name]
        cases = [(variant("academic", common_noise=common), seed, steps) for seed in SEEDS]
        table(f"{name}, {steps} steps", "mean cost, diverged", fresh, cases, SEEDS)
    elif name == "power":
        table(name, "median cost, median violations, diverged", power, [(s,) for s in SEEDS], SEEDS)
    elif name == "random":
        columns = "after / before, gap closed, diverged, agents, scale, before, after, nominal"
        table(name, columns, random, [(seed,) for seed in RANDOM_SEEDS], RANDOM_SEEDS)
    elif name == "drift":
        cases = [(seed, (1.3, 0.7)[seed % 2]) for seed in SEEDS]
        table(name, "policies, charged, B times, after the change, fresh run", drift, cases, SEEDS)
    else:
        row("without", *PART_NETWORKS, "(mean cost of 10 fresh episodes, seeds 0 to 2)")
        cases = [(p, n, s) for p in (None, *PARTS) for n in PART_NETWORKS for s in range(3)]
        results = in_parallel(without, cases)
        for part in ("nothing", *PARTS):
            row(part, *(", ".join(islice(results, 3)) for _ in PART_NETWORKS))


if __name__ == "__main__":
    for name in sys.argv[1:] or (
        "academic",
        "separate",
        "power",
        "random",
        "drift",
        "parts",
        "long",
    ):
        main(name)
