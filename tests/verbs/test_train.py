import json
import os

import numpy as np
import pandas as pd
import pytest
from networks import like_agents, random_network

import meshmpc
from meshmpc.driver import training
from meshmpc.mpc.arrays import SolveError
from meshmpc.mpc.local import LocalQp
from meshmpc.protocols.learning.identification import Identifier
from meshmpc.protocols.learning.proposals import Proposer
from meshmpc.storage.checkpoint import read_checkpoint


def train(scenario, folder, **options):
    return meshmpc.train(scenario, folder, runtime="local", **options)


def table(folder, name="history"):
    return pd.read_csv(folder / f"{name}.csv")


def by_agent(scenario, row, kind):
    return {n: row.filter(like=f"{kind}.{n}.").to_numpy() for n in scenario.names}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sums", [{}, {"consensus_rounds": 300}], ids=str)
def test_one_update_equals_the_centralised_one(tmp_path, seed, sums):
    paper = {
        "rate": 1e-3,
        "update_every": 1,
        "exploration": 1,
        "exploration_decay": 1,
        "exploration_size": 0.1,
    }
    data = random_network(seed, model_error=0.2) | {"learning": {"paper": paper | sums}}
    scenario = meshmpc.load(data | {"solver": {"tolerance": 1e-10}})
    train(scenario, tmp_path / "one", steps=1, recipe="paper")
    train(scenario, tmp_path / "two", steps=2, recipe="paper")
    now, then = (row for _, row in table(tmp_path / "two").iterrows())
    q = meshmpc.solve(
        scenario,
        by_agent(scenario, now, "state"),
        by_agent(scenario, now, "input"),
        centralised=True,
    )
    v = meshmpc.solve(scenario, by_agent(scenario, then, "state"), centralised=True)
    error = now.cost + 0.9 * v.value - q.value
    slope = np.concatenate([block.ravel() for own in q.gradient.values() for block in own.values()])
    before, after = table(tmp_path / "one", "parameters").to_numpy()[:, 1:]
    assert now.td_error == pytest.approx(error, abs=1e-7)
    np.testing.assert_allclose((after - before) / 1e-3, error * slope, atol=1e-6)


def test_distributed_and_centralised_learners_agree_over_20_updates(tmp_path):
    data = meshmpc.load("academic").to_dict()
    data |= {"solver": {"tolerance": 1e-11}, "learning": {}, "simulation": {"common_noise": True}}
    for name in ("distributed", "centralised"):
        train(data, tmp_path / name, steps=40, recipe="paper", centralised=name == "centralised")
    ours, theirs = (
        table(tmp_path / n, "parameters").to_numpy()[:, 1:] for n in ("distributed", "centralised")
    )
    assert np.abs(ours[1] - ours[0]).max() > 0.01
    np.testing.assert_allclose(ours, theirs, atol=1e-6, rtol=0)


def test_on_a_chain_of_100_every_agent_has_the_centralised_td_error(tmp_path):
    """An offset's gradient is 1, so its update shows the TD error that its agent used."""
    data = like_agents(shape="chain", size=100, horizon=5)
    data["learning"] = {
        "learn": ["offset"],
        "paper": {"rate": 1, "update_every": 1, "exploration": 0},
    }
    train(data, tmp_path / "a", steps=1, recipe="paper")
    train(data, tmp_path / "b", steps=1, recipe="paper", centralised=True)
    exact = table(tmp_path / "b").td_error[0]
    assert abs(exact) > 1
    np.testing.assert_allclose(
        table(tmp_path / "a", "parameters").iloc[1, 1:], [exact] * 100, atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "recipe", "steps"),
    [("academic", "paper", 200), ("academic", "robust", 400), ("power", "paper", 200)],
)
@pytest.mark.usefixtures("brief_comparison")
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, name, recipe, steps):
    train(name, tmp_path / "whole", steps=steps, recipe=recipe, seed=3)
    train(name, tmp_path / "parts", steps=steps // 2, recipe=recipe, seed=3)
    train(name, tmp_path / "parts", steps=steps, resume=True)
    for file in ("policy.json", "history.csv", "parameters.csv"):
        assert (tmp_path / "parts" / file).read_text() == (tmp_path / "whole" / file).read_text()


def test_a_run_begun_under_other_defaults_is_resumed_under_those(tmp_path):
    data = meshmpc.load("academic").to_dict()
    then = {"solver": {"tolerance": 1e-6}, "deployment": {"iterations": 15}}
    train(data | then, tmp_path / "whole", steps=200)
    train(data | then, tmp_path / "parts", steps=100)
    with pytest.raises(meshmpc.InputError, match="not the scenario of the run"):
        train(data | {"solver": {"tolerance": 1e-3}}, tmp_path / "parts", steps=200, resume=True)
    train("academic", tmp_path / "parts", steps=200, resume=True)
    for file in ("scenario.yaml", "history.csv"):
        assert (tmp_path / "parts" / file).read_text() == (tmp_path / "whole" / file).read_text()


def test_a_torn_checkpoint_gives_way_to_the_one_before(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "SAVE_SECONDS", np.inf)
    train("academic", tmp_path, steps=100)
    train("academic", tmp_path, steps=200, resume=True)
    whole, file = (tmp_path / "history.csv").read_text(), tmp_path / "checkpoint.bin"
    file.write_bytes(file.read_bytes()[:-100])
    assert read_checkpoint(file)["step"] == 100
    train("academic", tmp_path, resume=True)
    assert (tmp_path / "history.csv").read_text() == whole


@pytest.mark.parametrize("writes", range(0, 12, 2))
def test_a_full_disk_costs_no_earlier_checkpoint(tmp_path, monkeypatch, writes):
    train("academic", tmp_path, steps=10)
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(meshmpc.RunError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        train("academic", tmp_path, steps=20, resume=True)
    assert not list(tmp_path.glob("*.partial"))
    assert read_checkpoint(tmp_path / "checkpoint.bin")["step"] == 10
    assert train("academic", tmp_path, steps=20, resume=True).steps == len(table(tmp_path)) == 20


def test_a_run_is_never_overwritten_or_resumed_as_another(tmp_path):
    train("academic", tmp_path, steps=2)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for scenario, options, message in [
        ("academic", {}, "is not empty"),
        ("power", {"resume": True}, "not the scenario of the run"),
        ("academic", {"resume": True, "seed": 5}, "has 0"),
    ]:
        with pytest.raises(meshmpc.InputError, match=message):
            train(scenario, tmp_path, steps=4, **options)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_missed_tolerance_never_reaches_an_update(tmp_path):
    data = meshmpc.load("academic").to_dict() | {"solver": {"max_iterations": 2}, "learning": {}}
    assert train(data, tmp_path, steps=6, recipe="paper").dropped == 6
    before, after = table(tmp_path, "parameters").to_numpy()[:, 1:]
    assert (before == after).all()


def fail_calls(monkeypatch, numbers):
    calls, respond = iter(range(10**6)), LocalQp.solve

    def failing(*given):
        if next(calls) in numbers:
            raise SolveError("scripted")
        return respond(*given)

    monkeypatch.setattr(LocalQp, "solve", failing)


@pytest.mark.parametrize("counts", [{}, {"iterations": 30, "consensus_rounds": 50}], ids=str)
def test_all_agents_drop_a_transition_when_one_solve_fails(tmp_path, monkeypatch, counts):
    fail_calls(monkeypatch, [400])
    data = meshmpc.load("academic").to_dict() | {"learning": {"paper": counts | {"exploration": 0}}}
    dropped = train(data, tmp_path, steps=10, recipe="paper").dropped
    members = read_checkpoint(tmp_path / "checkpoint.bin")["members"]
    assert dropped in (1, 2)
    assert [len(members[agent]["learner"]["memory"]) for agent in range(3)] == [10 - dropped] * 3
    assert np.isfinite(table(tmp_path, "parameters").to_numpy()).all()
    assert (table(tmp_path).filter(like="input.").abs() <= 1).all(axis=None)


def test_a_diverging_run_stops_and_keeps_a_good_policy(tmp_path):
    data = meshmpc.load("academic").to_dict()
    data["learning"]["paper"] = {"rate": 0.05, "iterations": 5}
    with pytest.raises(meshmpc.DivergedError, match="last good policy"):
        train(data | {"solver": {"backend": "daqp"}}, tmp_path, steps=3000, recipe="paper")
    assert json.loads((tmp_path / "run.json").read_text())["status"] == "diverged"
    assert meshmpc.evaluate("academic", tmp_path, episodes=1, runtime="local").costs[0] < 500


def test_default_training_beats_the_published_policy_in_600_steps(academic_run):
    verdict = json.loads((academic_run / "run.json").read_text())["verdict"]
    assert verdict["after"]["cost"] < verdict["before"]["cost"] / 10
    assert (
        np.mean(meshmpc.evaluate("academic", academic_run, episodes=3, runtime="local").costs)
        < 10.09
    )


@pytest.mark.parametrize(
    ("learning", "recipe", "moves"),
    [
        ({}, "robust", True),
        ({"learn": ["b", "terminal"]}, "robust", True),
        ({"learn": ["b"]}, "robust", False),
        ({}, "paper", False),
    ],
)
def test_the_terminal_weight_moves_only_where_it_may(tmp_path, learning, recipe, moves):
    data = random_network(5, 2, model_error=0.2) | {"learning": learning}
    train(data, tmp_path, steps=110, recipe=recipe)
    in_use = read_checkpoint(tmp_path / "checkpoint.bin")["members"][0]["learner"]["parameters"]
    assert in_use["terminal"].any() == moves


@pytest.mark.parametrize("seems_changed", [False, True])
def test_a_harmful_update_is_cut_short_and_never_handed_over(tmp_path, monkeypatch, seems_changed):
    """Far from its usual states, the plant may look as if it had changed."""

    async def harmful(self, parameters, *_):
        return parameters | {"f": np.array([0, 0, 10.0])}

    monkeypatch.setattr(Proposer, "propose", harmful)
    monkeypatch.setattr(
        Identifier, "has_changed", lambda self, _: seems_changed and len(self.rows) > 500
    )
    assert train("academic", tmp_path, steps=600).better
    assert table(tmp_path).cost[400:410].sum() > 10 * table(tmp_path).cost[490:500].sum()
    assert table(tmp_path).cost[400:420].sum() > 5 * table(tmp_path).cost[480:500].sum()
    assert not meshmpc.Policy.read(tmp_path).blocks("1")["f"].any()


def test_rate_limits_hold_while_exploring(tmp_path):
    data = meshmpc.load("academic").to_dict()
    data["network"]["agent"]["limits"]["rate"] = {"lower": -0.2, "upper": 0.3}
    data["learning"] = {"paper": {"exploration": 1, "exploration_size": 50, "rate": 1e-9}}
    train(data, tmp_path, steps=20, recipe="paper")
    changes = np.diff(table(tmp_path).filter(like="input."), axis=0, prepend=0)
    assert (changes.min(), changes.max()) == pytest.approx((-0.2, 0.3), abs=1e-9)


def test_a_parameter_in_a_limit_is_learned_only_if_it_is_listed(tmp_path):
    """The plant charges for going past 1, and the agent starts with its limit at 1.5."""
    agent = {
        "inputs": ["push"],
        "parameters": {"top": 1.5, "keeps": 0.5},
        "model": {"equations": {"level": "keeps * level + push"}},
        "cost": {"R": 0.01, "violation": 10, "formulas": [{"square": "level - 2"}]},
        "limits": {"state": {"upper": "top"}},
        "plant": {"parameters": {"top": 1}},
    }
    paper = {"rate": 1e-3, "exploration": 0}
    data = {"horizon": 3, "discount": 0.9, "agents": {"a": agent}, "learning": {"paper": paper}}
    learned = meshmpc.check(data).agents[0].learned
    assert "physical.keeps" in learned and "physical.top" not in learned
    agent["learn"] = ["top"]
    run = meshmpc.train(data, tmp_path, steps=100, recipe="paper", runtime="local")
    top = float(meshmpc.Policy.read(run.policy).blocks("a")["physical.top"])
    before, after = (
        meshmpc.evaluate(data, policy, episodes=1, runtime="local") for policy in (None, run.policy)
    )
    assert after.states[0].max() == pytest.approx(top, abs=1e-4) and top < 1.3
    assert after.costs[0] < 0.8 * before.costs[0]
