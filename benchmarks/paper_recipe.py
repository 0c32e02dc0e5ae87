"""The published recipe, seed by seed.

python benchmarks/paper_recipe.py academic   # seeds 0 to 9, 5,000 steps, in one process each
python benchmarks/paper_recipe.py power      # seeds 0 to 2, 100 episodes, trained on Ray
"""

import sys

import numpy as np
from common import for_evaluation, in_parallel, mean_cost, reference, row, trained

import meshmpc

ON_RAY = meshmpc.Runtime(actors=1)  # the numbers are the same with any count, and this is quickest


def academic(seed: int) -> tuple[float, bool]:
    policy, diverged = trained("academic", recipe="paper", steps=5000, seed=seed)
    return mean_cost(for_evaluation("academic"), policy, seed=seed), diverged


def on_published_noise(**controller: object) -> tuple[float, float]:
    noise = reference("power/noise.csv")
    found = meshmpc.evaluate(for_evaluation("power"), noise=noise, runtime="local", **controller)
    return float(np.median(found.costs)), float(np.median(found.violations))


def power() -> None:
    row("controller", "median cost", "median violations")
    for seed in range(3):
        policy, _ = trained("power", recipe="paper", episodes=100, seed=seed, runtime=ON_RAY)
        row(f"learned, seed {seed}", *on_published_noise(policy=policy))


if __name__ == "__main__":
    if sys.argv[1:] == ["power"]:
        power()
    else:
        row("seed", "mean cost of 20 fresh episodes", "diverged")
        for seed, result in enumerate(in_parallel(academic, [(seed,) for seed in range(10)])):
            row(seed, *result)
