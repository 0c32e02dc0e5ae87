"""An input that is not the optimal one is reported wherever it is given."""

import json
import signal

import plants
import psutil
import pytest
from processes import MESHMPC, run, serving, started, wait_for
from servers import written

import meshmpc
from meshmpc.driver.faults import QUIET_STEPS, FaultLog
from meshmpc.mpc.arrays import SolveError
from meshmpc.mpc.local import LocalQp

HARD = plants.shared_resource(0)  # some 40 rounds a step, of several milliseconds in all


@pytest.mark.parametrize("short", [{"period": 0.001}, {"iterations": 2}], ids=str)
def test_evaluate_and_the_controller_say_when_admm_was_cut_short(short, tmp_path, caplog):
    data = HARD | {"deployment": short}
    options = "--mode", "deployment", "--episodes", 1, "--runtime", "local"
    assert "ADMM did not converge" in run("evaluate", written(data, tmp_path), *options).stdout
    found = json.loads(run("evaluate", written(data, tmp_path), *options, "--json").stdout)
    assert found["unconverged_steps"] > 20

    scenario, converged = meshmpc.load(data), []
    with meshmpc.Controller(scenario) as controller:
        for step in range(10):
            controller.act({p.name: [step % 2 * 3.0] * p.layout.states for p in scenario.problems})
            converged.append(controller.converged)
    assert not any(converged[1:])
    assert caplog.text.count("ADMM did not converge") == 1
    assert any("too short" in w or "iterations: is 2" in w for w in meshmpc.check(data).warnings)


def test_a_count_stays_a_count():
    data = plants.chargers() | {"deployment": {"iterations": 80}, "dt": 0.001}
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime="local")
    assert (found.rounds[0].tolist(), found.unconverged_steps) == ([81] * 10, 0)


def test_the_service_says_so_in_its_status_its_metrics_and_once_in_its_log(tmp_path):
    with serving(written(HARD, tmp_path), "--runtime", "local", "--period", 0.01) as api:
        api.wait_steps(100)
        wait_for(lambda: not api.status()["converged"])
        assert max(agent["unconverged_steps"] for agent in api.status()["agents"].values()) > 20
        assert api.metric("unconverged_steps_total") > 20
        assert api.process.log().count("ADMM did not converge") == 1
        status = wait_for(lambda: (now := api.status())["loss"] and not now["converged"] and now)
        assert max(status["primal_residual"], status["dual_residual"]) > 5e-3
        assert status["loss"] == pytest.approx(sum(a["loss"] for a in status["agents"].values()))
        for name in ("primal_residual", "dual_residual", "loss"):
            assert api.metric(f"admm_{name}") > 0


def test_a_fallback_input_is_reported(monkeypatch, caplog):
    def failing(*_):
        raise SolveError("scripted")

    data = plants.rooms() | {"simulation": {"episode_steps": 3}}
    with meshmpc.Controller(data) as controller:
        controller.act({"1": 293.15, "2": 293.15})
        assert (controller.converged, controller.fallback) == (True, [])
        monkeypatch.setattr(LocalQp, "solve", failing)
        assert controller.act({"1": 293.15, "2": 293.15})["1"] == pytest.approx(1)
        assert (controller.converged, controller.fallback) == (False, ["1", "2"])
    assert caplog.text.count("fell back") == 1
    found = meshmpc.evaluate(data, episodes=1, runtime="local")
    assert (found.fallback_steps, found.unconverged_steps) == (3, 3)


def test_a_fault_is_logged_again_only_after_it_was_over(caplog):
    log = FaultLog()
    for step in range(4 * QUIET_STEPS):
        log.note(step, "a", ["solver"] * (step in (1, 2, 50, 3 * QUIET_STEPS)))
    assert [record.step for record in caplog.records if record.levelname == "WARNING"] == [1, 300]


def test_check_gives_the_rounds_and_the_period():
    needed = meshmpc.check(plants.chargers()).rounds
    found = meshmpc.evaluate(plants.chargers(), episodes=1, mode="deployment", runtime="local")
    assert (needed.first, needed.most) == (found.rounds[0][0], found.rounds[0][1:].max())
    assert needed.converged
    assert needed.period > 0


def test_evaluate_applies_the_plants_changes_or_says_that_it_did_not():
    plant = {"changes": [{"step": 10, "b": 0.5}]}
    agent = {"model": {"A": 0.9, "B": 0.1}, "cost": {"Q": 1, "R": 0.01}, "plant": plant}
    data, options = {"horizon": 5, "agents": {"a": agent}}, {"episodes": 2, "runtime": "local"}
    assert "--changes" in meshmpc.evaluate(data, **options).warnings[0]
    found = meshmpc.evaluate(data, changes=True, **options)
    assert not found.warnings
    assert [states[10:12, 0].tolist() for states in found.states] == [[0, 0.5]] * 2


def test_training_that_is_too_short_says_so_before_it_starts(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(LocalQp, "solve", lambda *_: 1 / 0)
    data = plants.tanks() | {"simulation": {"episode_steps": 2400}}
    with pytest.raises(ZeroDivisionError):
        meshmpc.train(data, tmp_path, steps=1000, runtime="local")
    assert "--steps 7200 or more, or shorten simulation.episode_steps" in caplog.text


def test_a_solve_is_interrupted_in_the_middle_of_a_solvers_call(tmp_path):
    limits = [{"state": 1 + i / 500, "upper": 0.5, "violation": 1} for i in range(500)]
    agent = {"model": {"A": 0.9, "B": 0.5}, "cost": {"Q": 1, "R": 1}, "limits": {"coupled": limits}}
    file = written({"horizon": 1000, "agents": {"a": agent}}, tmp_path)
    with started(*MESHMPC, "solve", file, "--state", '{"a": 1}', "--runtime", "local") as process:
        # On some machines most of this solve is system time, spent on fresh memory.
        wait_for(lambda: sum(psutil.Process(process.pid).cpu_times()[:2]) > 5)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 1
        assert "interrupted" in process.log()
