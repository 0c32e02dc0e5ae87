"""What our step times are held against: bare solver calls and rounds, and a centralised MPC."""

import time
from functools import partial
from typing import Any

import numpy as np
import osqp
from ray import cloudpickle
from scipy import sparse

import meshmpc
from meshmpc.actors.ray_fleet import RayFleet
from meshmpc.central.program import CentralQp
from meshmpc.mpc.local import LocalQp, Question
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.mpc.solvers import Backend
from meshmpc.mpc.stages import Stages
from meshmpc.mpc.structure import Structure
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.topology import Sharing

cloudpickle.register_pickle_by_value(__import__(__name__))  # Ray's workers cannot import this


def warm_solver(problem: Any, place: Any) -> Any:
    """A function that makes one bare call of DAQP on this agent's QP."""
    entries = Sharing(problem, place).entries
    qp = LocalQp(Structure(problem, entries), Stages(problem, initial_parameters(problem)))
    known = np.zeros((problem.horizon + 1, problem.layout.size))
    known[0, 0], known[:, -1] = 0.05, 1
    qp.ask(Question(known, problem.inputs.safe), np.ones(len(entries)))
    model, linear = qp._scaled.solver._model, qp._scaled.linear.copy()
    return lambda keep=qp: (model.update(None, linear), model.solve())


class Floor:
    def __init__(self, wiring: Any, problem: Any, place: Any) -> None:
        self._links, self._solve = wiring.neighbours, warm_solver(problem, place)

    async def run(self, rounds: int, solves: int) -> None:
        nothing = [b""] * len(self._links.sends)
        for done in range(rounds):
            if done < solves:
                self._solve()
            await self._links.exchange(nothing)


class FloorFleet:
    """Actors of their own, so that the floor can be timed between the stretches of a run."""

    def __init__(self, scenario: meshmpc.Scenario) -> None:
        self._scenario, self._agents = scenario, range(len(scenario.names))
        self._fleet = RayFleet(scenario.places, [[i] for i in self._agents], {}, direct=True)
        self.close = self._fleet.close

    async def start(self) -> None:
        roles = zip(self._scenario.problems, self._scenario.places, strict=True)
        await self._fleet.start()
        await self._fleet.begin({at.index: partial(Floor, problem=p, place=at) for p, at in roles})

    async def seconds(self, steps: int, rounds: int) -> tuple[float, float]:
        """For what the agents counted as `rounds` in some steps: with solver calls, and without.

        One of each step's rounds sends nothing in the examples, and is left out. There is a solver
        call in all others but those for the measurement, the greeting and consensus. The time of
        the driver's call is taken off.
        """
        paper, times = self._scenario.file.learning.paper, []
        solves = rounds - 3 * steps - paper.consensus_rounds * steps // paper.update_every
        for counts in ((0, 0), (rounds - steps, solves), (rounds - steps, 0)):
            began = time.perf_counter()
            await self._fleet.each("run", dict.fromkeys(self._agents, counts))
            times.append(time.perf_counter() - began)
        return times[1] - times[0], times[2] - times[0]


def local_solve_seconds(scenario: meshmpc.Scenario) -> float:
    solve, began = warm_solver(scenario.problems[1], scenario.places[1]), time.perf_counter()
    for _ in range(5000):
        solve()
    return (time.perf_counter() - began) / 5000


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
            states, window = plant.measure()
            by_name, questions = dict(zip(scenario.names, world.states, strict=True)), []
            for problem, d in zip(scenario.problems, world.disturbances, strict=True):
                layout = problem.layout
                known = np.zeros((problem.horizon + 1, layout.size))
                known[:, layout.d], known[:, -1] = window[:, d], 1
                for name, columns in {problem.name: layout.x, **layout.neighbours}.items():
                    known[0, columns] = states[by_name[name]]
                questions.append(Question(known, problem.inputs.safe))
            plans = program.solve(questions)
            plant.apply(np.concatenate([p.trajectory[0, p.stages.problem.layout.u] for p in plans]))
    finally:
        Backend.solve = original
    return float(np.median(times))
