"""The recipes beside each other, and on plants that charge other weights than their agents have.

python benchmarks/recipes.py [one-agent] [academic] [weights] [reward]

The first two need the package cma, for CMA-ES as a black box. SEEDS in the environment gives
their number.
"""

import sys
import tempfile
from functools import partial
from itertools import islice, product
from os import environ
from typing import Any

import numpy as np
from common import for_evaluation, in_parallel, mean_cost, row, table, trained
from mischarged import Chain, mischarged

import meshmpc
from meshmpc.mpc.parameters import flatten, initial_parameters
from meshmpc.protocols.learning.second_order import typical_sizes

SEEDS, EPISODES = range(int(environ.get("SEEDS", 5))), 10
MARKS = 1000, 2000, 5000  # plant steps
METHODS = "robust", "gradient", "paper", "CMA-ES"
SIGNALS, SPREAD = 0.1, 0.3  # CMA-ES starts with this share of what matters at signals of this size
LEARN = {"learn": ["Q", "R", "terminal", "f", "offset"]}
WEIGHTS = {"too high": (10, 0.1), "too low": (0.1, 10)}  # R as believed, and as charged

# The linear example of Gros and Zanon (IEEE Trans. Automatic Control 65, 2020), as mpcrl runs it.
ONE_AGENT = {
    "horizon": 10,
    "discount": 0.9,
    "agents": {
        "a": {
            "model": {"A": [[1, 0.25], [0, 1]], "B": [[0.0312], [0.25]]},
            "cost": {"Q": 0.5, "R": 0.25, "violation": 50, "terminal": "riccati"},
            "limits": {
                "state": {"lower": [0, -1], "upper": [1, 1]},
                "input": {"lower": -1, "upper": 1},
            },
            "plant": {
                "A": [[0.9, 0.35], [0, 1.1]],
                "B": [[0.0813], [0.2]],
                "noise": {"lower": [-0.1, 0], "upper": [0, 0]},
                "initial": [0, 0.15],
            },
        }
    },
}


def judged(scenario: Any, policy: Any, seed: int, **options: Any) -> float:
    """In deployment mode, on fresh noise."""
    data = meshmpc.load(scenario).to_dict() | {"deployment": {"period": 600}}
    return mean_cost(data, policy, EPISODES, seed=seed, mode="deployment", **options)


def by_recipe(scenario: Any, recipe: str, seed: int) -> list[float]:
    costs: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        for mark in MARKS:
            options = {"steps": mark, "seed": seed, "recipe": recipe, "resume": bool(costs)}
            try:
                meshmpc.train(scenario, folder, runtime="local", **options)
            except meshmpc.DivergedError:
                break
            costs.append(judged(scenario, folder, seed))
    return costs + [np.inf] * (len(MARKS) - len(costs))


def by_black_box(scenario: Any, seed: int) -> list[float]:
    """Each candidate runs one episode, and the search's mean is the policy."""
    import cma

    network, start = meshmpc.load(for_evaluation(scenario)), meshmpc.Policy.initial(scenario)
    sizes = np.concatenate(
        [
            flatten(
                typical_sizes(p, initial_parameters(p), np.full((1, p.layout.size), SIGNALS)),
                p.learned,
            )
            for p in network.problems
        ]
    )

    def policy(at: Any) -> meshmpc.Policy:
        return start.with_vector(start.to_vector() + sizes * at)

    options = {"seed": seed + 1, "verbose": -9, "popsize": 10}
    search, spent, costs = cma.CMAEvolutionStrategy(0 * sizes, SPREAD, options), 0, []
    while spent < MARKS[-1]:
        tried, noise = search.ask(), 10_000 * (seed + 1) + spent  # one generation, one noise
        search.tell(tried, [mean_cost(network, policy(at), 1, seed=noise) for at in tried])
        spent += len(tried) * network.file.simulation.episode_steps
        costs += [judged(scenario, policy(search.mean), seed)] if spent in MARKS else []
    return costs


def by(method: str, scenario: Any, seed: int) -> list[float]:
    return by_black_box(scenario, seed) if method == "CMA-ES" else by_recipe(scenario, method, seed)


def gap_closed(case: str, by_reward: bool, seed: int) -> tuple[float, ...]:
    believed, charged = WEIGHTS[case]
    scenario, options = mischarged(believed, charged, learning=LEARN), {}
    if by_reward:  # the scenario then knows nothing of the plant's weight
        scenario = mischarged(believed, learning=LEARN)
        make = partial(Chain, charged)
        options["plant"] = meshmpc.environment_plant(scenario, make, seed=100 * seed, reward=True)
    policy, _ = trained(scenario, steps=2000, seed=seed, **options)
    if by_reward:
        options["plant"] = meshmpc.environment_plant(
            scenario, make, seed=5000 + 100 * seed, reward=True
        )
    before, after, right = (
        judged(*each, seed, **options)
        for each in ((scenario, None), (scenario, policy), (mischarged(charged), None))
    )
    return (before - after) / (before - right), after, before, right


def main(name: str) -> None:
    if name in ("weights", "reward"):
        for case in WEIGHTS:
            cases = [(case, name == "reward", seed) for seed in SEEDS]
            table(f"{name}: {case}", "gap closed, after, before, right", gap_closed, cases, SEEDS)
        return
    scenario = ONE_AGENT if name == "one-agent" else name
    row(name, *MARKS, "each seed, at the end")
    results = in_parallel(by, product(METHODS, [scenario], SEEDS))
    for method in METHODS:
        costs = np.array([*islice(results, len(SEEDS))])
        row(method, *np.median(costs, axis=0).tolist(), costs[:, -1].round(2).tolist())


if __name__ == "__main__":
    for name in sys.argv[1:] or ("one-agent", "academic", "weights", "reward"):
        main(name)
