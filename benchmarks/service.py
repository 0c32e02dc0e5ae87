"""The service on an embedded Ray.

python benchmarks/service.py soak [MINUTES]   # both examples side by side, at 50 ms
python benchmarks/service.py faults [COUNT]   # kill or freeze an agent, again and again
python benchmarks/service.py latency          # from measurement to input
python benchmarks/service.py tls              # the same, without TLS and with it
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from common import machine, mean_cost, memory_mb, row, trained
from processes import ROOT, serving, wait_for

PERIOD = 0.05


@contextlib.contextmanager
def service(name: str, folder: Path, *more: Any):
    """A service with a trained policy, which records its steps in the folder."""
    policy = folder / f"{name}.json"
    if not policy.exists():
        trained(name, steps=600)[0].write(policy)
    options = "--period", PERIOD, "--record", folder / f"{name}.csv", "--state", folder / name
    with serving(name, "--policy", policy, *options, *more) as api:
        yield api


def soak(folder: Path, minutes: float = 30) -> None:
    names, memory = ("academic", "power"), []
    for name in names:
        trained(name)[0].write(folder / f"{name}.json")
        short, converged = (
            mean_cost(name, folder / f"{name}.json", 5, mode=m) for m in ("deployment", "training")
        )
        row(name, "cost in deployment mode / converged", f"{short / converged:.5f}")
    with service(names[0], folder) as first, service(names[1], folder) as second:
        end = time.monotonic() + 60 * minutes
        while time.monotonic() < end:
            memory.append([memory_mb(psutil.Process(api.process.pid)) for api in (first, second)])
            for api in (first, second):
                api.get("/metrics")
            time.sleep(15)
        restarts = [api.metric("agent_restarts_total") for api in (first, second)]
    warm = np.array(memory[len(memory) // 6 :])
    for name, sizes, restarted in zip(names, warm.T, restarts, strict=True):
        steps = pd.read_csv(folder / f"{name}.csv")
        row(name, "steps, late steps, restarts", len(steps), int((steps.late > 0).sum()), restarted)
        row(name, "late steps, %", 100 * (steps.late > 0).mean())
        row(
            name, "MB after the first sixth: least, most, last", sizes.min(), sizes.max(), sizes[-1]
        )


def faults(folder: Path, count: float = 50) -> None:
    rng, seconds = np.random.default_rng(0), {signal.SIGKILL: [], signal.SIGSTOP: []}
    with service("power", folder) as api:
        for turn in range(int(count)):
            name, sign = str(rng.integers(1, 5)), list(seconds)[turn % 2]
            old, began = api.status()["agents"][name]["pid"], time.monotonic()
            os.kill(old, sign)

            def back(name: str = name, old: int = old) -> bool:
                agent = api.status()["agents"][name]
                return agent["pid"] != old and agent["state"] == "running"

            wait_for(back)
            seconds[sign].append(time.monotonic() - began)
            api.wait_steps(6)
    steps = pd.read_csv(folder / "power.csv")
    valid = (steps.filter(like="input.").abs() <= [0.2, 0.1, 0.3, 0.1]).all(axis=1)
    row(
        "steps, left out, with an invalid input",
        len(steps),
        int((steps.step.diff() > 1).sum()),
        int((~valid).sum()),
    )
    row("steps at which a second agent was late", int((steps.late > 1).sum()))
    for sign, times in seconds.items():
        row(
            f"{sign.name}: count, median and most seconds until back",
            len(times),
            float(np.median(times)),
            max(times),
        )


def latency(folder: Path, *more: Any) -> None:
    row("steps", "late", "median, ms", "99th percentile, ms", "rounds", "unconverged", "steal, %")
    with service("academic", folder, *more) as api:
        stolen = psutil.cpu_times_percent(30).steal  # what other tenants took meanwhile
        runs = api.metric("admm_iterations_count")
        rounds = 1 + api.metric("admm_iterations_sum") / runs
        short = api.metric("unconverged_steps_total") / runs
    steps = pd.read_csv(folder / "academic.csv")[50:]
    times, late = 1000 * steps.seconds, int((steps.late > 0).sum())
    row(len(times), late, times.median(), times.quantile(0.99), rounds, short, stolen)


def tls(folder: Path) -> None:
    subprocess.run(
        [ROOT / "deploy/certificates.sh", folder / "tls"], check=True, capture_output=True
    )
    for options in ((), ("--tls", folder / "tls")):
        latency(folder, *options)
        (folder / "academic.csv").unlink()


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        work = {"soak": soak, "faults": faults, "latency": latency, "tls": tls}[sys.argv[1]]
        work(Path(scratch), *map(float, sys.argv[2:]))
