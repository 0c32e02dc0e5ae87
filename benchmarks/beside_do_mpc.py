"""A nonlinear step beside that of do-mpc (Fiedler et al., 2023), on the built-in `reactors`.

pip install do-mpc==5.1.2
python benchmarks/beside_do_mpc.py

do-mpc solves the whole network by IPOPT, with its default collocation. Both control the same
simulator for one episode, in one process, and the times are processor times.
"""

import time
from collections.abc import Callable
from typing import Any

import casadi
import do_mpc
import numpy as np
from common import machine, row

import meshmpc

NETWORK = meshmpc.load("reactors")
STEPS, HORIZON = NETWORK.file.simulation.episode_steps, NETWORK.file.horizon


def wanted(step: int) -> list[float]:
    schedules = (NETWORK.values[name]["cost.setpoint.state"] for name in NETWORK.names)
    return [each.at(np.array([step]))[0, 0] for each in schedules]


def by_do_mpc() -> Callable[[Any], Any]:
    model = do_mpc.model.Model("continuous")
    c, T = (model.set_variable("_x", name, (3, 1)) for name in "cT")
    jacket, setpoint = (
        model.set_variable("_u", "jacket", (3, 1)),
        model.set_variable("_tvp", "r", (3, 1)),
    )
    made = 7.2e10 * casadi.exp(-8750 / T) * c
    model.set_rhs("c", casadi.vertcat(1, c[:2]) - c - made)
    model.set_rhs("T", casadi.vertcat(350, T[:2]) - T + 209 * made + 2.09 * (jacket - T))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 0.2
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=casadi.DM(0), lterm=100 * casadi.sumsqr(c - setpoint))
    mpc.set_rterm(jacket=0.002)
    mpc.bounds["lower", "_u", "jacket"], mpc.bounds["upper", "_u", "jacket"] = 280, 330
    mpc.set_nl_cons("hot", T, ub=345, soft_constraint=True, penalty_term_cons=1)
    ahead = mpc.get_tvp_template()

    def foreseen(now: Any) -> Any:
        for stage in range(HORIZON + 1):
            ahead["_tvp", stage, "r"] = wanted(round(np.ravel(now)[0] / 0.2) + stage)
        return ahead

    mpc.set_tvp_fun(foreseen)
    mpc.setup()
    first = np.array([agent.plant.initial for agent in NETWORK.agents.values()])
    mpc.x0, mpc.u0 = first.T.ravel(), np.full(3, 300.0)
    mpc.set_initial_guess()
    return lambda states: mpc.make_step(states.reshape(3, 2).T.reshape(-1, 1)).ravel()


def by_meshmpc() -> Callable[[Any], Any]:
    controller = meshmpc.Controller(NETWORK)

    def decide(states: Any) -> Any:
        found = controller.act(dict(zip(NETWORK.names, states.reshape(3, 2), strict=True)))
        return np.hstack([*found.values()])

    return decide


def episode(decide: Callable[[Any], Any]) -> tuple[float, float, float]:
    """The cost, and the median and the longest step in milliseconds."""
    plant, cost, times = meshmpc.as_environment(NETWORK), 0.0, []
    states = plant.reset(seed=0)[0]
    for _ in range(STEPS):
        began = time.process_time()
        inputs = decide(states)
        times.append(1e3 * (time.process_time() - began))
        states, reward, *_ = plant.step(inputs)
        cost -= reward
    return cost, float(np.median(times)), max(times)


if __name__ == "__main__":
    print(machine())
    row("", "cost", "median step in ms", "longest")
    row("do-mpc", *episode(by_do_mpc()))
    row("meshmpc", *episode(by_meshmpc()))
