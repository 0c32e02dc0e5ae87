"""What a `Controller`'s values and gradients take, as multiples of an `act`, in processor time.

python benchmarks/gradients.py [SCENARIO ...]

Each call has a controller of its own, so none starts from another's plan of the same step.
"""

import sys
import time
from contextlib import ExitStack

import numpy as np
from common import machine, row

import meshmpc

STEPS, MOST = 20, 3  # and the most that a value with its gradient may take
CALLS = ("act", "V and its gradient", "Q and its gradient", "policy's gradient")


def measured(name: str, mode: str) -> list[float]:
    scenario, rng = meshmpc.load(name), np.random.default_rng(0)
    plant, seconds = meshmpc.as_environment(scenario), np.zeros((STEPS, len(CALLS)))
    options = {"mode": mode, "period": 1000} if mode == "deployment" else {"mode": mode}
    seen, known, applied = plant.reset(seed=0)[0], 0, None
    with ExitStack() as stack:
        controllers = [stack.enter_context(meshmpc.Controller(scenario, **options)) for _ in CALLS]
        acting, of_v, of_q, of_policy = controllers
        for times in seconds:
            state = {
                n: seen[at] for n, at in zip(scenario.names, scenario.world.readings, strict=True)
            }
            marks = [time.process_time()]
            action = acting.act(state, applied=applied)
            direction = {agent: rng.normal(size=len(own)) for agent, own in action.items()}
            marks.append(time.process_time())
            of_v.gradient(state, applied=applied)
            marks.append(time.process_time())
            of_q.gradient(state, action, applied=applied)
            marks.append(time.process_time())
            known += of_policy.policy_gradient(state, direction, applied=applied).converged
            times[:] = np.diff([*marks, time.process_time()])
            for controller in controllers[1:]:
                controller.act(state, applied=applied)
            applied = action
            seen = plant.step(np.concatenate([*action.values()]))[0]
    means = seconds[1:].mean(axis=0)  # the first step is cold
    return [1000 * means[0], *(means[1:] / means[0]), known / STEPS]


if __name__ == "__main__":
    print(machine())
    row("scenario", "mode", "ms for an act", *CALLS[1:], "share of those that converged")
    worst = 0.0
    for name in sys.argv[1:] or ("academic", "power", "tanks", "chargers", "district", "reactors"):
        for mode in ("deployment", "training"):
            row(name, mode, *(found := measured(name, mode)))
            worst = max(worst, *found[1:3])
    sys.exit(f"a value with its gradient took {worst:.1f} acts" if worst > MOST else 0)
