import gc
import tracemalloc

import numpy as np
import pytest
from networks import like_agents
from scipy.integrate import solve_ivp

import meshmpc
from meshmpc.mpc.expressions import ExpressionError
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


def integrating(equation):
    agent = {"states": ["x"], "inputs": ["u"], "model": {"A": -1, "B": 1}, "cost": {"Q": 1, "R": 1}}
    agent["plant"] = {"equations": [equation], "initial": [1]}
    top = {"horizon": 2, "time": "continuous", "dt": 1, "simulation": {"episode_steps": 1000}}
    plant = meshmpc.as_environment(top | {"agents": {"a": agent}})
    plant.reset(seed=0)
    return plant


def test_integrating_a_plant_keeps_no_memory():
    plant = integrating("u - x * abs(x)")
    assert plant.step([0])[0] == pytest.approx([0.5], rel=1e-7)  # x = 1 / (1 + t)
    tracemalloc.start()
    for _ in range(500):
        plant.step([1])
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 50_000


@pytest.mark.filterwarnings("ignore:Excess work done")
@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("-5 * x / abs(x)", "too stiff, after 20% of a step"),
        ("-3 - sqrt(x)", "equations.* at x = -"),
    ],
)
def test_a_plant_that_leaves_its_equations_within_a_step_says_so(equation, words):
    with pytest.raises(ExpressionError, match=words):
        integrating(equation).step([0])
