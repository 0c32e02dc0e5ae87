"""Errors at the default tolerance against the centralised solve, over a stretch of training.

python benchmarks/accuracy.py [STEPS]
"""

import sys
import tempfile
from typing import Any

import numpy as np
from common import in_parallel, row

import meshmpc
from meshmpc.central.planner import Centre
from meshmpc.mpc.parameters import flatten
from meshmpc.mpc.sensitivity import gradient
from meshmpc.protocols.learning.action_values import as_action_values
from meshmpc.protocols.planner import Planner


def errors(name: str, steps: int, seed: int) -> tuple[float, ...]:
    """The largest error of any action, and of any gradient of Q as a share of its largest entry.

    The agents solve as they do in training, warm starts and all. Beside them the same problem goes
    to one centralised solver.
    """
    centre, solve, found = Centre(), Planner._answer, {}

    async def checked(self: Planner, condition: Any, *rest: Any) -> Any:
        answer = await solve(self, condition, *rest)
        self.solves = getattr(self, "solves", 0) + 1
        exact = await centre.ask(self.place, self.qp.stages, condition)
        plans = [*await as_action_values(self, self.plans([answer, exact]))]
        actions = [plan.trajectory[0, self.problem.layout.u] for plan in plans]
        slopes = [flatten(gradient(plan), self.problem.learned) for plan in plans]
        sizes = np.subtract(*actions), np.subtract(*slopes), slopes[1]
        found.setdefault(self.solves, []).append([np.abs(size).max() for size in sizes])
        return answer

    Planner._answer = checked
    try:
        with tempfile.TemporaryDirectory() as folder:
            meshmpc.train(name, folder, steps=steps, seed=seed, runtime="local")
    finally:
        Planner._answer = solve
    action, slope, size = np.max(list(found.values()), axis=1).T
    relative = slope / np.maximum(size, 1e-300)
    return (
        len(action),
        *np.percentile(action, [50, 99, 100]),
        *np.percentile(relative, [50, 99, 100]),
    )


if __name__ == "__main__":
    row("", "seed", "solves", "action: median", "99%", "most", "gradient: median", "99%", "most")
    length = int(sys.argv[1]) if sys.argv[1:] else 2000
    cases = [(example, length, seed) for example in ("academic", "power") for seed in range(3)]
    for (example, _, seed), found in zip(cases, in_parallel(errors, cases), strict=True):
        row(example, seed, *found)
