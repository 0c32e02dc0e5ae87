"""The service on an embedded Ray.

python benchmarks/service.py soak [MINUTES [PERIOD]]   # memory and late steps of two services
python benchmarks/service.py faults [COUNT]            # kill or freeze an agent, again and again
python benchmarks/service.py latency                   # from measurement to input
python benchmarks/service.py tls                       # the same, without TLS and with it
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import psutil
from common import machine, row, trained
from processes import ROOT, Api, serving, wait_for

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


def soak(folder: Path, minutes: float = 30, period: float = 0.1) -> None:
    """Two services, each with an open page, a Prometheus and an operator.

    The plants are stable, so that they outlast a pause.
    """
    apis, seconds = dict[str, Api](), 60 * minutes
    with contextlib.ExitStack() as stack:
        for name in ("tanks", "rooms"):
            files = "--state", folder / name, "--record", folder / f"{name}.csv"
            apis[name] = stack.enter_context(serving(name, "--period", period, *files))
        began, turn, changes = time.monotonic(), 0, Counter[int]()
        memory: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
        while (now := time.monotonic() - began) < seconds:
            for name, api in apis.items():
                look(api, turn)
                if turn % 10 == 0:
                    changes[operate(api, turn // 10)] += 1
                    for process, size in memory_by_process(api).items():
                        memory[name, process][now / 60] = size
            turn += 1
            time.sleep(max(0, began + turn - time.monotonic()))
        row("service", "steps", "late", "late, %", "restarts")
        for name, api in apis.items():
            steps, late = int(api.metric("steps_total")), int(api.metric("late_steps_total"))
            restarts = api.metric("agent_restarts_total") + api.metric("plant_restarts_total")
            row(name, steps, late, 100 * late / steps, int(restarts))
    row("changes, by the status of their answer", dict(changes))
    print("\nMB of unshared memory. The slope is a least-squares fit after the first third.")
    marks = np.linspace(0, minutes, 7)
    row("service", "process", *(f"{mark:.3g} min" for mark in marks), "MB an hour")
    for (name, process), samples in memory.items():
        times, sizes = np.array(list(samples.items())).T
        warm = times >= minutes / 3
        slope = 60 * np.polyfit(times[warm], sizes[warm], 1)[0] if warm.sum() > 1 else np.nan
        row(name, process, *(f"{size:.1f}" for size in np.interp(marks, times, sizes)), slope)


def look(api: Api, turn: int) -> None:
    """Read every route that the service describes, with the agents in turn."""
    agents = list(api.status()["agents"])
    for path, methods in api.get("/openapi.json")["paths"].items():
        if "get" in methods:
            query = urlencode({"agent": agents[turn % len(agents)]})
            code, answer = api.send("GET", f"{path}?{query}")
            if code != 200 and path not in ("/readyz", "/v1/policy"):
                raise RuntimeError(f"{path} answered {code}: {answer}")


def operate(api: Api, turn: int) -> int:
    """Make the next of an operator's changes, or take one back. Returns the answer's status."""
    agent, found = next(iter(api.status()["agents"].items()))
    name = next(iter(found["inputs"]))
    changes = [
        ("PATCH", "/v1/limits", {agent: {"input": {"upper": 3.5}}}),
        ("PATCH", "/v1/limits", {agent: None}),
        ("PUT", "/v1/inputs", {agent: {name: {"mode": "fixed", "value": 2}}}),
        ("PUT", "/v1/inputs", {agent: {name: {"mode": "auto"}}}),
        ("POST", "/v1/pause"),
        ("POST", "/v1/resume"),
    ]
    return api.send(*changes[turn % len(changes)])[0]


def memory_by_process(api: Api) -> dict[str, float]:
    """In MB. Shared pages are left out, as each one's share changes when other programs start."""
    status, driver = api.status(), psutil.Process(api.process.pid)
    names = {each["pid"]: f"agent {name}" for name, each in status["agents"].items()}
    names |= {status["plant"]["pid"]: "plant", driver.pid: "driver"}
    sizes: dict[str, float] = defaultdict(float)
    for process in (driver, *driver.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            size = process.memory_full_info().uss / 2**20
            own = process.name() if process.name() in ("raylet", "gcs_server") else "Ray's others"
            sizes[names.get(process.pid, own)] += size
    return sizes | {"all": sum(sizes.values())}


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
