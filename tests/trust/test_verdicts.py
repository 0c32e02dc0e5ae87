"""The verdict on a step, its evidence, and what is said when an input had to be mended."""

import numpy as np
import plants
import pytest

import meshmpc
from meshmpc.mpc import solvers
from meshmpc.mpc.arrays import SolveError


def test_basins_that_share_an_outlet_drain_through_all_of_it():
    """The outlet is slack at first, so the storm meets a penalty and a price that do not fit."""
    basin = {
        "model": {"A": 1, "B": -0.3, "E": 0.3},
        "schedule": {"steps": {0: 0.02, 10: 0.4, 25: 0.02}},
        "cost": {"Q": 1, "move": 1},
        "limits": {"input": {"lower": 0, "upper": 0.5}},
    }
    outlet = {"inputs": {"a": 1, "b": 1}, "upper": 0.48}
    data = {"horizon": 24, "agents": {"a": basin, "b": basin}, "shared_limits": [outlet]}
    found = plants.episode(data, steps=45)
    np.testing.assert_allclose(found.inputs[0][13:32].sum(axis=1), 0.48, rtol=0.005)
    assert np.abs(found.states[0][-1]).max() < 0.02


@pytest.mark.parametrize("weak", [0, 1e-12, 1e-6])
@pytest.mark.parametrize("start", [0, 1])
def test_a_state_that_only_a_third_agents_limit_reads_is_steered_by_its_neighbour(start, weak):
    """It has no weight, limit or effect in its own agent, and may be at rest."""
    pump = {"model": {"A": 0, "B": 1}, "cost": {"Q": 0, "R": 1}}
    pump["limits"] = {"input": {"lower": -2, "upper": 2}}
    tank = pump | {"model": {"A": 1, "B": weak, "input_coupling": {"pump": 1}}}
    floor = {"neighbours": {"tank": 1}, "lower": start + 1, "violation": 100}
    gauge = {"model": {"A": 0}, "cost": {"Q": 0}, "limits": {"coupled": [floor]}}
    data = {"horizon": 6, "agents": {"pump": pump, "tank": tank, "gauge": gauge}}
    with meshmpc.Controller(data, period=1000) as controller:
        assert controller.act({"pump": 0, "tank": start, "gauge": 0})["pump"] == pytest.approx(
            1, abs=0.02
        )
        assert controller.converged


def test_the_evidence_falls_with_the_tolerance_and_the_loss_covers_the_error():
    state = {name: [0.5, 0.3] for name in "123"}
    exact = meshmpc.solve("academic", state, centralised=True).value
    for tolerance in (1e-2, 1e-4, 1e-6):
        found = meshmpc.solve(
            "academic", state, admm=meshmpc.AdmmSettings(tolerance), runtime="local"
        )
        assert tolerance / 100 < max(found.primal_residual, found.dual_residual) <= tolerance
        assert abs(found.value - exact) <= found.loss < 10 * tolerance * exact


@pytest.mark.parametrize("count", [None, 3])
def test_the_loss_is_in_the_costs_unit_and_the_residuals_in_none(count):
    found = []
    for unit in (1, 1000):
        data = plants.shared_resource(0) | {"deployment": {"iterations": count}}
        for agent in data["agents"].values():
            for key in agent["cost"].keys() & {"Q", "R"}:
                agent["cost"][key] = unit * np.array(agent["cost"][key])
        del data["agents"]["supply"]
        data["shared_limits"] = [{"inputs": dict.fromkeys(data["agents"], 1), "upper": 3}]
        with meshmpc.Controller(data, period=1000) as controller:
            controller.act({name: [0, 0] for name in data["agents"]})
        found.append([controller.primal_residual, controller.dual_residual, controller.loss / unit])
        assert controller.converged == (max(found[-1][:2]) <= 5e-3) == (count is None)
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def heaters(**limits):
    """Each wants 4, and together they may have 6, and from step 3 on 2."""
    one = {
        "model": {"A": 0, "B": 1},
        "cost": {"Q": 0, "R": 1, "setpoint": {"input": 4}},
        "limits": {"input": {"lower": 0, "upper": 4}} | limits,
    }
    supply = {"inputs": {"a": 1, "b": 1}, "upper": {"steps": {0: 6, 3: 2}, "forecast": False}}
    return {
        "horizon": 4,
        "simulation": {"episode_steps": 6},
        "agents": {"a": one, "b": one},
        "shared_limits": [supply],
    }


def evaluated(data):
    return meshmpc.evaluate(data, episodes=1, mode="deployment", period=1000, runtime="local")


def test_inputs_that_are_scaled_down_are_reported_and_agreed_ones_are_not(caplog):
    assert evaluated(heaters()).warnings == []
    hasty = heaters() | {"deployment": {"iterations": 1}}
    with meshmpc.Controller(hasty) as controller:
        controller.act({"a": 0, "b": 0})
        controller.act({"a": 0, "b": 0})
        controller.act({"a": 0, "b": 0})
        assert sum(controller.act({"a": 0, "b": 0}).values()) <= 2
        assert controller.fallback == ["a", "b"]
    assert "scaled down" in caplog.text
    assert any("scaled down" in warning for warning in evaluated(hasty).warnings)


def test_a_rate_limit_that_must_yield_is_reported_and_control_recovers():
    """No plan keeps both limits at step 3, so ADMM's prices grow until it is stopped."""
    found = evaluated(
        heaters(rate={"lower": -0.5, "upper": 4}) | {"solver": {"max_iterations": 500}}
    )
    np.testing.assert_allclose(found.inputs[0].sum(axis=1), [6, 6, 6, 2, 2, 2], rtol=0.01)
    assert (found.unconverged_steps, found.fallback_steps) == (1, 1)
    assert any("at 1 of 6 steps, an input had to move faster" in each for each in found.warnings)


@pytest.mark.parametrize("cold_too", [False, True])
def test_a_warm_solver_that_fails_is_replaced_before_anything_falls_back(cold_too, monkeypatch):
    solve = solvers.Daqp.solve

    def spoilt_by_use(self, linear):
        if cold_too or hasattr(self, "used"):
            raise SolveError("scripted")
        self.used = True
        return solve(self, linear)

    sound = evaluated(heaters())
    monkeypatch.setattr(solvers.Daqp, "solve", spoilt_by_use)
    found = evaluated(heaters())
    assert found.warnings == []
    np.testing.assert_allclose(found.inputs[0], sound.inputs[0], atol=0.02)


@pytest.mark.parametrize(("count", "converged"), [(2, False), (100, True)])
def test_a_fixed_count_is_not_called_converged_unless_it_has(count, converged):
    state, data = {name: [0.5, 0.3] for name in "123"}, meshmpc.load("academic").to_dict()
    found = meshmpc.solve(data, state, admm=meshmpc.AdmmSettings(iterations=count), runtime="local")
    with meshmpc.Controller(
        data | {"solver": {"iterations": count}}, mode="training"
    ) as controller:
        controller.act(state)
    assert found.converged == controller.converged == converged
