"""EPANET's Net1 for on_wntr.py, which runs this in WNTR's environment. It needs no meshmpc."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import wntr

TANK, PUMP = "2", "9"
REPORT = 300  # seconds. The network's own rules switch at any moment, so hours would be too coarse


def simulated(network: Any, hours: int, folder: str) -> dict[str, np.ndarray]:
    """A row for each interval of the report."""
    times = network.options.time
    times.duration, times.report_timestep, times.hydraulic_timestep = 3600 * hours, REPORT, REPORT
    network.options.quality.parameter = "NONE"
    found = wntr.sim.EpanetSimulator(network).run_sim(file_prefix=str(Path(folder, "net1")))
    flows = found.link["flowrate"][[PUMP]]
    watts = wntr.metrics.pump_power(flows, found.node["head"], network).to_numpy(float)[:-1, 0]
    flow, levels = flows.to_numpy(float)[:-1, 0], found.node["pressure"][TANK].to_numpy(float)
    return {
        "hour": np.arange(len(flow)) * REPORT // 3600,
        "on": flow > 0,
        "flow": flow,
        "power": watts / 1e3,
        "energy": watts / 1e3 * REPORT / 3600,
        "after": levels[1:],
    }


def answer(request: dict[str, Any], folder: str) -> dict[str, Any]:
    """Some `hours` under the network's own rules; or one `hour` with the pump set; or its facts."""
    network = wntr.network.WaterNetworkModel("Net1")
    tank = network.get_node(TANK)
    if "hours" in request:
        return {
            k: each.tolist() for k, each in simulated(network, request["hours"], folder).items()
        }
    if "hour" not in request:
        demands = wntr.metrics.expected_demand(network, 0, 23 * 3600, 3600).sum(axis=1).tolist()
        return {"level": tank.init_level, "area": np.pi * tank.diameter**2 / 4, "demands": demands}
    for name in network.control_name_list:
        network.remove_control(name)
    tank.init_level, network.options.time.pattern_start = (
        request["level"],
        3600 * (request["hour"] % 24),
    )
    network.get_link(PUMP).initial_status = "Open" if request["on"] else "Closed"
    found = simulated(network, 1, folder)
    return request | {"energy": found["energy"].sum(), "after": found["after"][-1]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for line in sys.stdin:
            print(json.dumps(answer(json.loads(line), temporary)), flush=True)
