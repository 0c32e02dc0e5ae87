"""Deployment steps on chains of like agents, on an embedded Ray, and against link delay.

python benchmarks/scale.py chains | actors | delay
"""

import asyncio
import copy
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import yaml
from common import in_parallel, machine, memory_mb, row
from networks import like_agents
from processes import serving, wait_for

import meshmpc
from meshmpc.actors.fleet import LocalFleet
from meshmpc.actors.streams import Stream
from meshmpc.driver.roles import agent_roles, plant_role, specs
from meshmpc.driver.runtime import Runtime, members_of, with_fleet
from meshmpc.driver.stretch import run_stretch
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.protocols.messages import Observation
from meshmpc.protocols.settings import DeploymentSettings
from meshmpc.storage.policy import parameters_for

ITERATIONS = 10  # against link delay


def deployment_specs(scenario: meshmpc.Scenario) -> list[Any]:
    parameters, admm = parameters_for(scenario, None), scenario.file.solver
    counted = DeploymentSettings(iterations=ITERATIONS)
    return specs(scenario.problems, scenario.places, parameters, admm=admm, deployment=counted)


def served(count: int, period: float, *options: Any) -> tuple[float, ...]:
    """Seconds until ready; for a step; late steps; iterations; share unconverged; MB in all."""
    with tempfile.TemporaryDirectory() as folder:
        file, record = Path(folder, "chain.yaml"), Path(folder, "steps.csv")
        file.write_text(yaml.dump(like_agents(shape="chain", size=count)))
        began = time.monotonic()
        with serving(file, "--period", period, "--record", record, *options, ready=False) as api:
            wait_for(api.ready, 180)
            start = time.monotonic() - began
            time.sleep(max(15, 8 * period))
            memory = memory_mb(psutil.Process(api.process.pid))
            iterations = api.metric("admm_iterations_sum") / api.metric("admm_iterations_count")
            short = api.metric("unconverged_steps_total") / api.metric("admm_iterations_count")
        steps = pd.read_csv(record)[3:]
    return start, steps.seconds.median(), int((steps.late > 0).sum()), iterations, short, memory


def footprint(count: int) -> float:
    """Kilobytes for an agent that has planned, from 1,000 of them in a process of their own.

    What ten agents add to an actor is lost in the noise, so a short chain is made many times over.
    """
    scenario = meshmpc.load(like_agents(shape="chain", size=count))
    roles = agent_roles(deployment_specs(scenario))
    seen = Observation(0, 0, False, np.zeros(1), np.array([0, 0.15]), np.zeros((11, 0)))

    async def filled(copies: int) -> float:
        fleets = [LocalFleet(members_of(scenario, Runtime("local"))) for _ in range(copies)]
        for fleet in fleets:
            await fleet.begin(copy.deepcopy(roles))
            await fleet.each("act", dict.fromkeys(range(count), (0, seen)))
        kept.append(fleets)
        return psutil.Process().memory_full_info().uss / 1024

    kept: list[Any] = []
    before = asyncio.run(filled(1))
    return (asyncio.run(filled(1000 // count)) - before) / 1000


def chains() -> None:
    columns = "agents, period in s, start in s, step in s, late, iterations, unconverged, MB"
    row(*columns.split(", "), "kB / agent")
    for count, period in ((100, 1), (1000, 10), (1000, 1)):
        found = served(count, period, "--actors", 2)
        row(count, period, *found, *in_parallel(footprint, [(count,)]))


def actors() -> None:
    row(
        "50 agents as 50 actors: start, s; step, s; late; iterations; unconverged; MB",
        *served(50, 1),
    )


def delay() -> None:
    """Every frame on every stream is held back, with a timer of a millisecond's grain."""
    scenario = meshmpc.load("academic")
    simulator = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    everyone = deployment_specs(scenario)

    def hold_back(actor: Any, seconds: float) -> None:
        for peer in actor.peers.values():
            write, loop = partial(Stream.write, peer.stream), peer.stream.closed.get_loop()
            peer.write = partial(loop.call_later, seconds, write) if seconds else write

    async def work(fleet: Any) -> None:
        await fleet.begin({**agent_roles(everyone), **plant_role(scenario.world, simulator)})
        computing = 0.0
        row("delay, ms", "step, ms", "model, ms")
        for seconds in (0, 0.002, 0.005, 0.02):
            await asyncio.gather(
                *(a.__ray_call__.remote(hold_back, seconds) for a in fleet.actors.values())
            )
            times = []
            for steps in (2, 22):  # the difference leaves out the opening solve and the driver
                began = time.perf_counter()
                await run_stretch(fleet, 0, steps * (10 if not seconds else 1), 0)
                times.append(time.perf_counter() - began)
            step = float(np.diff(times)[0]) / (200 if not seconds else 20)
            computing = computing or step
            row(1000 * seconds, 1000 * step, 1000 * (computing + (ITERATIONS + 3) * seconds))

    with_fleet(scenario, "ray", work)


if __name__ == "__main__":
    print(machine())
    {"chains": chains, "actors": actors, "delay": delay}[sys.argv[1]]()
