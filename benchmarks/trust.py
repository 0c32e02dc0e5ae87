"""Whether what is called converged is right, by references that share no code with ours.

python benchmarks/trust.py networks [FIRST_SEED] [COUNT]   # random networks, against a textbook MPC
python benchmarks/trust.py district                        # real loads, against a linear programme
"""

import logging
import sys
from os import environ
from pathlib import Path

import numpy as np
from common import in_parallel, row
from district import HORIZON, by_linear_programme, net_powers, paid, scenario
from judged import COSTLY, Step, run

import meshmpc


def quietly(seed: int) -> list[Step]:
    logging.getLogger("meshmpc").setLevel(logging.ERROR)
    return run(seed)


def networks(first: int = 10_000, count: int = 500) -> None:
    seeds, steps = range(first, first + count), []
    for seed, found in zip(seeds, in_parallel(quietly, zip(seeds)), strict=True):
        steps += found
        for number, step in enumerate(found):
            if step.is_wrong or not step.converged:
                row(f"seed {seed}, step {number}", step)
    passed = [step for step in steps if step.converged]
    costly = [step for step in passed if step.loss > COSTLY / 10]
    row("steps", len(steps))
    row("called converged, but wrong", sum(step.is_wrong for step in steps))
    row("unconverged", len(steps) - len(passed))
    row("rounds: median, 90%, 99%", *np.percentile([s.rounds for s in steps], [50, 90, 99]))
    row("loss of the converged: 99%, most", *np.percentile([s.loss for s in passed], [99, 100]))
    row("losses over 0.01%", len(costly))
    row("of those, covered by the estimate", sum(step.estimate >= step.loss for step in costly))


def houses(steps: int = 96) -> None:
    if "MESHMPC_DATA" not in environ:
        sys.exit("set MESHMPC_DATA to the folder that holds citylearn/five-houses.csv")
    file = Path(environ["MESHMPC_DATA"], "citylearn/five-houses.csv")
    table = np.loadtxt(file, delimiter=",", skiprows=1)[: steps + HORIZON + 1]
    loads, prices = table[:, :5], table[:, 5]
    row("", "paid", "peak in kW", "median rounds", "most", "unconverged")
    row("HiGHS", *paid(loads, prices, by_linear_programme(loads, prices, steps)))
    data = scenario(loads, prices) | {"simulation": {"episode_steps": steps}}
    for runtime in ("local", "ray"):
        found = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime=runtime)
        bill, rounds = paid(loads, prices, net_powers(found)), found.rounds[0]
        row(
            runtime,
            f"{bill[0]:.2f}",
            bill[1],
            np.median(rounds),
            rounds.max(),
            found.unconverged_steps,
        )


if __name__ == "__main__":
    {"networks": networks, "district": houses}[sys.argv[1]](*map(int, sys.argv[2:]))
