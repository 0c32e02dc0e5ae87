"""Cars that arrive unannounced, and a linear programme for them that shares no code with us."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog


class Visit(NamedTuple):
    bay: str
    arrives: int  # the first step at which it can charge
    leaves: int  # the first step at which it cannot
    wants: float  # kWh


class Car(NamedTuple):
    """What is known of a car that is plugged in."""

    given: float  # kWh
    wants: float  # kWh in all
    steps_left: int


@dataclass
class CarPark:
    bays: list[str]
    power: float  # kW of one charger
    limit: float  # kW of the site
    hours: float  # of a step
    horizon: int

    def by_controller(self, controller, cars, prices):
        """The power of each bay that has a car."""
        stages, state, told = np.arange(self.horizon + 1), {}, {"site": {"buy": prices}}
        for bay in self.bays:
            car = cars.get(bay, Car(0.0, 0.0, 0))
            state[bay] = [car.given]
            told[bay] = {
                "power.upper": self.power * (stages < car.steps_left),
                "energy.lower": car.wants * (stages >= car.steps_left),
            }
        inputs = controller.act(state, forecast=told)
        return {bay: float(inputs[bay][0]) for bay in cars}

    def by_linear_programme(self, cars, prices):
        """By HiGHS. Of equal prices it takes the earliest, and a missing kWh costs 1,000."""
        if not cars:
            return {}
        stages, count = np.arange(self.horizon), len(cars)
        costs = self.hours * (np.asarray(prices)[stages] + 1e-6 * stages)
        tops = [self.power * (stages < car.steps_left) for car in cars.values()]
        in_all = np.hstack([np.eye(self.horizon)] * count + [np.zeros((self.horizon, count))])
        given = np.kron(np.eye(count), np.full(self.horizon, self.hours))
        plan = linprog(
            np.r_[np.tile(costs, count), np.full(count, 1e3)],
            np.vstack([in_all, -np.hstack([given, np.eye(count)])]),
            [self.limit] * self.horizon + [car.given - car.wants for car in cars.values()],
            bounds=[(0, top) for top in np.concatenate(tops)] + [(0, None)] * count,
        ).x
        return dict(zip(cars, plan[: -count : self.horizon].tolist(), strict=True))

    def run(self, decide, visits, prices, steps):
        """The power by step and bay, and the energy that each visit was given."""
        powers, given = np.zeros((steps, len(self.bays))), np.zeros(len(visits))
        for step in range(steps):
            here = {v.bay: i for i, v in enumerate(visits) if v.arrives <= step < v.leaves}
            cars = {
                bay: Car(given[i], visits[i].wants, visits[i].leaves - step)
                for bay, i in here.items()
            }
            for bay, power in decide(cars, prices[step : step + self.horizon + 1]).items():
                powers[step, self.bays.index(bay)] = power
                given[here[bay]] += self.hours * power
        return powers, given

    def bill(self, powers, prices):
        return self.hours * prices[: len(powers)] @ powers.sum(axis=1)


# The built-in `car-park`, typed again, and a day that its file does not describe.
BUILT_IN = CarPark(["bay1", "bay2", "bay3", "bay4"], power=7.4, limit=15, hours=0.5, horizon=24)
PRICES = np.tile(np.repeat([0.12, 0.3, 0.18, 0.24, 0.36, 0.12], [14, 6, 8, 6, 8, 6]), 2)
VISITS = [
    Visit("bay1", 15, 33, 24),
    Visit("bay2", 16, 24, 18),
    Visit("bay3", 18, 35, 20),
    Visit("bay4", 22, 30, 12),
    Visit("bay2", 27, 38, 16),
]
