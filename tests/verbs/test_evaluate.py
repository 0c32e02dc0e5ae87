import numpy as np
import pytest
from networks import random_network

import meshmpc
from meshmpc import Baseline


def evaluate(*arguments, **options):
    return meshmpc.evaluate(*arguments, **{"episodes": 1, "runtime": "local"} | options)


def test_without_uncertainty_scenario_mpc_is_nominal_mpc():
    data = random_network(1, 3, general=True) | {"simulation": {"episode_steps": 6}}
    for agent in data["agents"].values():
        del agent["plant"]["noise"]
    nominal, sampled = (
        evaluate(data, baseline=b) for b in ("nominal", Baseline("scenario", samples=3))
    )
    np.testing.assert_allclose(sampled.inputs[0], nominal.inputs[0], atol=2e-3)


def test_scenario_mpc_keeps_clear_of_the_limit_that_nominal_mpc_crosses():
    data = meshmpc.load("academic").to_dict() | {
        "simulation": {"episode_steps": 25, "common_noise": True}
    }
    nominal, sampled = (
        evaluate(data, baseline=Baseline(k, "true", 8)) for k in ("nominal", "scenario")
    )
    assert sampled.costs[0] < nominal.costs[0] / 5
    assert sampled.violations[0] < nominal.violations[0]


def test_the_true_model_is_the_plants():
    data = random_network(4, 3, model_error=0.3) | {"simulation": {"episode_steps": 5}}
    found = evaluate(data, baseline=Baseline("nominal", "true"))
    assert found.costs != pytest.approx(evaluate(data).costs, rel=1e-3)
    for agent in data["agents"].values():
        agent["model"] |= {key: agent["plant"][key] for key in agent["model"]}
    assert found.costs == pytest.approx(evaluate(data).costs, rel=1e-5)


def test_deployment_mode_costs_within_two_percent_of_converged_admm(academic_run):
    short = evaluate("academic", academic_run, mode="deployment", period=1000)
    converged = evaluate("academic", academic_run, mode="training")
    assert short.costs != converged.costs
    assert short.costs == pytest.approx(converged.costs, rel=0.02)


def test_recorded_noise_is_replayed(tmp_path):
    (tmp_path / "noise.csv").write_text(
        "episode,step,3,2,1\n0,0,0,0,0.5\n0,1,0,0,0\n1,0,0,0,0\n1,1,0,0,0\n"
    )
    kicked, calm = evaluate("academic", noise=tmp_path / "noise.csv", episodes=None).states
    np.testing.assert_allclose(kicked[1] - calm[1], [0.5, 0, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,1,2\n0,0,0\n", r"no column for 3\.x1"),
        ("step,1,2,3,4\n0,0,0,0,0\n", "'4' is no agent's noise"),
        ("step,1,2,3\n0,0,0,0\n2,0,0,0\n", "step 1 is missing"),
        ("step,1,2,3\n0,0,x,0\n", "line 2, column 3: 'x' is not a number"),
        ("0,0,0,0\n", "needs a header"),
    ],
)
def test_a_bad_noise_file_is_refused(tmp_path, text, message):
    (tmp_path / "noise.csv").write_text(text)
    with pytest.raises(meshmpc.InputError, match=message):
        evaluate("academic", noise=tmp_path / "noise.csv")


def test_the_rate_limit_counts_from_the_initial_input():
    limits = {"rate": {"lower": -1, "upper": 1}, "initial_input": 50}
    agent = {"model": {"A": 0, "B": 1}, "cost": {"Q": 1, "R": 1}, "limits": limits}
    found = evaluate({"horizon": 2, "agents": {"a": agent}, "simulation": {"episode_steps": 3}})
    np.testing.assert_allclose(found.inputs[0].ravel(), [49, 48, 47])
