"""A deployment step's processor time beside that of Clarabel on the whole network's sparse QP.

python benchmarks/central.py [AGENTS ...]   # chains of the academic agent, in one process
"""

import sys
import time
from typing import Any
from unittest.mock import patch

import clarabel
import numpy as np
from common import machine, row
from networks import like_agents
from scipy import sparse
from threadpoolctl import threadpool_limits

import meshmpc
from meshmpc.central.program import CentralQp
from meshmpc.mpc.local import InitialCondition
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.solvers import Backend
from meshmpc.mpc.stages import Stages
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator


def centralised(scenario: meshmpc.Scenario, steps: int = 30) -> float:
    """The median seconds to update and solve, by one Clarabel with its default tolerances."""
    world, times, kept = scenario.world, [], []
    program = CentralQp([Stages(p, initial_parameters(p)) for p in scenario.problems])
    plant = Simulator(world, DrawnNoise(world, 0, EVALUATION))

    def by_clarabel(self: Backend, linear: Any) -> None:
        equal = self.lower == self.upper
        above, below = np.isfinite(self.upper) & ~equal, np.isfinite(self.lower) & ~equal
        sides = np.concatenate([self.upper[equal], self.upper[above], -self.lower[below]])
        if not kept:
            rows, settings = self.matrix.tocsr(), clarabel.DefaultSettings()
            rows = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csc")
            settings.verbose, settings.max_threads, count = False, 1, int(equal.sum())
            cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(sides) - count)]
            data = sparse.triu(self.hessian, format="csc"), self.linear(linear), rows, sides
            kept.append(clarabel.DefaultSolver(*data, cones, settings))
        began = time.process_time()
        kept[0].update(q=self.linear(linear), b=sides)
        found = kept[0].solve()
        times.append(time.process_time() - began)
        assert found.status == clarabel.SolverStatus.Solved
        self.primal = np.array(found.x)

    with patch.object(Backend, "solve", by_clarabel):
        for _ in range(steps):
            states, window = plant.states, plant.measure()[1]
            by_name, conditions = dict(zip(scenario.names, world.states, strict=True)), []
            for problem, d in zip(scenario.problems, world.disturbances, strict=True):
                layout = problem.layout
                known = np.zeros((problem.horizon + 1, layout.size))
                known[:, layout.d], known[:, -1] = window[:, d], 1
                for name, columns in {problem.name: layout.x, **layout.neighbours}.items():
                    known[0, columns] = states[by_name[name]]
                conditions.append(InitialCondition(known))
            plans = program.solve(conditions)
            plant.apply(np.concatenate([p.trajectory[0, p.stages.problem.layout.u] for p in plans]))
    return float(np.median(times))


def distributed(scenario: meshmpc.Scenario, steps: int) -> tuple[float, float, int]:
    """The median seconds and rounds of the steps after the first, and how many did not converge."""
    world, found = scenario.world, []
    plant = Simulator(world, DrawnNoise(world, 0, EVALUATION))
    with meshmpc.Controller(scenario, period=1000) as controller:
        for _ in range(steps):
            states = {n: plant.states[x] for n, x in zip(scenario.names, world.states, strict=True)}
            began = time.process_time()
            inputs = controller.act(states)
            found.append((time.process_time() - began, controller.rounds, not controller.converged))
            plant.apply(np.concatenate([*inputs.values()]))
    seconds, rounds, missed = np.transpose(found[1:])
    return float(np.median(seconds)), float(np.median(rounds)), int(missed.sum())


if __name__ == "__main__":
    print(machine())
    row("agents", "meshmpc, ms", "rounds", "unconverged", "Clarabel, ms", "ratio")
    for size in map(int, sys.argv[1:] or (3, 10, 100, 1000)):
        chain, steps = meshmpc.load(like_agents(shape="chain", size=size)), max(6, 100 // size)
        with threadpool_limits(1):
            (ours, *rest), theirs = distributed(chain, steps), centralised(chain, steps)
        row(size, 1000 * ours, *rest, 1000 * theirs, ours / theirs)
