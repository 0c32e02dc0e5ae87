"""Bills, peaks and limits of meters, against a linear programme and against sums by hand."""

import numpy as np
import pandas as pd
import pytest
from metered import Town, many_houses, net_powers

import meshmpc


@pytest.fixture(scope="module")
def table(measured_data):
    return np.loadtxt(measured_data / "citylearn/five-houses.csv", delimiter=",", skiprows=1)


def episode(town, steps):
    return meshmpc.evaluate(town.scenario(steps), episodes=1, mode="deployment", runtime="local")


@pytest.mark.parametrize(
    "tariff",
    [
        {"sell": 0.07, "transformer_limit": 7},
        {"peak_price": 10},
        {"peak_price": 1, "billing_steps": 10, "feeders": 2, "feeder_limit": 6},
    ],
    ids=str,
)
def test_a_town_pays_what_the_linear_programme_does(table, tariff):
    town, steps = Town(many_houses(table, 4, 80), table[:, 5], **tariff), 30
    found = episode(town, steps)
    powers, accounts = net_powers(found), found.meters[0]
    assert (found.unconverged_steps, found.violations, found.warnings) == (0, [0], [])
    assert town.spent(powers) == pytest.approx(town.spent(town.by_linear_programme(steps)), 0.01)
    assert found.costs[0] == pytest.approx(town.paid(powers), rel=1e-9)
    assert sum(each.bill for each in accounts.values()) == pytest.approx(found.costs[0], rel=1e-9)
    loads = town.feeder_loads(powers)
    assert loads.max() < 1.001 * town.feeder_limit
    assert loads.sum(axis=1).max() < 1.001 * town.transformer_limit
    if town.peak_price:
        since = (steps - 1) // town.billing_steps * town.billing_steps
        assert accounts["transformer"].peak == pytest.approx(loads.sum(axis=1)[since:].max())


def test_a_limit_that_the_loads_break_is_broken_least_and_reported(table):
    town = Town(many_houses(table, 2, 60), table[:, 5], feeder_limit=2.0)
    found = episode(town, 24)
    excess = [
        (town.feeder_loads(powers) - town.feeder_limit).clip(0)
        for powers in (net_powers(found), town.by_linear_programme(24))
    ]
    assert excess[0].sum() == pytest.approx(excess[1].sum(), rel=0.01)
    assert found.violations == [(excess[0] > 0.005 * town.feeder_limit).sum()] != [0]
    assert found.unconverged_steps == 0
    assert "no plan could keep" in found.warnings[-1]
    assert found.states[0].min() > -1e-6  # an empty battery is not asked to help


def test_the_agents_keep_the_accounts_from_what_was_really_applied(table):
    town = Town(many_houses(table, 4, 60), table[:, 5], 0.05, 2, billing_steps=5, feeders=2)
    powers = np.random.default_rng(0).uniform(-1, 1, (8, 4))
    with meshmpc.Controller(town.scenario(1)) as controller:
        applied = None
        for row in powers:
            inputs = controller.act(dict.fromkeys(town.houses, 3), applied=applied)
            applied = {h: [max(p, 0), max(-p, 0)] for h, p in zip(town.houses, row, strict=True)}
        powers[-1] = [charge - discharge for charge, discharge in inputs.values()]
        accounts, totals = controller.meters, (town.loads[:8] + powers).sum(axis=1)
        assert sum(each.bill for each in accounts.values()) == pytest.approx(
            town.paid(powers), 1e-3
        )
        assert accounts["transformer"].peak == pytest.approx(totals[5:].max(), rel=1e-2)
        assert controller.plan["transformer"][0] == pytest.approx(totals[-1], abs=0.02)
        controller.reset()
        assert controller.meters["transformer"] == meshmpc.Account(None, 0, 0)


def test_the_plants_side_keeps_a_meters_limit_whatever_is_asked():
    car = {
        "inputs": ["power"],
        "disturbances": ["load"],
        "model": {"equations": {"energy": "energy + power"}},
        "schedule": {"series": [1, 2, 9]},
        "limits": {"input": {"lower": 0, "upper": 5}},
    }
    site = {"of": "a.power + a.load + b.power", "buy": 4, "per": "hour", "upper": 6}
    data = {"horizon": 2, "dt": 900, "agents": {"a": car, "b": car}, "meters": {"site": site}}
    plant = meshmpc.as_environment(data)
    plant.reset(seed=0)
    steps = [plant.step(np.array([5.0, 5.0])) for _ in range(3)]
    np.testing.assert_allclose([each[0][0] for each in steps], [2.5, 4.5, 4.5])
    np.testing.assert_allclose([each[1] for each in steps], [-6, -6, -9])
    assert [each[4]["violated"][0] for each in steps] == [False, False, True]


@pytest.mark.usefixtures("brief_comparison")
def test_a_resumed_run_goes_on_from_its_peak_and_reports_the_bill(table, tmp_path):
    town = Town(many_houses(table, 2, 200), table[:, 5], peak_price=10)
    data = town.scenario(20) | {
        "horizon": 4,
        "solver": {"tolerance": 1e-3},
        "learning": {"learn": []},
    }
    meshmpc.train(data, tmp_path / "whole", steps=110, runtime="local")
    meshmpc.train(data, tmp_path / "parts", steps=100, runtime="local")
    meshmpc.train(data, tmp_path / "parts", steps=110, resume=True, runtime="local")
    whole, parts = (pd.read_csv(tmp_path / name / "history.csv") for name in ("whole", "parts"))
    pd.testing.assert_frame_equal(whole, parts)
    peak = whole["reading.transformer"].max()
    assert whole["bill.transformer"].sum() == pytest.approx(10 * peak)
    assert (
        f"<td>{10 * peak:.5g}</td><td>{peak:.4g}</td>"
        in meshmpc.report(tmp_path / "parts").read_text()
    )
