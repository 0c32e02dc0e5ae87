"""Training on plants that do what their models leave out: what is handed over, and what it cost.

python benchmarks/unkind_plants.py [FIRST_SEED] [COUNT]

Each is judged by the plant's own account of its true states. A trial's cost is given beside what
the untrained controller pays over the same steps, with the same noise and the same fault.
"""

import logging
import sys
import tempfile
from typing import Any

import numpy as np
from common import in_parallel, row
from unkind import EPISODE, Unkind, true_cost

import meshmpc

TRIALS, EPISODES = 10, 10
FIRST_SEED, COUNT = 2400, 48  # no setting was chosen on these


def untrained_trials(seed: int) -> Any:
    plant = Unkind(seed)
    episodic = plant.scenario["simulation"]["episodic"]
    episodes, steps = (TRIALS, EPISODE) if episodic else (1, TRIALS * EPISODE)
    scenario = plant.scenario | {"simulation": {"episode_steps": steps}}
    meshmpc.evaluate(scenario, episodes=episodes, plant=plant.as_plant(seed), runtime="local")
    return np.reshape(plant.costs, (-1, EPISODE)).sum(axis=1)


def trained(seed: int) -> tuple[Any, ...]:
    logging.disable(logging.WARNING)
    plant = Unkind(seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            options = {"steps": TRIALS * EPISODE, "seed": seed, "plant": plant.as_plant(seed)}
            run = meshmpc.train(plant.scenario, folder, runtime="local", **options)
            steps, ending = run.steps, "better" if run.better else "not better"
            ending += ", stopped" * bool(run.stopped)
        except meshmpc.DivergedError:
            steps, ending = len(plant.costs), "diverged"
        trials = np.reshape(plant.costs[:steps], (-1, EPISODE)).sum(axis=1)
        before, after = (true_cost(plant, policy, EPISODES) for policy in (None, folder))
    untrained = untrained_trials(seed)[: len(trials)]
    ratios = after / before, (trials / untrained).max(), trials.sum() / untrained.sum()
    return *ratios, ending, plant.kind.__name__, plant.trouble


if __name__ == "__main__":
    given = [int(each) for each in sys.argv[1:]]
    first, count = given + [FIRST_SEED, COUNT][len(given) :]
    seeds, results = range(first, first + count), []
    row("seed", "handed over", "worst trial", "all trials", "verdict", "kind", "trouble")
    for seed, result in zip(seeds, in_parallel(trained, [(seed,) for seed in seeds]), strict=True):
        row(seed, *result)
        results.append(result[:3])
    row("median", *np.median(results, axis=0).tolist())
    row("largest", *np.max(results, axis=0).tolist())
