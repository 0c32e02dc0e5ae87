"""The scenario theta of pystorms (Rimer et al., 2023): two storm basins that drain to one river.

pip install pystorms==1.0.0
python benchmarks/on_pystorms.py

The inputs are the valves themselves, and are set every five minutes. The agents measure each
basin's depth, with noise, and its inflow, and have no forecast of the rain. The metric is the
simulator's own: it charges for flooding, and for any flow in the river above 0.5 m³/s.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pystorms
from common import row

import meshmpc

BASINS, STEP_SECONDS, NOISE = ("P1", "P2"), 300, 0.005  # and metres
AIMED_AT = 0.45  # m³/s. A basin may fill within a step, and the sensors are noisy
OUTFLOW = "valve * sqrt(2 * 9.81 * max(depth, 0))"  # through an orifice of a square metre


def scenario() -> dict[str, Any]:
    basin = {
        "inputs": ["valve"],
        "disturbances": ["inflow"],
        "model": {
            "equations": {"depth": f"(inflow - {OUTFLOW}) / 1000"},
            "operating_point": {"state": 1, "input": 0.05, "disturbance": 0.2},
        },
        "meters": {"outflow": {"of": OUTFLOW}},
        "cost": {"Q": 1, "move": 100, "setpoint": {"state": 0}, "violation": 100},
        "limits": {"input": {"lower": 0, "upper": 1}, "state": {"upper": 1.9}},
    }
    # `move` is high, since a valve that jumps sends a surge down pipes that the model lacks.
    river = {"of": [f"{name}.outflow" for name in BASINS], "upper": AIMED_AT}
    return {
        "horizon": 12,
        "time": "continuous",
        "dt": STEP_SECONDS,
        "agents": dict.fromkeys(BASINS, basin),
        "meters": {"river": river},
    }


def run(decide: Callable[[Any, Any], Any]) -> list[float]:
    """The metric, the river's highest flow, the deepest basin, and what is left in the end."""
    storm, random = pystorms.scenarios.theta(), np.random.default_rng(0)
    now = storm.env.methods["simulation_time"]
    done, due, deepest, began = False, 0.0, 0.0, now()
    while not done:
        depths = storm.state()
        if (now() - began).total_seconds() >= due:
            inflows = [storm.env.methods["inflow"](name) for name in BASINS]
            valves = decide((depths + NOISE * random.normal(size=2)).clip(0), inflows)
            due += STEP_SECONDS
        deepest, done = max(deepest, *depths), storm.step(np.array(valves))
    return [float(storm.performance()), max(storm.data_log["flow"]["8"]), deepest, max(depths)]


def wide_open(*_: Any) -> Any:
    return [1.0, 1.0]


def equal_filling(depths: Any, _: Any) -> Any:
    """Each basin gets a share of the river that is in proportion to its depth."""
    flows = AIMED_AT * depths / max(depths.sum(), 1e-9)
    return (flows / np.sqrt(2 * 9.81 * depths.clip(1e-6))).clip(0, 1)


def by_meshmpc() -> list[float]:
    rounds, unconverged, fallbacks = [], 0, 0

    def decide(depths: Any, inflows: Any) -> Any:
        nonlocal unconverged, fallbacks
        found = controller.act(
            *(dict(zip(BASINS, each, strict=True)) for each in (depths, inflows))
        )
        rounds.append(controller.rounds)
        unconverged += not controller.converged
        fallbacks += bool(controller.fallback)
        return [found[name][0] for name in BASINS]

    with meshmpc.Controller(scenario()) as controller:
        return [*run(decide), len(rounds), np.median(rounds), unconverged, fallbacks]


if __name__ == "__main__":
    row(
        "",
        "metric",
        "highest flow",
        "deepest",
        "left",
        "steps",
        "rounds",
        "unconverged",
        "fell back",
    )
    for name, work in {
        "valves open": partial(run, wide_open),
        "equal filling": partial(run, equal_filling),
        "meshmpc": by_meshmpc,
    }.items():
        with ProcessPoolExecutor(1) as pool:  # SWMM allows one simulation in a process
            row(name, *pool.submit(work).result())
