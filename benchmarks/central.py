"""What our step times are held against: a centralised MPC."""

import time
from typing import Any

import numpy as np
import osqp
from scipy import sparse

import meshmpc
from meshmpc.central.program import CentralQp
from meshmpc.mpc.local import Question
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.solvers import Backend
from meshmpc.mpc.stages import Stages
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator


def centralised_osqp(scenario: meshmpc.Scenario, steps: int = 30) -> float:
    """The median time of one persistent, warm-started OSQP at 1e-5 on the whole network's QP."""
    world, times, model = scenario.world, [], osqp.OSQP()
    program = CentralQp([Stages(p, initial_parameters(p)) for p in scenario.problems], "clarabel")
    plant, original = Simulator(world, DrawnNoise(world, 0, EVALUATION)), Backend.solve

    def by_osqp(self: Backend, linear: Any) -> None:
        if not times:
            data = sparse.triu(self.hessian, format="csc"), self.linear(linear), self.matrix
            model.setup(*data, self.lower, self.upper, eps_abs=1e-5, eps_rel=1e-5, verbose=False)
        began = time.perf_counter()
        model.update(q=self.linear(linear), l=self.lower, u=self.upper)
        found = model.solve(raise_error=False)
        times.append(time.perf_counter() - began)
        self.primal, self.duals = found.x, found.y

    Backend.solve = by_osqp
    try:
        for _ in range(steps):
            states, window = plant.states, plant.measure()[1]
            by_name, questions = dict(zip(scenario.names, world.states, strict=True)), []
            for problem, d in zip(scenario.problems, world.disturbances, strict=True):
                layout = problem.layout
                known = np.zeros((problem.horizon + 1, layout.size))
                known[:, layout.d], known[:, -1] = window[:, d], 1
                for name, columns in {problem.name: layout.x, **layout.neighbours}.items():
                    known[0, columns] = states[by_name[name]]
                questions.append(Question(known))
            plans = program.solve(questions)
            plant.apply(np.concatenate([p.trajectory[0, p.stages.problem.layout.u] for p in plans]))
    finally:
        Backend.solve = original
    return float(np.median(times))
