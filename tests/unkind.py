"""Seeded plants that do what their models leave out, simulated apart from meshmpc.

A plant is one of `KINDS`, with one of `TROUBLES`. Its model is up to 30% off. Loads and saturation
are always there. A fault of a sensor or an actuator strikes once, early in the plant's life.
"""

from typing import NamedTuple

import gymnasium
import numpy as np

import meshmpc

EPISODE = 100
TROUBLES = ("load", "saturation", "stuck", "wild", "frozen", "dead")


class Design(NamedTuple):
    """``x+ = A x + B u + drive(k)``, of which the states at `measured` have sensors."""

    scenario: dict
    A: np.ndarray
    B: np.ndarray
    drive: object
    start: np.ndarray
    measured: list
    noise: float
    sensor_noise: float
    cost: object  # of (x, u, the last u, k)


def _off(random, size=None):
    return np.exp(random.uniform(-0.3, 0.3, size))


def _outside(x, lower, upper):
    return np.maximum(0, np.maximum(lower - x, x - upper)).sum()


def lags(random):
    """Two coupled lags with perfect sensors, close to an upper limit. The matrices are learned."""
    pole, gain = random.uniform(0.7, 0.9), random.uniform(0.2, 0.5)
    agent = {
        "model": {
            "A": 1 - (1 - pole) * _off(random),
            "B": gain * _off(random),
            "coupling": {"neighbour": 0.05},
        },
        "cost": {"Q": 1, "R": 0.1, "violation": 10, "setpoint": {"state": 1}},
        "limits": {"input": {"lower": -2, "upper": 2}, "state": {"lower": 0, "upper": 1.15}},
    }

    def cost(x, u, *_):
        return ((x - 1) ** 2).sum() + 0.1 * u @ u + 10 * _outside(x, 0, 1.15)

    scenario = {"horizon": 8, "network": {"shape": "chain", "size": 2, "agent": agent}}
    A = np.array([[pole, 0.05], [0.05, pole]])
    return Design(scenario, A, gain * np.eye(2), lambda k: 0, np.ones(2), [0, 1], 0.05, 0, cost)


def room(random):
    """A heated room under a tariff, with physical parameters and a noisy sensor."""
    resistance, capacity = random.uniform(1.5, 3), random.uniform(4, 8)
    day = np.arange(EPISODE // 2) / (EPISODE // 2)
    outside, price = 5 - 4 * np.cos(2 * np.pi * day), np.where(abs(day - 0.6) < 0.15, 0.12, 0.05)
    daily = {"repeat": len(day), "forecast": True}
    agent = {
        "parameters": {"R": resistance * _off(random), "C": capacity * _off(random)},
        "model": {"A": "1 - 1 / (R * C)", "B": "1 / C", "E": "1 / (R * C)"},
        "schedule": {"series": outside.tolist(), **daily},
        "cost": {"price": {"series": price.tolist(), **daily}, "violation": 1},
        "limits": {"input": {"lower": 0, "upper": 18}, "state": {"lower": 19, "upper": 23}},
    }

    def cost(x, u, _, k):
        return price[k % len(day)] * u[0] + _outside(x, 19, 23)

    rate = 1 / (resistance * capacity)
    scenario = {"horizon": 16, "agents": {"room": agent}}
    matrices = np.array([[1 - rate]]), np.array([[1 / capacity]])
    drive = lambda k: rate * outside[k % len(day)]  # noqa: E731
    return Design(scenario, *matrices, drive, np.array([20.0]), [0], 0.05, 0.02, cost)


def cascade(random):
    """Two vessels in series. Only the second has a sensor, so the agent has a Kalman filter."""
    rates, gain = random.uniform(0.1, 0.3, 2), random.uniform(0.1, 0.3)

    def matrices(rates, gain):
        return np.array([[1 - rates[0], 0], [rates[1], 1 - rates[1]]]), np.array([[gain], [0]])

    A, B = matrices(rates * _off(random, 2), gain * _off(random))
    target = {"steps": {0: 1, EPISODE // 2: 0.5}, "repeat": EPISODE}
    agent = {
        "model": {"A": A.tolist(), "B": B.tolist(), "C": [[0, 1]]},
        "estimator": {"sensor_noise": 0.02},
        "cost": {"output": 1, "move": 0.1, "setpoint": {"output": target}},
        "limits": {"input": {"lower": 0, "upper": 4}},
    }

    def cost(x, u, last, k):
        return (x[1] - (1 if k % EPISODE < EPISODE // 2 else 0.5)) ** 2 + 0.1 * (u - last)[0] ** 2

    scenario = {"horizon": 15, "agents": {"vessels": agent}}
    true = matrices(rates, gain)
    return Design(scenario, *true, lambda k: 0, np.full(2, 0.5), [1], 0.01, 0.02, cost)


def level(random):
    """A tank that integrates a daily inflow less its pump. Its area is learned."""
    area = random.uniform(5, 15)
    inflow = 0.5 + 0.4 * np.sin(2 * np.pi * np.arange(EPISODE) / EPISODE)
    agent = {
        "parameters": {"area": area * _off(random)},
        "model": {"A": 1, "B": "-1 / area", "E": "1 / area"},
        "schedule": {"series": inflow.tolist(), "repeat": EPISODE},
        "cost": {"Q": 1, "move": 0.5, "violation": 20, "setpoint": {"state": 1}},
        "limits": {"input": {"lower": 0, "upper": 2}, "state": {"lower": 0.5, "upper": 1.5}},
    }

    def cost(x, u, last, _):
        return (x[0] - 1) ** 2 + 0.5 * (u - last)[0] ** 2 + 20 * _outside(x, 0.5, 1.5)

    scenario = {"horizon": 10, "agents": {"tank": agent}}
    drive = lambda k: inflow[k % EPISODE] / area  # noqa: E731
    return Design(scenario, np.eye(1), -np.eye(1) / area, drive, np.ones(1), [0], 0.02, 0, cost)


KINDS = lags, room, cascade, level


class Unkind(gymnasium.Env):
    """Every 24 seeds in a row have each kind with each trouble."""

    def __init__(self, seed, trouble=None, kind=None, fault=None):
        """`fault` has the steps at which the trouble strikes, if it is not a lasting one."""
        random = np.random.default_rng(seed)
        self.kind = kind or KINDS[seed % len(KINDS)]
        self.trouble = trouble or TROUBLES[seed // len(KINDS) % len(TROUBLES)]
        self.design = self.kind(random)
        self.scenario = self.design.scenario | {
            "simulation": {"episode_steps": EPISODE, "episodic": bool(random.integers(2))}
        }
        first = int(random.integers(30, 450))
        self.fault = (
            range(first, first + int(random.integers(100, 300))) if fault is None else fault
        )
        self._wild = random.choice([32767.0, -999.0, 85.0])
        self._load = self.design.noise * random.uniform(2, 5) * random.choice([-1, 1])
        self._hours = random.uniform(0, 1), random.uniform(0.1, 0.3)
        self._knee = random.uniform(0.2, 0.5)
        self.observation_space = gymnasium.spaces.Box(
            -np.inf, np.inf, (len(self.design.measured),), float
        )
        self.action_space = gymnasium.spaces.Box(-1e3, 1e3, (self.design.B.shape[1],), float)
        self._highest = meshmpc.load(self.scenario).world.input_limits.upper
        self.age, self.costs = 0, []  # over its whole life

    def reset(self, *, seed=None, options=None):
        self._random, self._k, self.x = np.random.default_rng(seed), 0, self.design.start
        self._acting = self._commanded = np.zeros(self.action_space.shape)
        self._last_reading = self.x[self.design.measured]
        return self._read(), {}

    def step(self, inputs):
        design, inputs = self.design, np.array(inputs, float)
        self.costs.append(design.cost(self.x, inputs, self._commanded, self._k))
        self._commanded, self._acting = inputs, self._delivered(inputs)
        noise = design.noise * self._random.normal(size=len(self.x))
        self.x = design.A @ self.x + design.B @ self._acting + design.drive(self._k) + noise
        start, length = self._hours
        if self.trouble == "load" and (2 * self._k / EPISODE - start) % 1 < length:
            self.x[0] += self._load
        self._k, self.age = self._k + 1, self.age + 1
        return self._read(), -self.costs[-1], False, False, {}

    def _delivered(self, inputs):
        acting = inputs.copy()
        if self.trouble == "saturation":  # beyond the knee, an input has a quarter of its effect
            knee = self._knee * self._highest
            acting = np.minimum(acting, knee + (acting - knee) / 4)
        if self.trouble == "stuck" and self.age in self.fault:
            acting[0] = self._acting[0]
        return acting

    def _read(self):
        design = self.design
        noise = design.sensor_noise * self._random.normal(size=len(design.measured))
        reading = self.x[design.measured] + noise
        if self.age in self.fault:
            if self.trouble == "wild" and (self.age - self.fault.start) % 37 == 0:
                reading[0] = self._wild
            if self.trouble in ("frozen", "dead"):
                reading[0] = self._last_reading[0] if self.trouble == "frozen" else 0
        self._last_reading = reading
        return reading

    def as_plant(self, seed=0):
        return meshmpc.environment_plant(self.scenario, lambda: self, seed=seed)


def true_cost(plant, policy, episodes):
    """Of an episode in deployment mode, after any fault. Every policy meets the same noise."""
    plant.fault, plant.costs = range(0), []
    with meshmpc.Controller(plant.scenario, policy, period=60) as controller:
        names = meshmpc.load(plant.scenario).names
        for episode in range(episodes):
            readings, _ = plant.reset(seed=7_000_000 + episode)
            controller.reset()
            for _ in range(EPISODE):
                inputs = controller.act(dict(zip(names, readings, strict=True)))
                readings, *_ = plant.step(np.concatenate([*inputs.values()]))
    return float(np.sum(plant.costs)) / episodes
