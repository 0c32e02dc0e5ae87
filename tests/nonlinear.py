"""Nonlinear plants, each as a scenario and again as plain functions for a central MPC by IPOPT.

This file imports nothing of meshmpc.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import yaml

BUILT_IN = Path(__file__).parents[1] / "meshmpc/scenario/builtin"


@dataclass
class Plant:
    """`move` and `cost` take the network's states, its inputs and the step. So does `excess`."""

    scenario: dict
    move: Callable
    cost: Callable  # also takes the inputs of the step before
    first: list
    lower: list
    upper: list
    before: list
    excess: Callable = lambda x, u, k: []  # each is to be at most zero, at a price of `penalty`
    penalty: float = 0
    held: Callable | None = None  # as `move`, but with each neighbour's states standing still

    def central(self, steps, is_held=False):
        """The cost of a closed loop, and the value of its first plan. It keeps its signals."""
        N, n, m = self.scenario["horizon"], len(self.first), len(self.lower)
        X, U, p = ca.SX.sym("x", n, N), ca.SX.sym("u", m, N), ca.SX.sym("p", n + m + 1)
        x, before, total, gaps, excesses = p[:n], p[n:-1], 0, [], []
        for stage in range(N):
            k = p[-1] + stage
            total += self.cost(x, U[:, stage], before, k)
            gaps.append(
                ca.vertcat(*(self.held if is_held else self.move)(x, U[:, stage], k)) - X[:, stage]
            )
            x, before = X[:, stage], U[:, stage]
            excesses += self.excess(x, before, k + 1)
        S = ca.SX.sym("s", len(excesses))
        problem = {
            "x": ca.vertcat(ca.vec(U), ca.vec(X), S),
            "p": p,
            "f": total + self.penalty * ca.sum1(S),
            "g": ca.vertcat(*gaps, ca.vertcat(*excesses) - S),
        }
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
        solver, free = ca.nlpsol("central", "ipopt", problem, quiet), np.full(n * N, np.inf)
        bounds = {
            "lbx": np.r_[np.tile(self.lower, N), -free, np.zeros(len(excesses))],
            "ubx": np.r_[np.tile(self.upper, N), free, np.full(len(excesses), np.inf)],
            "lbg": np.r_[np.zeros(n * N), np.full(len(excesses), -np.inf)],
            "ubg": 0,
        }
        x, u, paid, values = np.array(self.first), np.array(self.before), 0.0, []
        guess = np.r_[np.tile(u, N), np.tile(x, N), np.zeros(len(excesses))]
        self.states, self.inputs = [], []
        for k in range(steps):
            self.states.append(x)
            found = solver(x0=guess, p=np.r_[x, u, k], **bounds)
            assert solver.stats()["success"]
            guess, before = found["x"].full().ravel(), u
            u = guess[:m]
            self.inputs.append(u)
            values.append(float(found["f"]))
            paid += float(self.cost(x, u, before, k))
            paid += self.penalty * sum(max(0, float(each)) for each in self.excess(x, u, k))
            x = np.array([float(each) for each in self.move(x, u, k)])
        return paid, values[0]


def runge_kutta(rates, dt, pieces, is_held=False):
    def move(x, u, k):
        x = start = ca.vertcat(*(x[i] for i in range(x.shape[0])))
        h = dt / pieces

        def f(at):
            return ca.vertcat(*rates(at, u, start if is_held else at))

        for _ in range(pieces):
            a = f(x)
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        return ca.vertsplit(x)

    return move


def pendulums(gravity=9.0, **more):
    """Two on a spring are swung past the horizontal, where they are unstable."""
    agents = {
        name: {
            "states": ["angle", "speed"],
            "inputs": ["torque"],
            "parameters": {"g": gravity, "w": 0.2},
            "model": {
                "equations": {
                    "angle": "angle + 0.05 * speed",
                    "speed": f"speed + 0.05 * (torque - g*sin(angle) + 2*sin({other}.angle-angle))",
                }
            },
            "cost": {
                "Q": [10, 0.1],
                "R": 0.01,
                "setpoint": {"state": [wanted, 0]},
                "formulas": [{"square": "speed * cos(angle)", "weight": "w"}],
            },
            "limits": {"input": {"lower": -12, "upper": 12}},
            **more,
        }
        for name, other, wanted in (("a", "b", 2.4), ("b", "a", 1.0))
    }

    def move(x, u, k):
        def one(angle, speed, torque, other):
            pull = torque - gravity * ca.sin(angle) + 2 * ca.sin(other - angle)
            return [angle + 0.05 * speed, speed + 0.05 * pull]

        return one(x[0], x[1], u[0], x[2]) + one(x[2], x[3], u[1], x[0])

    def cost(x, u, before, k):
        return sum(
            10 * (x[2 * i] - wanted) ** 2
            + (0.1 + 0.2 * ca.cos(x[2 * i]) ** 2) * x[2 * i + 1] ** 2
            + 0.01 * u[i] ** 2
            for i, wanted in enumerate((2.4, 1.0))
        )

    return Plant(
        {"horizon": 12, "agents": agents}, move, cost, [0.0] * 4, [-12] * 2, [12] * 2, [0, 0]
    )


def stirred_reactors():
    """The built-in, in continuous time and in kelvin. The central MPC integrates it as a whole."""
    wanted = np.array([[0.88, 0.84, 0.82], [0.7, 0.45, 0.3], [0.85, 0.75, 0.65]])

    def rates(x, u, upstream):
        found = []
        for i in range(3):
            c, T = x[2 * i], x[2 * i + 1]
            feed, warmth = (upstream[2 * i - 2], upstream[2 * i - 1]) if i else (1, 350)
            made = 7.2e10 * ca.exp(-8750 / T) * c
            found += [feed - c - made, warmth - T + 209 * made + 2.09 * (u[i] - T)]
        return found

    def cost(x, u, before, k):
        total = 0
        for i, (first, second, third) in enumerate(wanted.T.tolist()):
            now = first + (k >= 10) * (second - first) + (k >= 40) * (third - second)
            total += 100 * (x[2 * i] - now) ** 2 + 0.002 * (u[i] - before[i]) ** 2
        return total

    def excess(x, u, k):
        return [x[2 * i + 1] - 345 for i in range(3)]

    scenario = yaml.safe_load((BUILT_IN / "reactors.yaml").read_text())
    first, inputs = [0.88, 324, 0.84, 311, 0.82, 305], ([280] * 3, [330] * 3, [300] * 3)
    held = runge_kutta(rates, 0.2, 8, is_held=True)
    return Plant(scenario, runge_kutta(rates, 0.2, 8), cost, first, *inputs, excess, 1, held)


def pumped_towers():
    """Only a bill: power grows with the cube of the flow, and with the head that it lifts to."""
    prices = [0.1, 0.1, 0.1, 0.3, 0.3, 0.3]
    agents = {
        name: {
            "states": ["level"],
            "inputs": ["flow"],
            "model": {"equations": {"level": f"level + 0.5 * flow - 0.3 * sqrt(level) - {taken}"}},
            "meters": {
                "power": {
                    "of": "flow * (2 + level) + flow^3",
                    "buy": {"series": prices, "repeat": 6},
                }
            },
            "limits": {
                "input": {"lower": 0, "upper": 3},
                "formulas": [{"of": "log(1 + level)", "lower": 0.7, "violation": 40}],
            },
            "plant": {"initial": 1.5},
        }
        for name, taken in (("low", "0.3 * high.flow"), ("high", 0))
    }

    def move(x, u, k):
        return [x[i] + 0.5 * u[i] - 0.3 * ca.sqrt(x[i]) - 0.3 * u[1] * (i == 0) for i in (0, 1)]

    def cost(x, u, before, k):
        price = 0.1 + 0.2 * (ca.fmod(k, 6) > 2.5)
        return price * sum(u[i] * (2 + x[i]) + u[i] ** 3 for i in (0, 1))

    def excess(x, u, k):
        return [0.7 - ca.log(1 + x[i]) for i in (0, 1)]

    scenario = {"horizon": 8, "agents": agents}
    return Plant(scenario, move, cost, [1.5, 1.5], [0, 0], [3, 3], [0, 0], excess, 40)
