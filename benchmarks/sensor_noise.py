"""Learning through noisy sensors, against controllers that are given the true model.

python benchmarks/sensor_noise.py [academic] [filtered] [informed] [tanks] [rooms]
"""

import sys
from itertools import product
from os import environ
from typing import Any

import numpy as np
from common import for_evaluation, in_parallel, mean_cost, row, table, trained
from experiments import rooms_off_by
from imperfect import informed_academic, noisy_academic, tanks_off_by

import meshmpc
from meshmpc.mpc.parameters import initial_parameters

SEEDS, STEPS, EPISODES = range(int(environ.get("SEEDS", 10))), 2000, 10
POLE = 1.1
MARGINS, TERMINAL_WEIGHTS, TUNING_SEED = (0.05, 0.06, 0.07, 0.09), (0, 3), 100
WRONG = {"tanks": tanks_off_by, "rooms": rooms_off_by}


def academic(seed: int, filtered: bool) -> tuple[Any, ...]:
    data = noisy_academic(filtered=filtered)
    policy, diverged = trained(data, steps=STEPS, seed=seed)
    poles = np.array([policy.blocks(name)["A"][1, 1] for name in meshmpc.load(data).names])
    cost = mean_cost(for_evaluation(data), policy, EPISODES, seed=seed)
    return cost, float(np.abs(poles - POLE).max()), *poles.tolist(), diverged


def tuned(margin: float, terminal: float) -> meshmpc.Policy:
    scenario = meshmpc.load(informed_academic())
    tuning = {"lower_shift": np.array([margin, 0]), "terminal": terminal * np.eye(2)}
    return meshmpc.Policy.of(
        scenario, [initial_parameters(p) | tuning for p in scenario.problems], 0
    )


def tuning_cost(margin: float, terminal: float) -> float:
    data = for_evaluation(informed_academic())
    return mean_cost(data, tuned(margin, terminal), EPISODES, seed=TUNING_SEED)


def informed(seed: int, margin: float, terminal: float) -> tuple[Any, ...]:
    """The true model and a filter, tuned on a grid; and then trained, but for the model."""
    data, start = informed_academic(), tuned(margin, terminal)
    data["learning"] = {"learn": ["offset", "lower_shift", "upper_shift", "f", "terminal"]}
    policy, _ = trained(data, steps=STEPS, seed=seed, policy=start)
    return tuple(mean_cost(for_evaluation(data), p, EPISODES, seed=seed) for p in (policy, start))


def wrong_model(name: str, factor: float, seed: int) -> tuple[Any, ...]:
    """Each fresh episode has the plant's changes, such as the tanks' leak."""
    data = WRONG[name](factor)
    policy, diverged = trained(data, steps=STEPS, seed=seed)
    before, after, true = (
        mean_cost(for_evaluation(scenario), own, 3, seed=seed, changes=True)
        for scenario, own in ((data, None), (data, policy), (name, None))
    )
    return (before - after) / (before - true), after, before, true, factor, diverged


def main(name: str) -> None:
    if name in WRONG:
        cases = [(name, (1.3, 0.7)[seed % 2], seed) for seed in range(4)]
        columns = "gap closed, after, before, true model, factor, diverged"
        table(name, columns, wrong_model, cases, range(4))
    elif name == "informed":
        grid = [*product(MARGINS, TERMINAL_WEIGHTS)]
        best = grid[int(np.argmin([*in_parallel(tuning_cost, grid)]))]
        row("the best margin and terminal weight", *best)
        table(name, "trained, tuned", informed, [(seed, *best) for seed in SEEDS], SEEDS)
    else:
        columns = "mean cost, largest error of a pole, first pole, second, third, diverged"
        table(name, columns, academic, [(seed, name == "filtered") for seed in SEEDS], SEEDS)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("academic", "filtered", "informed", *WRONG):
        main(name)
