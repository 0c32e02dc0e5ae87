import time

import pytest

import meshmpc
from meshmpc.mpc.local import LocalQp
from meshmpc.scenario.loading import built_in_names
from meshmpc.verbs import rounds


def warnings(*, period=None, **sections):
    driver = {
        "model": {"A": 0.5, "B": 1},
        "cost": {"Q": 1, "R": 1},
        "limits": {"input": {"upper": 1}},
    }
    driven = {"model": {"A": 1.2, "coupling": {"a": 1}}, "cost": {"Q": 0}}
    agents = {"a": driver | sections.get("a", {}), "b": driven | sections.get("b", {})}
    return " ".join(meshmpc.check({"horizon": 3, "agents": agents}, period=period).warnings)


@pytest.mark.parametrize("name", built_in_names())
def test_the_built_in_scenarios_give_no_warning(name):
    assert meshmpc.check(name, period=60).warnings == []


def test_a_process_that_is_held_up_counts_the_same_rounds(monkeypatch):
    data = meshmpc.load("tanks").to_dict() | {"simulation": {"episode_steps": 3}}
    free, solve = meshmpc.check(data).rounds, LocalQp.solve
    pauses = iter([0.7 * rounds.SECONDS + 5.1])  # past the first step's deadline

    def held_up(*arguments):
        time.sleep(next(pauses, 0))
        return solve(*arguments)

    monkeypatch.setattr(LocalQp, "solve", held_up)
    found = meshmpc.check(data)
    assert found.warnings == []
    assert (found.rounds.first, found.rounds.most) == (free.first, free.most)


def test_a_network_that_does_not_converge_in_the_time_is_reported(monkeypatch):
    monkeypatch.setattr(rounds, "SECONDS", 0.002)
    data = meshmpc.load("tanks").to_dict() | {"deployment": {"tolerance": 1e-12}}
    found = meshmpc.check(data)
    assert not found.rounds.converged
    assert any("had not converged" in each for each in found.warnings)


def test_an_unstable_agent_that_a_neighbour_can_steer_is_no_cause_for_warning():
    assert not warnings()
    assert "agents.b, x1: the model is not stabilisable" in warnings(
        b={"model": {"A": 1.2, "coupling": {"a": 0}}}
    )


def test_set_points_out_of_reach():
    def aiming_at(level):
        return {"cost": {"Q": 1, "R": 1, "violation": 1, "setpoint": {"state": level}}}

    assert not warnings(a=aiming_at(1.9))
    assert "out of reach" in warnings(a=aiming_at(2.1))
    assert "outside its limits" in warnings(a=aiming_at(1) | {"limits": {"state": {"upper": 0.5}}})


def test_a_period_that_is_too_short():
    assert "too short for this machine" in warnings(period=0.001)


def test_init_writes_a_scenario_that_works_and_overwrites_none(tmp_path):
    file = meshmpc.init(tmp_path / "new" / "mine.yaml")
    assert meshmpc.check(file).warnings == []
    assert (file.parent / file.read_text().split("\n")[0].split("=")[1]).is_file()
    with pytest.raises(meshmpc.InputError, match="exists already"):
        meshmpc.init(file)


def test_a_start_that_was_left_out_and_is_outside_the_limits():
    cost = {"Q": 1, "R": 1, "violation": 1, "setpoint": {"state": 1}}
    assert "plant.initial" in warnings(a={"cost": cost, "limits": {"state": {"lower": 0.5}}})
