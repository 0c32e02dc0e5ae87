"""Times training steps of dmpcrl, the authors' library. It runs in an environment of its own.

PEER_PYTHON benchmarks/peer.py PROBLEM.json SOLVER STEPS

speed.py writes the problem. The peer learns the discrete-time matrices; on the power network that
spares it the matrix exponential. The last line printed is JSON.
"""

import contextlib
import io
import json
import sys
import time
from pathlib import Path

import casadi as cs
import gymnasium
import numpy as np
from csnlp import Nlp
from dmpcrl.agents.lstd_ql_coordinator import LstdQLearningAgentCoordinator
from dmpcrl.core.admm import g_map
from dmpcrl.mpc.mpc_admm import MpcAdmm
from mpcrl import LearnableParameter, LearnableParametersDict
from mpcrl.core.experience import ExperienceReplay

OPTIONS = {
    "ipopt": {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}},
    "osqp": {"osqp": {"verbose": False, "eps_abs": 1e-7, "eps_rel": 1e-7}},
    "qrqp": {"print_iter": False, "print_header": False, "print_info": False},
}


class Local(MpcAdmm):
    def __init__(self, problem, index, solver):
        agent, horizon, discount = problem["agents"][index], problem["horizon"], problem["discount"]
        super().__init__(Nlp(), horizon)
        self.horizon, self.rho = horizon, problem["penalty"]
        self.nx_l, self.nu_l = n, m = np.shape(agent["blocks"]["B"])
        self.starts = {name: np.array(value, ndmin=2) for name, value in agent["blocks"].items()}
        p = {name: self.parameter(name, value.shape) for name, value in self.starts.items()}
        neighbours = agent["neighbours"]
        x, copies = self.augmented_state(len(neighbours), sum(j < index for j in neighbours), n)
        u, _ = self.action("u", m, lb=agent["input"][0], ub=agent["input"][1])
        rows = agent["limited"]
        slack, _, _ = self.variable("slack", (len(rows), horizon), lb=0)
        lower, upper, price = (cs.DM(agent[key]) for key in ("lower", "upper", "price"))
        cost = p["offset"]
        for k in range(horizon):
            pulls = (p[f"A{j}"] @ copies[n * s : n * (s + 1), k] for s, j in enumerate(neighbours))
            following = p["A"] @ x[:, k] + p["B"] @ u[:, k] + p["b"] + sum(pulls)
            self.constraint(f"move{k}", following, "==", x[:, k + 1])
            self.constraint(f"low{k}", lower + p["low"] - slack[:, k], "<=", x[rows, k + 1])
            self.constraint(f"high{k}", x[rows, k + 1], "<=", upper + p["high"] + slack[:, k])
            stage = cs.bilin(agent["Q"], x[:, k]) + cs.bilin(agent["R"], u[:, k])
            cost += discount**k * (stage + cs.dot(price, slack[:, k]))
            cost += cs.dot(p["f"], cs.vertcat(x[:, k], u[:, k]))
        try:
            self.set_local_cost(cost, self.rho)
        except TypeError:  # 1.0.0 reads self.rho
            self.set_local_cost(cost)
        self.init_solver(OPTIONS[solver], solver=solver)

    def learnable(self):
        return LearnableParametersDict(
            LearnableParameter(name, value.shape, value, sym=self.parameters[name])
            for name, value in self.starts.items()
        )


class Plant(gymnasium.Env):
    """The believed model with a little noise. It notes when each step is taken."""

    def __init__(self, problem, steps):
        self.problem, self.steps = problem, steps

    def reset(self, *, seed=None, options=None):
        self.times, self.actions, self.random = [], [], np.random.default_rng(0)
        self.state = np.array(self.problem["state"])[:, None]
        return self.state, {}

    def step(self, action):
        self.times.append(time.perf_counter())
        self.actions.append(np.ravel(action).tolist())
        cost, noise = float((self.state**2).sum()), self.random.uniform(-0.01, 0, self.state.shape)
        self.state = self.problem["A"] @ self.state + self.problem["B"] @ np.array(action) + noise
        return self.state, cost, False, len(self.times) > self.steps, {}


def main(path, solver, steps):
    problem = json.loads(Path(path).read_text())
    problem |= {key: np.array(problem[key]) for key in "AB"}
    for agent in problem["agents"]:
        agent |= {key: cs.DM(agent[key]) for key in "QR"}
    count = len(problem["agents"])
    agents = [Local(problem, index, solver) for index in range(count)]
    adjacency = np.array(
        [[int(j in a["neighbours"]) for j in range(count)] for a in problem["agents"]]
    )
    # The coordinator insists on a centralised MPC, and solves it once, before the timed steps.
    spare = Local(problem, 0, solver)
    coordinator = LstdQLearningAgentCoordinator(
        mpc_cent=spare,
        update_strategy=problem["update_every"],
        discount_factor=problem["discount"],
        learning_rate=problem["rate"],
        learnable_parameters=spare.learnable(),
        fixed_parameters=spare.fixed_pars_init,
        n=count,
        mpc_dist_list=agents,
        learnable_dist_parameters_list=[agent.learnable() for agent in agents],
        fixed_dist_parameters_list=[agent.fixed_pars_init for agent in agents],
        G=g_map(adjacency),
        Adj=adjacency,
        rho=problem["penalty"],
        experience=ExperienceReplay(maxlen=100, sample_size=15, include_latest=10),
        hessian_type="none",
    )
    whole = coordinator.state_value
    coordinator.state_value = lambda state, *rest: whole(state[: spare.nx_l], *rest)
    plant = Plant(problem, int(steps))
    with contextlib.redirect_stdout(io.StringIO()):
        coordinator.train(plant, episodes=1, seed=0)
    if len(plant.times) <= int(steps):
        sys.exit("the peer's solver failed")
    print(
        json.dumps({"seconds": float(np.median(np.diff(plant.times))), "action": plant.actions[0]})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
