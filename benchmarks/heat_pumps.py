"""Heat pumps under nested limits, beside HiGHS on the central problem.

python benchmarks/heat_pumps.py [SECONDS [HOUSES ...]]

HiGHS gets SECONDS for each size, by default 60. Times are processor time, with all agents in one
process. Both plan the first step from cold, and the agents then take a second step.
"""

import sys
import time

import numpy as np
from common import machine, row
from switched import street

import meshmpc


def compare(houses: int, seconds: float) -> None:
    site = street(0, houses)
    names, states, times = [f"h{i}" for i in range(houses)], site.starts, []
    with meshmpc.Controller(site.scenario()) as controller:
        for step in range(2):
            began = time.process_time()
            inputs = controller.act(dict(zip(names, states, strict=True)))
            times.append(time.process_time() - began)
            assert controller.converged and not controller.fallback
            if not step:
                plan = controller.plan
                ours = np.array([plan[name]["u0"] for name in names]).T.round(9)
            states = site.moved(step, states, np.concatenate([*inputs.values()]))
    assert not site.broken(ours)
    began = time.process_time()
    theirs, bound = site.central_plan(seconds=seconds)
    cost = "no plan" if theirs is None else site.cost(theirs, planned=True)
    row(houses, *times, site.cost(ours, planned=True), time.process_time() - began, cost, bound)


if __name__ == "__main__":
    limit, *sizes = sys.argv[1:] or ["60"]
    print(machine())
    ours = "first step in s", "second step in s", "plan's cost"
    row("houses", *ours, "HiGHS' time in s", "its plan's cost", "its lower bound")
    for size in sizes or (8, 50, 200):
        compare(int(size), float(limit))
