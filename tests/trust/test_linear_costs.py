"""Plants that only pay prices, against linear programmes."""

import district
import numpy as np
import pytest
from plants import episode
from scipy.optimize import linprog

import meshmpc


def battery(prices, violation=100, initial=0, per_step=1):
    return {
        "states": ["energy"],
        "inputs": ["power"],
        "model": {"A": 1, "B": per_step},
        "cost": {"price": {"series": prices}, "violation": violation},
        "limits": {"input": {"lower": -5, "upper": 5}, "state": {"lower": 0, "upper": 10}},
        "plant": {"initial": initial},
    }


def best_powers(prices, energies, per_step=1, feeder=np.inf):
    """By battery and stage."""
    count, horizon = len(energies), len(prices)
    stored = per_step * np.kron(np.eye(count), np.tri(horizon))
    total, held = np.tile(np.eye(horizon), count), np.repeat(energies, horizon)
    sides = np.hstack([10 - held, held, np.full(2 * horizon, min(feeder, 5 * count))])
    rows = np.vstack([stored, -stored, total, -total])
    return linprog(np.tile(prices, count), rows, sides, bounds=(-5, 5)).x.reshape(count, -1)


def test_a_district_under_a_demand_charge_pays_what_a_linear_programme_does(measured_data):
    table = np.loadtxt(measured_data / "citylearn/five-houses.csv", delimiter=",", skiprows=1)
    loads, prices, steps = table[200:260, :5], table[200:260, 5], 24
    loads[steps:] = 0  # or the two may pay for tomorrow's peak on different days
    found = episode(district.scenario(loads, prices), steps=steps)
    ours, best = (
        district.paid(loads, prices, powers)
        for powers in (
            district.net_powers(found),
            district.by_linear_programme(loads, prices, steps),
        )
    )
    assert ours == pytest.approx(best, rel=0.005)
    assert np.median(found.rounds[0]) < 100


@pytest.mark.parametrize("spike_at", [40, 200])
def test_a_price_spike_takes_nothing_from_the_earnings_before_it(spike_at):
    prices = 0.2 + 0.1 * np.sin(np.arange(240) / 3)
    prices[spike_at], energy, best = 30, 0.0, 0.0
    for step in range(30):
        power = best_powers(prices[step : step + 24], [energy])[0, 0]
        energy, best = energy + power, best + prices[step] * power
    found = episode({"horizon": 24, "agents": {"battery": battery(prices)}}, steps=30)
    assert found.costs == pytest.approx([best], rel=0.005)


@pytest.mark.parametrize("feeder", [None, 20, 10])
def test_cars_charge_early_where_the_price_gives_no_reason_to_wait(feeder):
    """Two of them need four steps each of the twenty that they have."""
    car = {
        "model": {"A": 1, "B": 0.25},
        "cost": {"price": 0.2, "violation": 10},
        "limits": {"input": {"lower": 0, "upper": 7}, "state": {"lower": {"steps": {0: 0, 20: 7}}}},
    }
    shared = [{"inputs": {"a": 1, "b": 1}, "upper": feeder}] if feeder else []
    found = episode(
        {"horizon": 24, "agents": {"a": car, "b": car}, "shared_limits": shared}, steps=9
    )
    np.testing.assert_allclose(found.inputs[0][:3].sum(axis=1), min(feeder or 14, 14), rtol=0.01)
    np.testing.assert_allclose(found.states[0][-1], 7, atol=0.01)


def test_an_input_that_is_free_for_a_whole_horizon_is_still_planned():
    car = battery([0] * 30 + [1e3]) | {"plant": {"initial": -3}}
    found = episode({"horizon": 6, "agents": {"car": car}}, steps=3)
    np.testing.assert_allclose(found.inputs[0].ravel(), [3, 0, 0], atol=1e-6)


def test_a_day_of_five_minute_steps_is_solved():
    random = np.random.default_rng(0)
    prices = 0.2 + 0.15 * np.sin(np.arange(289) / 25) + 0.02 * random.normal(size=289)
    energies = {"a": 2, "b": 7}
    data = {
        "horizon": 288,
        "agents": dict.fromkeys(energies, battery(prices, per_step=1 / 12)),
        "shared_limits": [{"inputs": {"a": 1, "b": 1}, "lower": -7, "upper": 7}],
    }
    found = meshmpc.solve(data, energies, runtime="local")
    best = best_powers(prices[:288], [*energies.values()], 1 / 12, 7).sum(axis=0)
    assert found.converged
    bill = prices[:288] @ sum(found.inputs.values()).ravel()
    assert bill == pytest.approx(prices[:288] @ best, rel=1e-3)


@pytest.mark.parametrize(("violation", "holds"), [(0.05, False), (0.5, True)])
def test_check_warns_where_an_empty_battery_would_be_told_to_discharge(violation, holds):
    data = {"horizon": 4, "agents": {"b": battery([0.4, 0.1, 0.1, 0.1], violation)}}
    action = meshmpc.solve(data, {"b": 0}, runtime="local").action["b"]
    warnings = " ".join(meshmpc.check(data).warnings)
    assert (action > -1e-6) == holds
    assert ("agents.b: the lower limit of energy may not hold" not in warnings) == holds
    assert ("save up to 0.4 " not in warnings) == holds


def test_check_holds_a_feeders_soft_limit_against_its_members_prices():
    limit = {"name": "cable", "neighbour_inputs": {"b": 1}, "upper": 3, "violation": 0.2}
    feeder = {"model": {"A": 0}, "cost": {"Q": 0}, "limits": {"coupled": [limit]}}
    data = {"horizon": 4, "agents": {"b": battery([0.1, 0.4]), "feeder": feeder}}
    (warning,) = meshmpc.check(data).warnings
    assert "upper limit of cable may not hold" in warning
    assert "b.power" in warning
