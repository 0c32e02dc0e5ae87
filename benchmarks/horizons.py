"""Each back end's processor time for three deployment steps on a long horizon.

python benchmarks/horizons.py
"""

import time
from typing import Any

import numpy as np
from common import machine, row

import meshmpc

SECONDS = 20  # the period, whose deadline cuts a slow back end short


def batteries(horizon: int) -> dict[str, Any]:
    steps = np.arange(horizon + 5)
    prices = (
        0.2 + 0.15 * np.sin(steps / 25) + 0.02 * np.random.default_rng(0).normal(size=len(steps))
    )
    one = {
        "model": {"A": 1, "B": 1 / 12},
        "cost": {"price": {"series": prices}, "violation": 100},
        "limits": {"input": {"lower": -5, "upper": 5}, "state": {"lower": 0, "upper": 10}},
    }
    agents = {name: one | {"plant": {"initial": x}} for name, x in (("a", 1), ("b", 4), ("c", 8))}
    feeder = {"inputs": dict.fromkeys(agents, 1), "lower": -6, "upper": 6}
    return {"horizon": horizon, "agents": agents, "shared_limits": [feeder]}


def timed(data: dict[str, Any], backend: str) -> str:
    data = data | {"solver": {"backend": backend}, "simulation": {"episode_steps": 3}}
    began = time.process_time()
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", period=SECONDS, runtime="local")
    return f"{time.process_time() - began:.2g} s" + ", cut short" * bool(found.unconverged_steps)


if __name__ == "__main__":
    print(machine())
    backends = "daqp", "osqp", "clarabel"
    row("288 stages", *backends)
    tanks = meshmpc.load("tanks").to_dict() | {"horizon": 288}
    tanks["agents"]["north"]["cost"]["setpoint"] = {"output": 14}
    for name, data in (("three batteries", batteries(288)), ("tanks", tanks)):
        row(name, *(timed(data, backend) for backend in backends))
