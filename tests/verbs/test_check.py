import time

import pytest

import meshmpc
from meshmpc.mpc.local import LocalQp
from meshmpc.scenario.loading import built_in_names
from meshmpc.scenario.whole import model_warnings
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


@pytest.mark.parametrize("time_constant", [5, 50_000])
@pytest.mark.parametrize("origin", [0, 273.15, 1e5])
def test_an_outputs_set_point_out_of_reach(origin, time_constant):
    """Full steam adds 2 x 50 to the temperature, and the neighbour's at most 10 more."""

    def aiming_at(rise):
        def heater(other, cost):
            lag = {"output": "T", "time_constants": [time_constant]}
            return {
                "inputs": ["steam"],
                "outputs": ["T"],
                "model": {
                    "responses": [
                        lag | {"input": "steam", "gain": 2, "dead_time": 2},
                        lag | {"input": f"{other}.steam", "gain": 0.2},
                    ],
                    "operating_point": {"output": origin + 20, "input": 50},
                },
                "cost": {"move": 1} | cost,
                "limits": {"input": {"lower": 0, "upper": 100}},
            }

        aim = {"output": 1, "setpoint": {"output": origin + 20 + rise}}
        agents = {"a": heater("b", {"output": 0}), "b": heater("a", aim)}
        network = meshmpc.load({"horizon": 8, "time": "continuous", "dt": 1, "agents": agents})
        return " ".join(model_warnings(network))

    assert not aiming_at(109)
    assert "agents.b, T: the set-points are out of reach" in aiming_at(112)
    assert "agents.b, T: the set-points are out of reach" in aiming_at(-112)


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
