"""Networks with inputs that switch, and their central MILP. It imports nothing of meshmpc."""

from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.optimize import milp

DAY = 48  # steps of half an hour
HOURS = np.arange(DAY) / 2
OUTSIDE = (2 + 4 * np.sin(np.pi * (HOURS - 9) / 12)).round(3)
PRICES = np.select([HOURS < 6, (HOURS >= 17) & (HOURS < 21)], [0.06, 0.2], 0.11)


@dataclass(frozen=True)
class Load:
    """An input, with what a unit of it does to the state and draws from the grid."""

    gain: float
    levels: tuple  # each with its two ends
    draws: float = 1
    min_on: int = 0
    min_off: int = 0
    start_cost: float = 0


@dataclass(frozen=True)
class Unit:
    """x⁺ = x + loss (outside - x) + wall (the unit before's x - x) + Σ gain u."""

    loads: tuple
    start: float
    band: tuple
    loss: float = 0
    wall: float = 0
    violation: float = 2
    weight: float = 0  # on the squared distance from the middle of the band
    sell: float | None = None  # by default the price of buying
    exclusive: bool = False


@dataclass(frozen=True)
class Site:
    """Units under limits on their power. A limit's parts are units, or earlier limits by name."""

    units: list
    limits: dict = field(default_factory=dict)  # by name: its parts and its upper limit
    metered: bool = False  # the limits are meters, and not shared limits
    horizon: int = 8
    prices: np.ndarray = field(default_factory=PRICES.copy)
    outside: np.ndarray = field(default_factory=OUTSIDE.copy)

    def members(self, limit):
        parts = self.limits[limit][0]
        return [
            i for part in parts for i in (self.members(part) if part in self.limits else [part])
        ]

    def scenario(self, steps=DAY):
        agents = {f"h{i}": self._agent(i, unit) for i, unit in enumerate(self.units)}
        data = {"horizon": self.horizon, "dt": 1800, "simulation": {"episode_steps": steps}}
        for name, (parts, upper) in self.limits.items():
            if self.metered:
                parts = [part if part in self.limits else f"h{part}.grid" for part in parts]
                data.setdefault("meters", {})[name] = {"of": parts, "upper": upper}
            else:
                draws = {
                    f"h{i}": [u.draws for u in self.units[i].loads] for i in self.members(name)
                }
                data.setdefault("shared_limits", []).append({"inputs": draws, "upper": upper})
        return data | {"agents": agents}

    def _agent(self, index, unit):
        inputs, names = [], [f"u{j}" for j in range(len(unit.loads))]
        for name, load in zip(names, unit.loads, strict=True):
            inputs.append({"name": name})
            if len(load.levels) > 1:
                inputs[-1]["values"] = [a if a == b else [a, b] for a, b in load.levels]
                inputs[-1] |= {
                    key: getattr(load, key) for key in ("min_on", "min_off", "start_cost")
                }
        moved, drawn = (
            " + ".join(f"{getattr(u, key)} * {n}" for n, u in zip(names, unit.loads, strict=True))
            for key in ("gain", "draws")
        )
        wall = f" + {unit.wall} * (h{index - 1}.x - x)" * bool(unit.wall)
        buy = {"series": self.prices.tolist(), "repeat": DAY}
        return {
            "inputs": inputs,
            "disturbances": ["outside"],
            "model": {"equations": {"x": f"x + {unit.loss} * (outside - x) + {moved}{wall}"}},
            "schedule": {"series": self.outside.tolist(), "repeat": DAY, "forecast": True},
            "meters": {
                "grid": {"of": drawn, "buy": buy, "sell": buy if unit.sell is None else unit.sell}
            },
            "cost": {
                "violation": unit.violation,
                "formulas": [{"square": f"x - {np.mean(unit.band)}", "weight": unit.weight}]
                * bool(unit.weight),
            },
            "limits": {
                "input": {"lower": 0, "upper": [load.levels[-1][1] for load in unit.loads]},
                "state": {"lower": unit.band[0], "upper": unit.band[1]},
                "exclusive": [names] * unit.exclusive,
            },
            "plant": {"initial": unit.start},
        }

    @property
    def loads(self):
        return [load for unit in self.units for load in unit.loads]

    @property
    def owners(self):
        return np.array([i for i, unit in enumerate(self.units) for _ in unit.loads])

    @property
    def starts(self):
        return np.array([unit.start for unit in self.units])

    def by_unit(self, key, inputs):
        return np.bincount(self.owners, inputs * [getattr(load, key) for load in self.loads])

    def moved(self, step, x, inputs):
        loss, wall = np.array([(unit.loss, unit.wall) for unit in self.units]).T
        free = x + loss * (self.outside[step % DAY] - x) + wall * (np.roll(x, 1) - x)
        return free + self.by_unit("gain", inputs)

    def cost(self, inputs, planned=False):
        """Of inputs by step. A plan pays for violations after each step, and the plant before."""
        x, before, total = self.starts, 0 * inputs[0], 0
        for step, now in enumerate(inputs):
            after, buy = self.moved(step, x, now), self.prices[step % DAY]
            for i, (unit, power) in enumerate(
                zip(self.units, self.by_unit("draws", now), strict=True)
            ):
                judged = after[i] if planned else x[i]
                total += power * (buy if power > 0 or unit.sell is None else unit.sell)
                total += unit.violation * max(0, unit.band[0] - judged, judged - unit.band[1])
                total += unit.weight * (x[i] - np.mean(unit.band)) ** 2
            total += ((now != 0) & (before == 0)) @ [float(u.start_cost) for u in self.loads]
            x, before = after, now
        return total

    def broken(self, inputs, tolerance=1e-7):
        """The kinds of rule that inputs by step break."""
        found = set()
        for load, course in zip(self.loads, inputs.T, strict=True):
            if not all(any(a <= u <= b for a, b in load.levels) for u in course):
                found.add("values")
            spells = [
                (on, len([*steps])) for on, steps in groupby([False] * DAY + [*(course != 0)])
            ]
            if any(steps < (load.min_on if on else load.min_off) for on, steps in spells[:-1]):
                found.add("least time")
        for i, unit in enumerate(self.units):
            if unit.exclusive and (inputs[:, self.owners == i] != 0).sum(axis=1).max() > 1:
                found.add("exclusive")
        powers = np.array([self.by_unit("draws", now) for now in inputs])
        for name, (_, upper) in self.limits.items():
            if powers[:, self.members(name)].sum(axis=1).max() > upper * (1 + tolerance):
                found.add("limit")
        return found

    def central_plan(self, step=0, x=None, past=(), seconds=600, nodes=None):
        """The best inputs by stage after the `past` ones, and HiGHS' lower bound on their cost."""
        program, stages = _Program(), range(self.horizon)
        x = [program.variable(0, each, each) for each in (self.starts if x is None else x)]
        on = [[program.variable(0, 0, 0)] * DAY for _ in self.loads]
        for inputs in past[-DAY:]:
            for course, u in zip(on, inputs, strict=True):
                course.append(program.variable(0, u != 0, u != 0))
        planned = []
        for k in stages:
            u = [program.load(load, course) for load, course in zip(self.loads, on, strict=True)]
            after, powers = [program.variable(0, -np.inf, np.inf) for _ in self.units], []
            for i, unit in enumerate(self.units):
                own = np.flatnonzero(self.owners == i)
                powers.append([(self.loads[j].draws, u[j]) for j in own])
                gains = [(-self.loads[j].gain, u[j]) for j in own]
                free = [(unit.loss + unit.wall - 1, x[i]), (-unit.wall, x[i - 1])]
                outside = unit.loss * self.outside[(step + k) % DAY]
                program.row(outside, outside, (1, after[i]), *gains, *free)
                program.comfort(unit, x[i], after[i])
                program.bill(powers[i], self.prices[(step + k) % DAY], unit.sell)
                if unit.exclusive:
                    program.row(0, 1, *((1, on[j][-1]) for j in own))
            for name, (_, upper) in self.limits.items():
                program.row(-np.inf, upper, *(p for i in self.members(name) for p in powers[i]))
            x = after
            planned.append(u)
        found = program.solve(seconds, nodes)
        return (None if found.x is None else found.x[planned].round(6)), found.mip_dual_bound

    def central_run(self, steps, **options):
        """The inputs of the central MILP in closed loop."""
        x, past = self.starts, []
        for step in range(steps):
            past.append(self.central_plan(step, x, past, **options)[0][0])
            x = self.moved(step, x, past[-1])
        return np.array(past)


class _Program:
    def __init__(self):
        self.columns, self.entries, self.sides = [], [], []

    def variable(self, cost, lower, upper, integer=False):
        self.columns.append([cost, lower, upper, integer])
        return len(self.columns) - 1

    def row(self, lower, upper, *parts):
        self.entries += [(factor, len(self.sides), column) for factor, column in parts]
        self.sides.append((lower, upper))

    def load(self, load, on):
        """Its value at the next stage. `on` has whether it was on at each step, and gains one."""
        levels = [level for level in load.levels if level != (0, 0)]
        u, picks = (
            self.variable(0, 0, levels[-1][1]),
            [self.variable(0, 0, 1, True) for _ in levels],
        )
        now, before = self.variable(0, 0, 1), on[-1]
        self.row(0, 0, (-1, now), *((1, pick) for pick in picks))
        self.row(0, np.inf, (1, u), *((-a, p) for (a, _), p in zip(levels, picks, strict=True)))
        self.row(-np.inf, 0, (1, u), *((-b, p) for (_, b), p in zip(levels, picks, strict=True)))
        self.row(0, np.inf, (1, self.variable(load.start_cost, 0, 1)), (-1, now), (1, before))
        for age in range(1, load.min_on):  # it stays on if it started so many steps ago
            self.row(0, np.inf, (1, now), (-1, on[-age]), (1, on[-age - 1]))
        for age in range(1, load.min_off):
            self.row(-np.inf, 1, (1, now), (-1, on[-age]), (1, on[-age - 1]))
        on.append(now)
        return u

    def comfort(self, unit, x, after):
        below, above = (self.variable(unit.violation, 0, np.inf) for _ in range(2))
        self.row(*unit.band, (1, after), (1, below), (-1, above))
        if unit.weight:  # tangents, a twentieth of a degree apart
            square, middle = self.variable(unit.weight, 0, np.inf), np.mean(unit.band)
            for error in np.linspace(-2.5, 2.5, 101):
                self.row(-(error**2) - 2 * error * middle, np.inf, (1, square), (-2 * error, x))

    def bill(self, power, buy, sell):
        most = sum(abs(factor) * self.columns[column][2] for factor, column in power)
        bought = self.variable(buy, 0, most)
        sold = self.variable(-buy if sell is None else -sell, 0, most)
        self.row(0, 0, (-1, bought), (1, sold), *power)
        if sell is not None and sell > buy:
            buys = self.variable(0, 0, 1, True)
            self.row(-np.inf, 0, (1, bought), (-most, buys))
            self.row(-np.inf, most, (1, sold), (most, buys))

    def solve(self, seconds, nodes):
        costs, lower, upper, integer = np.array(self.columns, float).T
        factors, rows, columns = zip(*self.entries, strict=True)
        matrix = sparse.csc_array((factors, (rows, columns)), (len(self.sides), len(costs)), float)
        return milp(
            costs,
            integrality=integer,
            bounds=(lower, upper),
            constraints=(matrix, *np.array(self.sides, float).T),
            options={"time_limit": seconds, "node_limit": nodes},
        )


def house(random, **changes):
    """With a heat pump of 3 kW that runs and rests for an hour at least."""
    loss, gain, start = random.uniform([0.014, 0.26, 20.1], [0.022, 0.34, 21.5]).round(4).tolist()
    pump = Load(gain, ((0, 0), (3, 3)), min_on=2, min_off=2)
    return Unit((replace(pump, **changes),), start, (20, 23), loss)


def battery(random, sell=None):
    loads = Load(0.45, ((0, 3),)), Load(-0.55, ((0, 3),), draws=-1)
    return Unit(
        loads, round(random.uniform(2, 4), 2), (0, 5), violation=20, sell=sell, exclusive=True
    )


def street(seed, houses, horizon=16):
    """Half of a feeder's pumps may run at once, and 45% of all. A feeder has up to 20 houses."""
    random = np.random.default_rng(seed)
    feeders = np.array_split(np.arange(houses), max(2, -(-houses // 20)))
    limits = {f"feeder{i}": (f.tolist(), 3.0 * -(-len(f) // 2)) for i, f in enumerate(feeders)}
    limits["district"] = (list(limits), 3.0 * -(-houses * 45 // 100))
    return Site([house(random) for _ in range(houses)], limits, True, horizon)


def built_in():
    """The scenario `heat-pumps`."""
    houses = (0.015, 0.3, 20.4), (0.018, 0.32, 21), (0.02, 0.34, 21.5), (0.014, 0.26, 20.8)
    pump = Load(0, ((0, 0), (3, 3)), min_on=2, min_off=2, start_cost=0.03)
    units = [Unit((replace(pump, gain=gain),), x, (20, 23), loss) for loss, gain, x in houses]
    outside = np.repeat([0.0, -2, 1, 5, 3, 1], [4, 10, 6, 12, 8, 8])
    return Site(units, {"feeder": ([0, 1, 2, 3], 6.0)}, horizon=12, outside=outside)


KINDS = ("pumps", "levels", "quadratic", "walls", "meters", "chargers", "batteries", "selling")


def drawn(kind, seed):
    """A small random network of one of the `KINDS`, whose limits bind."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    site = Site([house(random, start_cost=0.03) for _ in range(4)], {"all": ([0, 1, 2, 3], 6.0)})
    units = site.units
    if kind == "levels":
        return replace(
            site, units=[house(random, levels=((0, 0), (1, 1), (2.5, 2.5))) for _ in units]
        )
    if kind == "quadratic":
        return replace(site, units=[replace(unit, weight=0.3) for unit in units])
    if kind == "walls":
        return replace(site, units=[replace(u, wall=0.05 * (i > 0)) for i, u in enumerate(units)])
    if kind == "meters":
        limits = {"a": ([0, 1], 4.0), "b": ([2, 3, 4], 7.0), "all": (["b", "a"], 9.5)}
        return replace(site, units=[*units, house(random)], limits=limits, metered=True)
    if kind == "chargers":  # each car pays for the energy that it still lacks
        charger = (Load(0.5, ((0, 0), (1.4, 4)), min_on=2),)
        wants = random.uniform([3, 0.1], [8, 0.3], (4, 2)).round(2).tolist()
        return replace(site, units=[Unit(charger, 0, (e, e + 0.5), violation=v) for e, v in wants])
    if kind == "batteries":  # at a negative price it would pay to charge and discharge at once
        prices = np.where(np.arange(DAY) % 8 < 5, -0.05, 0.2)
        return replace(site, units=[*units[:2], battery(random), battery(random)], prices=prices)
    if kind == "selling":
        return replace(site, units=[*units[:2], battery(random, 0.15), battery(random, 0.09)])
    return site
