"""How many rounds a network needs in deployment, from a short run on the simulator.

The run is bounded and timed in processor time, so that what else the machine is doing cannot make
a sound network look as if it did not converge.
"""

import asyncio
import copy
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from meshmpc.mpc.arrays import LARGEST
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.spec import DEADLINE
from meshmpc.scenario.loading import Scenario
from meshmpc.verbs.control import Controller

SECONDS, MOST_STEPS = 3.0, 100  # for the run, and for any step of it but the first
NEGOTIATING = 20.0  # times as long for a step, where each agent solves mixed-integer problems
MESSAGE_SECONDS = 25e-6  # between two processes; docs/performance.md has the measurement
HEADROOM = 2.0


@dataclass(frozen=True)
class Rounds:
    """Rounds of messages in one step, for the untrained controller to converge."""

    first: int  # from a cold start, which may take several periods
    median: int  # of the later steps
    most: int
    period: float  # seconds that leave time for `most`, or the scenario's count, on one free core
    converged: bool  # else the run was cut short, and these are lower bounds


class _ProcessorTimeLoop(asyncio.SelectorEventLoop):
    def time(self) -> float:
        return time.process_time()


class _Trial(Controller):
    def _new_loop(self) -> asyncio.AbstractEventLoop:
        return _ProcessorTimeLoop()


def rounds_needed(network: Scenario) -> Rounds:
    world, settings = network.world, network.file.deployment
    trial, unfixed = copy.copy(network), replace(settings, iterations=None)
    trial.file = network.file.model_copy(update={"deployment": unfixed})
    plant = Simulator(world, DrawnNoise(world, 0, EVALUATION), changing=False)
    seconds: list[float] = []
    rounds, converged = [], True
    longest = SECONDS * (NEGOTIATING if any(place.turns for place in network.places) else 1)
    with threadpool_limits(1), _Trial(trial, period=longest) as controller:
        for step in range(np.clip(network.file.simulation.episode_steps, 2, MOST_STEPS)):
            if step > 1 and sum(seconds) > SECONDS:
                break
            if not np.abs(plant.states).max() < LARGEST:
                plant.reset(0)
            readings = plant.measure()[0]
            began = time.process_time()
            inputs = controller.act(
                {n: readings[y] for n, y in zip(network.names, world.readings, strict=True)}
            )
            seconds.append(time.process_time() - began)
            rounds.append(controller.rounds)
            converged &= controller.converged
            plant.apply(np.concatenate([np.zeros(0), *inputs.values()]))
    links = sum(len(place.neighbours) for place in network.places)
    each = sum(seconds[1:]) / sum(rounds[1:]) + links * MESSAGE_SECONDS
    allowed = 1 + settings.iterations if settings.iterations else max(rounds[1:])
    period = HEADROOM * allowed * each / DEADLINE
    return Rounds(rounds[0], round(np.median(rounds[1:])), max(rounds[1:]), period, converged)


def round_warnings(network: Scenario, found: Rounds, period: float | None) -> Iterator[str]:
    count = network.file.deployment.iterations
    if not found.converged:
        most = max(found.first, found.most)
        yield f"at some steps ADMM had not converged after up to {most} rounds, or a solve failed"
    if count and 1 + count < found.median:
        yield (
            f"deployment.iterations: is {count}, but a step needs about {found.median - 1}; "
            "leave it out, and ADMM runs until it has converged"
        )
    if period and period < found.period:
        needed = f"{found.period:.2g} s"
        yield f"a period of {period:g} s is too short for this machine; it needs {needed}"
