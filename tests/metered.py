"""Houses with batteries under nested meters, and a linear programme that shares no code with us."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

HORIZON, CAPACITY, POWER, EFFICIENCY = 24, 6.4, 5.0, 0.84**0.5


@dataclass
class Town:
    """The houses are shared out evenly among the feeders, which all hang on one transformer."""

    loads: np.ndarray  # by step and house
    prices: np.ndarray
    sell: float = 0.0
    peak_price: float = 0.0
    billing_steps: int = 10**6
    feeders: int = 1
    feeder_limit: float = np.inf
    transformer_limit: float = np.inf
    capacity: float = CAPACITY
    power: float = POWER
    efficiency: float = EFFICIENCY

    @property
    def houses(self):
        return [f"h{number + 1}" for number in range(self.loads.shape[1])]

    def scenario(self, steps):
        agents = {
            name: {
                "inputs": ["charge", "discharge"],
                "disturbances": ["load"],
                "parameters": {"eta": self.efficiency},
                "model": {"equations": {"energy": "energy + eta * charge - discharge / eta"}},
                "schedule": {"series": load, "forecast": True},
                "meters": {
                    "grid": {
                        "of": "load + charge - discharge",
                        "buy": {"series": self.prices},
                        "sell": self.sell,
                    }
                },
                "limits": {
                    "input": {"lower": 0, "upper": self.power},
                    "state": {"lower": 0, "upper": self.capacity, "hard": True},
                },
            }
            for name, load in zip(self.houses, self.loads.T, strict=True)
        }
        groups = np.split(np.array([f"{name}.grid" for name in self.houses]), self.feeders)
        meters = {
            f"feeder{number + 1}": {"of": group.tolist(), "upper": self.feeder_limit}
            for number, group in enumerate(groups)
        }
        transformer = {"of": list(meters), "upper": self.transformer_limit}
        if self.peak_price:
            transformer["peak"] = {"price": self.peak_price, "every": self.billing_steps}
        return {
            "horizon": HORIZON,
            "dt": 3600,
            "simulation": {"episode_steps": steps},
            "agents": agents,
            "meters": meters | {"transformer": transformer},
        }

    def paid(self, powers):
        """For energy and for the peaks, under the batteries' net powers by step and house."""
        grid, prices = self.loads[: len(powers)] + powers, self.prices[: len(powers)]
        periods = np.split(
            grid.sum(axis=1), range(self.billing_steps, len(grid), self.billing_steps)
        )
        energy = prices @ grid.clip(0).sum(axis=1) + self.sell * grid.clip(max=0).sum()
        return energy + self.peak_price * sum(max(0, period.max()) for period in periods)

    def stored(self, energy, charge, discharge):
        return (energy + self.efficiency * charge - discharge / self.efficiency).clip(
            0, self.capacity
        )

    def spent(self, powers):
        """What was paid, less what it would cost at best to buy what is left in the batteries."""
        left = np.where(powers > 0, powers * self.efficiency, powers / self.efficiency).sum()
        return self.paid(powers) - left / self.efficiency * self.prices.min()

    def feeder_loads(self, powers):
        return (
            (self.loads[: len(powers)] + powers).reshape(len(powers), self.feeders, -1).sum(axis=2)
        )

    def by_linear_programme(self, steps):
        """Each battery's net power at each step, by HiGHS on a receding horizon."""
        energy, peak, powers = np.zeros(len(self.houses)), 0.0, []
        for step in range(steps):
            peak *= step % self.billing_steps > 0
            charge, discharge = self.first_inputs(step, energy, peak)
            energy = self.stored(energy, charge, discharge)
            powers.append(charge - discharge)
            peak = max(peak, (self.loads[step] + powers[-1]).sum())
        return np.array(powers)

    def first_inputs(self, step, energy, peak):
        """A limit that nothing can keep is broken least, at 1,000 a kW."""
        houses, ahead = len(self.houses), np.arange(step, step + HORIZON)
        size, loads = HORIZON * houses, self.loads[ahead].ravel()
        periods = ahead // self.billing_steps - step // self.billing_steps
        sizes = [size] * 4 + [periods[-1] + 1, HORIZON * self.feeders, HORIZON]
        ends, eye = np.cumsum([0, *sizes]), sparse.eye(sum(sizes), format="csr")
        charge, discharge, bought, stored, peaks, over, all_over = map(
            eye.__getitem__, map(slice, ends[:-1], ends[1:])
        )
        net = charge - discharge
        by_feeder = sparse.kron(sparse.eye(HORIZON * self.feeders), np.ones(houses // self.feeders))
        in_all = sparse.kron(sparse.eye(HORIZON), np.ones(houses))
        below = [
            (net - bought, -loads),
            (in_all @ net - peaks[periods], -in_all @ loads),
            (by_feeder @ net - over, min(self.feeder_limit, 1e6) - by_feeder @ loads),
            (in_all @ net - all_over, min(self.transformer_limit, 1e6) - in_all @ loads),
        ]
        change = stored - sparse.eye(size, k=-houses) @ stored
        costs = [1e-5 + self.sell, 1e-5 - self.sell, self.prices[ahead].repeat(houses) - self.sell]
        costs += [0, self.peak_price, 1e3, 1e3]
        bounds = np.repeat(
            [[0, top] for top in (self.power, self.power, np.inf, self.capacity, *[np.inf] * 3)],
            sizes,
            0,
        )
        bounds[ends[4], 0] = peak
        plan = linprog(
            np.concatenate([*map(np.broadcast_to, costs, sizes)]),
            sparse.vstack([rows for rows, _ in below]),
            np.concatenate([sides for _, sides in below]),
            change - self.efficiency * charge + discharge / self.efficiency,
            np.pad(energy, (0, size - houses)),
            bounds,
        ).x
        return charge[:houses] @ plan, discharge[:houses] @ plan


def net_powers(evaluation):
    inputs = evaluation.inputs[0]
    return inputs[:, 0::2] - inputs[:, 1::2]


def many_houses(table, count, hours):
    """Loads for so many houses: each is one of the table's, on other days and at another size."""
    random, measured = np.random.default_rng(0), table.shape[1] - 1
    days = random.integers((len(table) - hours) // 24, size=count)
    loads = [table[24 * day :, house % measured][:hours] for house, day in enumerate(days)]
    return np.transpose(loads) * random.uniform(0.7, 1.3, count)


def built_in_district(days=3):
    """The built-in `district`, typed again."""
    loads = [
        np.repeat([0.5, 2, -1.2, -2.7, 0, 4, 1], [6, 3, 2, 4, 2, 4, 3]),
        np.repeat([0.4, 0.5, -3.5, -1.5, 2, 5, 1], [7, 2, 4, 3, 2, 2, 4]),
        np.repeat([0.8, 2.5, 0.5, 2, 3.5, 1], [6, 4, 5, 3, 4, 2]),
    ]
    prices = np.tile(np.repeat([0.15, 0.25, 0.4, 0.25], [7, 9, 5, 3]), days)
    battery = {"capacity": 10, "power": 4, "efficiency": 0.95}
    return Town(np.tile(loads, days).T, prices, sell=0.05, peak_price=2, **battery)
