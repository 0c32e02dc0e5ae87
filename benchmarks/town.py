"""Houses with batteries under feeders and one transformer, beside a receding linear programme.

Each house has the load of one of CityLearn's five, on other days and at another size. A feeder
carries 1.5 kW for each of its 20 houses, and the transformer has a demand charge of 10 a kW.
MESHMPC_DATA names the folder of measured data. Each size runs in a process of its own.
"""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from common import row
from metered import Town, many_houses

import meshmpc

STEPS = 48


def measured(houses: int, feeders: int) -> list[object]:
    data = Path(os.environ["MESHMPC_DATA"], "citylearn/five-houses.csv")
    table = np.loadtxt(data, delimiter=",", skiprows=1)
    limits = {"feeder_limit": 1.5 * houses / feeders, "transformer_limit": 1.4 * houses}
    loads = many_houses(table, houses, STEPS + 25)
    town = Town(loads, table[:, 5], peak_price=10, feeders=feeders, **limits)
    memory, began = psutil.Process().memory_info().rss, time.process_time()
    energy, powers, rounds, unconverged = np.zeros(houses), [], [], 0
    with meshmpc.Controller(town.scenario(STEPS)) as controller:
        for _ in range(STEPS):
            inputs = controller.act(dict(zip(town.houses, energy, strict=True)))
            charge, discharge = np.transpose(list(inputs.values()))
            energy = town.stored(energy, charge, discharge)
            powers.append(charge - discharge)
            rounds.append(controller.rounds)
            unconverged += not controller.converged
        seconds = (time.process_time() - began) / STEPS
        megabytes = (psutil.Process().memory_info().rss - memory) / 2**20
    paid = town.paid(np.array(powers)), town.paid(town.by_linear_programme(STEPS))
    worst = town.feeder_loads(np.array(powers)).max() / town.feeder_limit
    counts = unconverged, round(np.median(rounds)), max(rounds)
    return [f"{houses} houses", *paid, worst, *counts, seconds, megabytes]


if __name__ == "__main__":
    row("", "paid", "LP", "feeder/limit", "unconverged", "rounds", "most", "s a step", "MB")
    for size in ((20, 1), (200, 10)):
        with ProcessPoolExecutor(1) as pool:
            row(*pool.submit(measured, *size).result())
