"""Twelve chargers on ACN-Sim (Lee and Sharma, at Caltech), whose cars arrive unannounced.

pip install acnportal==0.3.3 "setuptools<81"
python benchmarks/on_acnportal.py [SEED ...]

Each seed draws five days of visits. The bill and the energy delivered are the simulator's own.
"""

import sys
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
from acnportal import acnsim, algorithms
from acnportal.signals.tariffs import TimeOfUseTariff
from common import row
from parked import Car, CarPark

import meshmpc

VOLTS, AMPERES, MINUTES, DAYS, START = 208, 32, 15, 5, datetime(2019, 7, 1)  # a Monday
LEAST_AMPERES = 6  # of a real charger. The simulated ones take any current
PARK = CarPark([f"bay{n + 1}" for n in range(12)], VOLTS * AMPERES / 1e3, 30, MINUTES / 60, 40)


def scenario() -> dict[str, Any]:
    """The prices and the cars are told at each step."""
    bay = {
        "inputs": ["power"],
        "model": {"equations": {"energy": f"energy + {PARK.hours} * power"}},
        "limits": {"input": {"lower": 0, "upper": PARK.power}, "state": {"lower": 0, "hard": True}},
    }
    powers = [f"{name}.power" for name in PARK.bays]
    return {
        "horizon": PARK.horizon,
        "dt": 60 * MINUTES,
        "agents": dict.fromkeys(PARK.bays, bay),
        "meters": {"site": {"of": powers, "upper": PARK.limit, "buy": 0.1, "per": "hour"}},
    }


def arrivals(seed: int) -> acnsim.EventQueue:
    """Each day each bay gets a car at about 8:30, which stays some 7.5 h and wants some 14 kWh."""
    random, events = np.random.default_rng(seed), []
    for day in range(DAYS):
        for bay in PARK.bays:
            hour, stay, wants = random.normal([8.5, 7.5, 14], [1, 1, 3]).clip(
                [5, 4, 4], [12, 10, 24]
            )
            arrives = round((24 * day + hour) / PARK.hours)
            leaves = arrives + round(stay / PARK.hours)
            battery = acnsim.Battery(100, 0, PARK.power)
            car = acnsim.EV(arrives, leaves, wants, bay, f"{bay}-{day}", battery)
            events.append(acnsim.PluginEvent(arrives, car))
    return acnsim.EventQueue(events)


class Scheduler(algorithms.BaseAlgorithm):
    """Passes on the cars that are plugged in, and the prices ahead."""

    def __init__(self, decide: Callable[..., dict[str, float]]) -> None:
        super().__init__()
        self.max_recompute = 1
        self.decide = decide

    def schedule(self, active_sessions: list[Any]) -> dict[str, list[float]]:
        cars = {
            each.station_id: Car(each.energy_delivered, each.requested_energy, each.remaining_time)
            for each in active_sessions
        }
        powers = self.decide(cars, self.interface.get_prices(PARK.horizon + 1))
        return {bay: [1e3 * power / VOLTS] for bay, power in powers.items()}


def simulated(scheduler: Any, seed: int) -> tuple[float, ...]:
    network = acnsim.sites.simple_acn(PARK.bays, voltage=VOLTS, aggregate_cap=PARK.limit)
    signals = {"tariff": TimeOfUseTariff("sce_tou_ev_4_march_2019")}
    run = acnsim.Simulator(
        network, scheduler, arrivals(seed), START, MINUTES, signals, verbose=False
    )
    run.run()
    currents = run.pilot_signals[run.pilot_signals > 0.01]
    return (
        acnsim.energy_cost(run),
        acnsim.total_energy_requested(run),
        acnsim.total_energy_delivered(run),
        acnsim.aggregate_power(run).max(),
        np.mean(currents < LEAST_AMPERES),
    )


def compare(seed: int) -> None:
    rounds, troubled = [], []
    with meshmpc.Controller(scenario()) as controller:

        def decide(cars: dict[str, Car], prices: np.ndarray) -> dict[str, float]:
            powers = PARK.by_controller(controller, cars, prices)
            if cars:
                rounds.append(controller.rounds)
            troubled.append([not controller.converged, bool(controller.fallback)])
            return powers

        schedulers = {
            "earliest deadline first": algorithms.SortedSchedulingAlgo(
                algorithms.earliest_deadline_first
            ),
            "least laxity first": algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
            "receding LP": Scheduler(PARK.by_linear_programme),
            "meshmpc": Scheduler(decide),
        }
        print(f"\nSeed {seed}")
        row("", "bill", "kWh wanted", "kWh delivered", "highest kW", "commands under 6 A")
        for name, scheduler in schedulers.items():
            *figures, low = simulated(scheduler, seed)
            row(name, *(f"{each:.3f}" for each in figures), f"{low:.0%}")
    unconverged, fallbacks = np.sum(troubled, axis=0)
    print(f"Rounds with a car present: median {np.median(rounds):.0f}, most {max(rounds)}.")
    print(f"Of {len(troubled)} steps, {unconverged} did not converge and {fallbacks} fell back.")


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or [0, 1, 2]):
        compare(seed)
