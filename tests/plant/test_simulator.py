import numpy as np
import pytest
from networks import like_agents
from scipy.integrate import solve_ivp

import meshmpc
from meshmpc.plant.noise import EVALUATION, TRAINING, DrawnNoise
from meshmpc.plant.simulator import Simulator


@pytest.mark.parametrize("size", [4, 150])  # a dense exponential, and a sparse one
def test_the_whole_network_is_integrated_exactly(size):
    data = like_agents(shape="chain", size=size) | {"time": "continuous", "dt": 0.7}
    del data["network"]["agent"]["plant"]["noise"]
    world, u = meshmpc.load(data).world, np.linspace(-1, 1, size)
    plant = Simulator(world, DrawnNoise(world, 0, TRAINING))
    A = np.kron(np.eye(size), [[0.9, 0.35], [0, 1.1]])
    A += np.kron(np.eye(size, k=1) + np.eye(size, k=-1), [[0, 0], [0, -0.1]])
    exact = solve_ivp(
        lambda _, x: A @ x + np.kron(u, [0.0813, 0.2]),
        (0, 0.7),
        plant.states,
        rtol=1e-12,
        atol=1e-12,
    )
    plant.apply(u)
    np.testing.assert_allclose(plant.states, exact.y[:, -1], atol=1e-9)


def test_noise_is_common_on_request_and_evaluation_never_sees_trainings():
    common, separate = (
        meshmpc.load(d).world for d in ("academic", like_agents(shape="chain", size=3))
    )
    draws = [
        DrawnNoise(w, 0, s).at(0, 0)[::2]
        for w in (common, separate)
        for s in (TRAINING, EVALUATION)
    ]
    assert [len(set(draw)) for draw in draws] == [1, 1, 3, 3]
    assert not set(draws[0]) & set(draws[1])


def test_a_scripted_change_takes_effect_at_its_step():
    agent = {
        "model": {"A": 0, "B": 1},
        "cost": {"Q": 1, "R": 1},
        "plant": {"changes": [{"step": 2, "B": 3}]},
    }
    world = meshmpc.load({"horizon": 1, "agents": {"a": agent}}).world
    plant = Simulator(world, DrawnNoise(world, 0, TRAINING))
    assert [plant.apply(np.ones(1)) or plant.states[0] for _ in range(4)] == [1, 1, 3, 3]
