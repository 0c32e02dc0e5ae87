"""The pump of EPANET's example network Net1, simulated by WNTR (Klise et al., Sandia and US EPA).

python benchmarks/on_wntr.py [FOLDER]

WNTR is installed into an environment of its own in FOLDER, by default build/wntr, and runs there
as benchmarks/net1.py. The bill, the starts and the tank's levels are all the simulator's.
"""

import json
import subprocess
import sys
import venv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import row

import meshmpc

HOURS, FOOT = 14 * 24, 0.3048
LOWEST, HIGHEST = 110, 140  # feet, at which the network's own rules switch the pump
PRICES = np.repeat([0.08, 0.15, 0.3, 0.08], [7, 9, 5, 3])  # of a kWh, by the hour
MARGIN = 0.5  # feet, since the pump's flow falls as the tank fills, and the model's does not


class Net1:
    """The simulator in its own process. Each request and each answer is a line of JSON."""

    def __init__(self, folder: Path) -> None:
        python = folder / "bin" / "python"
        if not python.exists():
            venv.create(folder, with_pip=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "wntr==1.5.0", "six"], check=True)
        command, pipe = [python, Path(__file__).with_name("net1.py")], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

    def ask(self, **request: Any) -> dict[str, Any]:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def run(self, decide: Callable[[float], bool]) -> dict[str, np.ndarray]:
        """Hour by hour. `decide` says from the tank's level whether the pump is to run."""
        level, hours = self.ask()["level"], []
        for hour in range(HOURS):
            hours.append(self.ask(hour=hour, level=level, on=decide(level / FOOT)))
            level = hours[-1]["after"]
        return {key: np.array([each[key] for each in hours]) for key in hours[0]}


def scenario(facts: dict[str, Any], flow: float, power: float) -> dict[str, Any]:
    """A mass balance of the tank, with the pump's mean flow and power under its own rules."""
    daily = {"repeat": 24, "forecast": True}
    tank = {
        "states": [{"name": "level", "unit": "ft"}],
        "inputs": [{"name": "pump", "values": [0, 1], "min_on": 2, "min_off": 2, "start_cost": 5}],
        "disturbances": [{"name": "demand", "unit": "m³/s"}],
        "parameters": {"rise": 3600 / facts["area"] / FOOT, "flow": flow},
        "model": {"equations": {"level": "level + rise * (flow * pump - demand)"}},
        "schedule": {"series": facts["demands"]} | daily,
        "cost": {"price": {"series": (power * PRICES).tolist()} | daily},
        "limits": {"state": {"lower": LOWEST + MARGIN, "upper": HIGHEST - MARGIN, "hard": True}},
    }
    return {"horizon": 24, "dt": 3600, "agents": {"tank": tank}}


def report(name: str, found: dict[str, np.ndarray]) -> float:
    bill = float(found["energy"] @ PRICES[found["hour"].astype(int) % 24])
    starts, levels = (np.diff(found["on"] * 1, prepend=0) > 0).sum(), found["after"] / FOOT
    row(name, bill, starts, levels.min(), levels.max(), levels[-1])
    return bill


if __name__ == "__main__":
    plant = Net1(Path(sys.argv[1] if sys.argv[1:] else "build/wntr"))
    with plant.process:
        row("Net1", "bill", "starts", "lowest level in ft", "highest", "last")
        own = {key: np.array(each) for key, each in plant.ask(hours=HOURS).items()}
        theirs = report("its own rules", own)
        means = (float(own[key][own["on"]].mean()) for key in ("flow", "power"))
        with meshmpc.Controller(scenario(plant.ask(), *means)) as controller:
            found = plant.run(lambda level: bool(controller.act({"tank": level})["tank"][0]))
        print(f"meshmpc's bill is {1 - report('meshmpc', found) / theirs:.1%} lower")
