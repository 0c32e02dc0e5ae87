"""The manual's home battery, from exports to a bill that a linear programme confirms."""

import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from processes import ROOT
from scipy.optimize import linprog

PAGE = (ROOT / "docs/home-battery.md").read_text()
EFFICIENCY, CAPACITY, STEPS = 0.92, 8500, 192


def write_exports(folder):
    """Four days of history from 23:00 UTC, and prices in local time that start a day earlier."""
    random = np.random.default_rng(0)
    times = pd.date_range("2027-01-10T23:00Z", periods=STEPS, freq="30min")
    hours = np.arange(STEPS) / 2 % 24
    load = (400 + 700 * (hours >= 17) + random.uniform(0, 200, STEPS)).round()
    sun = (2000 * np.sin((hours - 8) / 8 * np.pi).clip(0)).round() * (hours < 16) * (hours > 8)
    level, rows = 30.0, []
    for time, hour, used, made in zip(times, hours, load, sun, strict=True):
        charge = 1200 * (9 <= hour < 13) * (level < 85)
        discharge = 900 * (17 <= hour < 22) * (level > 20)
        values = {"battery_level": round(level, 1), "house_load": used, "solar_power": made}
        values |= {"battery_charge": charge, "battery_discharge": discharge}
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S.000Z")
        rows += [(f"sensor.{name}", value, stamp) for name, value in values.items()]
        level += 50 * (EFFICIENCY * charge - discharge / EFFICIENCY) / CAPACITY
    history = pd.DataFrame(rows, columns=["entity_id", "state", "last_changed"])
    changed = history.groupby("entity_id").state.diff() != 0
    history[changed].sort_values("entity_id", kind="stable").to_csv(
        folder / "history.csv", index=False
    )
    starts = pd.date_range("2027-01-10", periods=120, freq="h")
    prices = (90 - 60 * np.cos((starts.hour - 4) / 24 * 2 * np.pi).to_numpy()).round(2)
    lines = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"'] + [
        f'"{start:%d.%m.%Y %H:%M} - {start + pd.Timedelta("1h"):%d.%m.%Y %H:%M}","{price}"'
        for start, price in zip(starts, prices, strict=True)
    ]
    (folder / "prices.csv").write_text("\n".join(lines))
    return (load - sun) / 1e3, np.repeat(prices[24:], 2) / 1e3


def least_bill(net, prices, steps):
    """The bill of the first steps, for one plan of all. Its variables are in kW."""
    n, one = len(net), np.eye(len(net))
    stored = np.tril(np.ones((n, n))) * 50e3 / CAPACITY
    level = np.hstack([EFFICIENCY * stored, -stored / EFFICIENCY, 0 * one])
    found = linprog(
        np.concatenate([prices, -prices, np.full(n, 0.15)]),
        np.vstack([level, -level, np.hstack([one, -one, -one])]),
        np.concatenate([np.full(n, 85), np.zeros(n), -net]),
        bounds=[(0, 3)] * 2 * n + [(0, None)] * n,
    )
    charge, discharge, imported = found.x.reshape(3, n)
    return 0.5 * (prices * (net + charge - discharge) + 0.15 * imported)[:steps].sum()


def test_the_page_fits_the_battery_and_pays_what_a_linear_programme_does(tmp_path):
    net, prices = write_exports(tmp_path)
    (tmp_path / "draft.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    for line in re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines():
        command = [sys.executable, "-m", *shlex.split(line), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    fitted = yaml.safe_load((tmp_path / "home.yaml").read_text())["agents"]["home"]["parameters"]
    assert fitted == pytest.approx({"efficiency": EFFICIENCY, "capacity": CAPACITY}, rel=0.01)
    assert json.loads(done.stdout)["costs"][0] == pytest.approx(
        least_bill(net, prices, 96), rel=0.02
    )
