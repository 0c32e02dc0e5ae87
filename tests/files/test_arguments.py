"""What users of NumPy, pandas, SciPy and python-control have in hand, and what people type."""

from types import SimpleNamespace

import control
import gymnasium
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import sparse

import meshmpc

A, B = np.array([[0.9, 0.2], [0, 0.8]]), np.array([[0.1], [1]])
COST, NAMES = {"Q": 1, "R": 0.1}, ["p", "v"]


def network(system=(A, B), **sections):
    return meshmpc.network({"a": meshmpc.agent(system, cost=COST, **sections)}, horizon=5)


def check_answer(scenario, state=(1, -2)):
    """Against the Riccati recursion."""
    P = np.zeros((2, 2))
    for _ in range(5):
        K = B.T @ P @ A / (0.1 + B.T @ P @ B)
        P = np.eye(2) + A.T @ P @ (A - B @ K)
    found, x = meshmpc.solve(scenario, {"a": state}, runtime="local"), np.array([1, -2])
    assert found.value == pytest.approx(x @ P @ x)
    assert found.action["a"] == pytest.approx(-K @ x)


def test_labels_decide():
    labelled = control.ss(A, B, np.eye(2), 0, dt=1, states=NAMES)
    check_answer(network(labelled, states=["v", "p"]), [-2, 1])
    frames = pd.DataFrame(A, NAMES, NAMES)[["v", "p"]], pd.DataFrame(B, NAMES, ["u"])[::-1]
    state = pd.Series({"v": -2, "p": 1})
    for given in (state, state.to_frame(), state.to_frame().T, state.to_dict()):
        check_answer(network(frames), given)
    model = dict(zip("AB", frames, strict=True))
    check_answer({"horizon": 5, "agents": {"a": {"model": model, "cost": COST}}}, state)
    with pytest.raises(meshmpc.InputError, match="has v, q, but no 'p'"):
        check_answer(network(frames), pd.Series({"v": -2, "q": 1}))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form", [np.asmatrix, sparse.csr_array, sparse.coo_matrix, np.complex128, np.longdouble]
)
def test_any_kind_of_array(form):
    check_answer(network((form(A), form(B))), form(np.array([[1], [-2]])))
    model = {"A": form(A), "B": form(B)}
    check_answer({"horizon": 5, "agents": {"a": {"model": model, "cost": COST}}}, np.int8([1, -2]))


@pytest.mark.parametrize(
    "typed",
    [
        "{A: [0.9 0.2; 0 0.8], B: [0.1; 1]}",
        "{A: '[0.9, 0.2; 0, 0.8]', B: [0.1 1]}",
        "{A: [[0.9 0.2], [0 0.8]], B: [0.1, sin(pi / 2)]}",
        "{A: [1 - 0.1 0.2; -0 1-0.2;], B: [0.1 +1]}",
    ],
)
def test_matrices_as_people_type_them(typed):
    check_answer({"horizon": 5, "agents": {"a": {"model": yaml.safe_load(typed), "cost": COST}}})


def test_a_weight_may_be_indefinite_by_its_rounding_alone():
    def loaded(Q):
        return meshmpc.network({"a": meshmpc.agent((A, B), cost={"Q": Q, "R": 1})}, horizon=2)

    Q = loaded([[0.11, 0.22], [0.22, 0.43]]).problems[0].cost.Q
    assert np.linalg.eigvalsh(Q)[0] > -1e-12
    assert pytest.approx(np.array([[0.11, 0.22], [0.22, 0.43]]), abs=0.005) == Q
    with pytest.raises(meshmpc.InputError, match="indefinite"):
        loaded([[0.11, 0.25], [0.25, 0.43]])


def test_what_has_no_right_answer_is_refused():
    with pytest.raises(meshmpc.InputError, match=r"system\.A: is complex"):
        network((A + 0.1j, B))
    slow = network(limits={"rate": {"lower": -0.5, "upper": 0.5}})
    with pytest.raises(meshmpc.InputError, match=r"from 0 its rate limit allows 0\.5"):
        meshmpc.solve(slow, {"a": [1, -2]}, {"a": [1]}, runtime="local")
    plant = meshmpc.as_environment("academic")
    plant.reset(seed=0)
    for action in ([0.5], [0, np.nan, 0]):
        with pytest.raises(meshmpc.InputError, match="3 finite numbers"):
            plant.step(action)


def test_sample_times():
    systems = control.ss(A, B, np.eye(2), 0, dt=3 * 0.1), SimpleNamespace(A=A, B=B, ts=0.3)
    first = meshmpc.agent(systems[0], cost=COST, coupling={"b": np.eye(2) / 10})
    second = meshmpc.agent(systems[1], cost=COST)
    assert meshmpc.network({"a": first, "b": second}, horizon=2, dt=0.3).file.dt == 0.3
    assert network(systems[1]).file.dt == 0.3


def test_a_dict_observation_goes_by_its_keys():
    class Plant(gymnasium.Env):
        action_space = box = gymnasium.spaces.Box(-9, 9, (1,))
        observation_space = gymnasium.spaces.Dict({"flow": box, "temperature": box})

        def reset(self, *, seed=None, options=None):
            return {"flow": np.float32([-2]), "temperature": np.float32([1])}, {}

    made = meshmpc.environment_plant(network(states=["temperature", "flow"]), Plant)
    assert made().measure()[0].tolist() == [1, -2]
    with pytest.raises(meshmpc.InputError, match=r"no one number for a\.x1"):
        meshmpc.environment_plant(network(), Plant)
