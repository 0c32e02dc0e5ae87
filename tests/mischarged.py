"""Plants that charge otherwise than their agents believe, and their best linear control."""

import gymnasium
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

A, B, COUPLING, NOISE = np.array([[0.95, 0.2], [0, 0.9]]), np.array([[0.1], [0.5]]), 0.05, 0.1


def mischarged(believed, charged=None, size=2, **keys):
    """A chain whose agents weigh the input by `believed`, while the plant does by `charged`."""
    agent = {
        "model": {"A": A.tolist(), "B": B.tolist()},
        "cost": {"Q": 1, "R": believed},
        "limits": {"input": {"lower": -5, "upper": 5}},
        "plant": {"noise": {"std": NOISE}, "cost": {"R": charged or believed}},
    }
    if size == 1:
        return {"horizon": 8, "discount": 0.95, "agents": {"1": agent}} | keys
    agent["model"]["coupling"] = {"neighbour": [[0, 0], [0, COUPLING]]}
    network = {"shape": "chain", "size": size, "agent": agent}
    return {"horizon": 8, "discount": 0.95, "network": network} | keys


class Chain(gymnasium.Env):
    """That chain, written anew. One reward for all, of the state that a step ends in."""

    def __init__(self, charged, size=2, unit=1.0, bonus=0.0):
        self.charged, self.size, self.unit, self.bonus = charged, size, unit, bonus
        neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
        self.A = block_diag(*[A] * size) + np.kron(neighbours, [[0, 0], [0, COUPLING]])
        self.B = block_diag(*[B] * size)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 * size,), np.float64)
        self.action_space = gymnasium.spaces.Box(-5, 5, (size,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(2 * self.size)
        return self.x, {}

    def step(self, u):
        self.x = self.A @ self.x + self.B @ u + NOISE * self.np_random.normal(size=len(self.x))
        cost = self.x @ self.x + self.charged * u @ u
        return self.x, self.bonus - self.unit * cost, False, False, {}

    def lqr_cost(self, seeds, steps=100):
        """The mean cost of an episode under the optimal linear feedback, in the plain unit."""
        R = self.charged * np.eye(self.size)
        P = solve_discrete_are(self.A, self.B, np.eye(len(self.A)), R)
        gain, total = np.linalg.solve(R + self.B.T @ P @ self.B, self.B.T @ P @ self.A), 0
        for seed in seeds:
            self.reset(seed=seed)
            total += sum(self.bonus - self.step(-gain @ self.x)[1] for _ in range(steps))
        return total / self.unit / len(seeds)
