"""Deployment steps on grids of like agents, on an embedded Ray, and against link delay.

python benchmarks/scale.py grids | short | actors | delay
"""

import asyncio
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
from common import machine, memory_mb, row
from floor import centralised_osqp
from networks import like_agents
from processes import serving, wait_for

import meshmpc
from meshmpc.actors.streams import Stream
from meshmpc.driver.arguments import admm_for
from meshmpc.driver.casting import agent_roles, briefs, plant_role
from meshmpc.driver.runtime import with_fleet
from meshmpc.driver.stretch import run_stretch
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.storage.policy import parameters_for

ITERATIONS = meshmpc.load("academic").file.deployment.iterations


def served(
    rows: int, columns: int, period: float, *options: Any, count: int = ITERATIONS
) -> tuple[float, ...]:
    """Seconds until ready; for a step; late steps; iterations; MB in all, and in the hosts."""
    with tempfile.TemporaryDirectory() as folder:
        file, record = Path(folder, "grid.yaml"), Path(folder, "steps.csv")
        file.write_text(
            yaml.dump(
                like_agents(shape="grid", rows=rows, columns=columns)
                | {"deployment": {"iterations": count}}
            )
        )
        began = time.monotonic()
        with serving(file, "--period", period, "--record", record, *options, ready=False) as api:
            wait_for(api.ready, 600)
            start = time.monotonic() - began
            time.sleep(max(3, 12 * period))
            hosts = {agent["pid"] for agent in api.status()["agents"].values()}
            memory = memory_mb(psutil.Process(api.process.pid))
            own = sum(psutil.Process(pid).memory_full_info().uss for pid in hosts) / 2**20
            iterations = api.metric("admm_iterations_sum") / api.metric("admm_iterations_count")
        steps = pd.read_csv(record)[3:]
    return start, steps.seconds.median(), int((steps.late > 0).sum()), iterations, memory, own


def grids() -> None:
    bare = served(1, 2, 0.1, "--actors", 2)[-1]
    row(
        "agents",
        "start, s",
        "step, s",
        "late",
        "iterations",
        "MB",
        "µs / agent / iteration",
        "kB / added agent",
        "OSQP step, s",
    )
    for rows, columns, period in ((2, 5, 0.1), (10, 10, 0.3), (25, 40, 2)):
        count = rows * columns
        start, step, late, iterations, memory, own = served(rows, columns, period, "--actors", 2)
        central = centralised_osqp(
            meshmpc.load(like_agents(shape="grid", rows=rows, columns=columns)), 4
        )
        each = 1e6 * step / count / ITERATIONS, 1024 * (own - bare) / (count - 2)
        row(count, start, step, late, iterations, memory, *each, central)


def short() -> None:
    found = served(25, 40, 1, "--actors", 2, count=5)
    row("1,000 agents, 5 iterations: start, s; step, s; late; iterations; MB", *found[:5])


def actors() -> None:
    row("50 agents as 50 actors: start, s; step, s; late; iterations; MB", *served(5, 10, 1)[:5])


def delay() -> None:
    """Every frame on every stream is held back, with a timer of a millisecond's grain."""
    scenario = meshmpc.load("academic")
    simulator = partial(Simulator, scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
    everyone = briefs(
        scenario.problems,
        scenario.places,
        parameters_for(scenario, None),
        admm=admm_for(scenario, "deployment"),
    )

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
    {"grids": grids, "short": short, "actors": actors, "delay": delay}[sys.argv[1]]()
