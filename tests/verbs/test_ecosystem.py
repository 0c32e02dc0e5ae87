import asyncio

import control
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import meshmpc

A, B = [[-1, 0.5, 0.2], [0, -2, 0], [0.3, 0, -0.5]], [[0, 0], [1, 0], [0, 2]]
COST, STATE = {"Q": 1, "R": 0.1}, {"a": [1, -1], "b": [2]}
BY_HAND = {
    "a": {
        "model": {"A": [[-1, 0.5], [0, -2]], "B": [0, 1], "coupling": {"b": [0.2, 0]}},
        "cost": COST,
    },
    "b": {"model": {"A": -0.5, "B": 2, "coupling": {"a": [0.3, 0]}}, "cost": COST},
}


def action(scenario):
    return np.concatenate([*meshmpc.solve(scenario, STATE, runtime="local").action.values()])


@pytest.mark.parametrize(("dt", "time"), [(0, "continuous"), (0.5, "discrete")])
def test_python_control_models_give_the_hand_written_input(dt, time):
    expected = action({"horizon": 5, "time": time, "dt": 0.5, "agents": BY_HAND})
    whole = control.ss(A, B, np.eye(3), 0, dt, states=["p", "v", "q"], inputs=["push", "pump"])
    parts = {
        "a": {"states": ["p", "v"], "inputs": ["push"], "cost": COST},
        "b": {"states": [2], "inputs": [1], "cost": COST},
    }
    cut = meshmpc.cut(whole, parts, horizon=5, dt=0.5)
    assert meshmpc.check(cut, period=60).agents[0].states == ["p", "v"]
    np.testing.assert_allclose(action(cut), expected, atol=1e-12)
    agents = {
        "a": meshmpc.agent(
            (np.array(A)[:2, :2], np.array([0, 1])), coupling={"b": [0.2, 0]}, cost=COST
        ),
        "b": meshmpc.agent(control.ss(-0.5, 2, 1, 0, dt), coupling={"a": [0.3, 0]}, cost=COST),
    }
    np.testing.assert_allclose(
        action(meshmpc.network(agents, horizon=5, dt=0.5)), expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ({"states": [0], "inputs": [0]}, "no agent has the states 1"),
        ({"states": [0, 1, 2], "inputs": [0]}, "belongs to a already"),
        ({"states": [0, 7], "inputs": [0]}, "the system has no 7"),
    ],
)
def test_a_cut_must_give_each_signal_one_owner(first, message):
    with pytest.raises(meshmpc.InputError, match=message):
        meshmpc.cut((A, B), {"a": first, "b": {"states": [2], "inputs": [1]}}, horizon=2)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize("name", ["academic", "power"])
def test_the_environment_passes_gymnasiums_checker(name):
    environment = meshmpc.as_environment(name)
    check_env(environment, skip_render_check=True)
    assert environment.reset(seed=0)[0] in environment.observation_space


def test_own_loop_environment_plant_and_simulator_agree(academic_run):
    expected = meshmpc.evaluate("academic", academic_run, episodes=1, seed=4, runtime="local").costs
    plant = meshmpc.environment_plant(
        "academic", lambda: meshmpc.as_environment("academic"), seed=4
    )
    found = meshmpc.evaluate("academic", academic_run, episodes=1, plant=plant, runtime="local")
    assert found.costs == pytest.approx(expected)

    environment, total, over = meshmpc.as_environment("academic"), 0, False
    seen, _ = environment.reset(seed=4)
    with meshmpc.Controller("academic", academic_run, mode="training") as controller:
        while not over:
            inputs = controller.act(dict(zip("123", seen.reshape(3, 2), strict=True)))
            seen, reward, _, over, _ = environment.step(np.concatenate([*inputs.values()]))
            total -= reward
    assert [total] == pytest.approx(expected)


def test_gymnasiums_pendulum_is_held_upright():
    class NearTheTop(gymnasium.Wrapper):
        def reset(self, seed=None):
            return self.env.reset(seed=seed, options={"x_init": 0.15, "y_init": 0.1})

    upright = meshmpc.agent(
        ([[0, 1], [15, 0]], [0, 3]),
        cost={"Q": 1, "R": 0.01, "terminal": "riccati"},
        limits={"input": {"lower": -2, "upper": 2}},
    )
    scenario = meshmpc.network({"arm": upright}, horizon=10, time="continuous", dt=0.05)

    def make():
        return NearTheTop(gymnasium.make("Pendulum-v1"))

    with pytest.raises(meshmpc.InputError, match="gives 3 numbers"):
        meshmpc.environment_plant(scenario, make)
    plant = meshmpc.environment_plant(
        scenario, make, observe=lambda o: [np.arctan2(o[1], o[0]), o[2]]
    )
    states = meshmpc.evaluate(scenario, episodes=1, plant=plant, runtime="local").states[0]
    assert np.abs(states[-1]).max() < 0.05 * np.abs(states[0]).max()


def test_the_api_works_inside_a_running_event_loop():
    scenario = {"horizon": 5, "agents": BY_HAND}

    async def notebook_cell():
        with meshmpc.Controller(scenario, mode="training") as controller:
            return action(scenario), np.concatenate([*controller.act(STATE).values()])

    solved, acted = asyncio.run(notebook_cell())
    np.testing.assert_allclose(acted, solved, atol=1e-4)
