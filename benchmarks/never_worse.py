"""Training where the model is right already: what is handed over, against the start.

python benchmarks/never_worse.py [plants] [random] [SCENARIO ...]
"""

import sys
import tempfile
from typing import Any

from common import for_evaluation, mean_cost, table
from networks import random_network
from plants import canal, cars, generators

import meshmpc
from meshmpc.protocols.learning.trial import trial_length

TRIALS, EPISODES = 6, 10
RANDOM_SEEDS = range(4000, 4020)  # no setting was chosen on these
PLANTS = {
    **{name: name for name in ("tanks", "column", "rooms", "chargers")},
    "canal": canal(),
    "cars": cars(0, hard=True) | {"simulation": {"episode_steps": 25, "episodic": True}},
    "cars that stay": cars(0, hard=True),
    "generators": generators(0.1) | {"simulation": {"episode_steps": 50, "episodic": True}},
}


def against_the_start(scenario: Any) -> tuple[Any, ...]:
    """Both meet the same fresh noise."""
    data = for_evaluation(scenario)
    steps = TRIALS * trial_length(meshmpc.load(data).file.simulation.episode_steps)
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = meshmpc.train(scenario, folder, steps=steps, runtime="local")
            refused: Any = (
                run.rejected.cost / run.before.cost if run.rejected and run.before else "none"
            )
        except meshmpc.DivergedError:
            refused = "diverged"
        before = mean_cost(data, None, EPISODES)
        after = mean_cost(data, folder, EPISODES)
    return after / before, before, after, refused


def main(name: str) -> None:
    cases = {name: PLANTS.get(name, name)}
    if name == "plants":
        cases = PLANTS
    elif name == "random":
        cases = {seed: random_network(seed, general=seed % 4 == 3) for seed in RANDOM_SEEDS}
    columns = "after / before, before, after, what was refused / before"
    table(name, columns, against_the_start, [(case,) for case in cases.values()], cases)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("plants", "random"):
        main(name)
