"""The distributed policy gradient at one state, and differences of the policy to compare."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from in_memory import on_each

import meshmpc
from meshmpc.mpc.parameters import initial_parameters
from meshmpc.protocols.admm.stopping import Stop
from meshmpc.protocols.learning.policy_gradient import policy_gradient
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.planner import Planner
from meshmpc.protocols.step import Control

SYMMETRIC = ("Q", "R", "terminal", "initial_quadratic")


class Found(NamedTuple):
    gradient: dict
    inputs: np.ndarray
    solving: int  # rounds
    differentiating: int


def observation(scenario, state, index):
    world, window = scenario.world, scenario.world.known_disturbances(0)
    applied = world.input_limits.initial[world.told_inputs[index]]
    readings = np.array(state[scenario.names[index]], float, ndmin=1)
    return Observation(0, 0, False, applied, readings, window[:, world.disturbances[index]])


def planner_for(scenario, links, place, parameters=None, backend="auto"):
    problem = scenario.problems[place.index]
    planner = Planner(problem, place, links, replace(scenario.file.solver, backend=backend))
    planner.use(parameters[place.index] if parameters else initial_parameters(problem))
    return planner


def distributed(scenario, state, direction, tolerance=1e-8, parameters=None, backend="auto"):
    """For each agent. Without a direction, it only solves."""

    async def agent(links, place):
        planner = planner_for(scenario, links, place, parameters, backend)
        stop, seen = Stop(tolerance, 20_000, place.depth), observation(scenario, state, place.index)
        answer = (await Control(planner).step(0, seen, stop)).answer
        assert answer.outcome.converged
        rounds, own = links.rounds, direction and direction[place.index]
        found = direction and await policy_gradient(planner, answer, own, stop)
        return Found(found, answer.inputs[0], rounds, links.rounds - rounds)

    return on_each(scenario.places, agent)


def random_direction(scenario, rng):
    return [rng.normal(size=problem.layout.inputs) for problem in scenario.problems]


def random_move(scenario, rng, chosen=lambda agent, block: True):
    """A change of the chosen blocks that a policy may hold. An entry that is zero in a coupling or
    a weight stays so."""
    moves = []
    for agent, problem in enumerate(scenario.problems):
        moves.append({})
        for name, block in initial_parameters(problem).items():
            move = rng.normal(size=block.shape) * chosen(agent, name)
            if name in SYMMETRIC:
                sizes = np.sqrt(np.diag(block)) + (name == "initial_quadratic")
                move = (move + move.T) / 2 * np.outer(sizes, sizes)
            elif name in ("weights", "violation"):
                move = move * block
            elif "." in name:
                move = move * (block != 0)
            moves[-1][name] = move
    return moves


def along(found, move):
    pairs = zip(found, move, strict=True)
    return sum(np.vdot(each.gradient[name], own[name]) for each, own in pairs for name in own)


def differences(scenario, state, direction, move, step=1e-5):
    """The slopes of direction · u(0) above and below. A linear network is solved centrally."""
    values = []
    for sign in (1, 0, -1):
        parameters = [
            {name: np.asarray(block + sign * step * own[name]) for name, block in blocks.items()}
            for blocks, own in zip(map(initial_parameters, scenario.problems), move, strict=True)
        ]
        if any(problem.remainders for problem in scenario.problems):
            inputs = [each.inputs for each in distributed(scenario, state, None, 1e-11, parameters)]
        else:
            policy = meshmpc.Policy.of(scenario, parameters)
            action = meshmpc.solve(scenario, state, policy=policy, centralised=True).action
            inputs = [action.get(name, []) for name in scenario.names]
        values.append(np.concatenate(direction) @ np.concatenate(inputs))
    return -np.diff(values) / step
