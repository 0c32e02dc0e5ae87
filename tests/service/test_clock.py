"""A service on a real broker, whose machine is told that it is some other time."""

import contextlib
import json
import threading
import time

import pandas as pd
import pytest
from processes import TOKEN, Api, broker, free_port, wait_for
from servers import Gateway

import meshmpc

BERLIN = "Europe/Berlin"


class Site(contextlib.ExitStack):
    """One input, whose best value is minus its price."""

    def __init__(self, folder, monkeypatch):
        super().__init__()
        self.folder, port, real = folder, free_port(), time.time
        self.url, self.shift, self._real = f"mqtt://127.0.0.1:{port}", 0, real
        self.enter_context(broker(folder, port))
        self.sent = self.enter_context(Gateway(port, {"x": 0}, ["u"])).writes["u"]
        monkeypatch.setattr(time, "time", lambda: real() + self.shift)

    def prices(self, first, values):
        times = pd.date_range(first, periods=len(values), freq="15min")
        pd.DataFrame({"time": times, "price": values}).to_csv(self.folder / "p.csv", index=False)

    @contextlib.contextmanager
    def served(self, moment, price, period=900):
        agent = {
            "model": {"A": 0, "B": 1},
            "cost": {"R": 0.5, "price": price},
            "points": {"states": ["x"], "inputs": ["u"]},
        }
        data = {"horizon": 4, "dt": period, "timezone": BERLIN, "agents": {"a": agent}}
        (file := self.folder / "site.json").write_text(json.dumps(data))
        self.shift = pd.Timestamp(moment).timestamp() - self._real()
        self.sent.clear()
        urls, stop = [], threading.Event()
        options = {"equipment": self.url, "state": self.folder / "state", "runtime": "local"}
        options |= {"port": 0, "token": TOKEN, "stop": stop, "on_listening": urls.append}
        (thread := threading.Thread(target=meshmpc.serve, args=[file], kwargs=options)).start()
        try:
            wait_for(lambda: self.sent or not thread.is_alive())
            wait_for((api := Api(urls[0])).ready)
            yield api
        finally:
            stop.set()
            thread.join()
            time.sleep(0.2)  # for the safe input to arrive


@pytest.fixture
def site(tmp_path, monkeypatch):
    with Site(tmp_path, monkeypatch) as site:
        yield site


FILE = {"series": {"file": "p.csv"}}


def plan(api):
    return [round(-each, 6) for each in api.get("/v1/recent?agent=a")["signals"][1]["plan"]]


def test_it_starts_at_once_with_the_price_of_the_quarter_hour_and_steps_on_the_next(site):
    site.prices("2027-01-04 00:00", range(200))
    with site.served("2027-01-04 20:04+01:00", FILE) as api:
        assert site.sent == pytest.approx([-80])
        due = api.send("POST", "/v1/resume")[1]["time"]
        assert due == pytest.approx(pd.Timestamp("2027-01-04 20:15+01:00").timestamp(), abs=1)
    with site.served("2027-01-04 20:09+01:00", FILE):  # within the same period
        assert site.sent == pytest.approx([-80])
    with site.served("2027-01-05 03:14:55+01:00", FILE) as api:
        wait_for(lambda: len(site.sent) == 2 or site.sent[0] < -108.5)
        assert site.sent[-1] == pytest.approx(-109)
        assert not api.status()["warnings"]


def test_a_daily_schedule_is_right_after_a_restart_across_each_change_of_the_clock(site):
    daily = {"steps": {"07:00": 5, "22:00": 1}}
    for moment, expected, step in [
        ("2027-03-27 21:40+01:00", [5, 5, 1, 1], 1),
        ("2027-03-28 06:20+02:00", [1, 1, 1, 5], 32),
        ("2027-10-31 06:50+01:00", [1, 5, 5, 5], 20_870),
    ]:
        with site.served(moment, daily) as api:
            assert (wait_for(lambda: plan(api)), api.status()["step"]) == (expected, step)


def test_tomorrows_prices_are_dropped_in_and_a_series_that_runs_out_is_reported(site):
    def write(first, price):
        times = pd.date_range(first, periods=2, freq="4s")
        pd.DataFrame({"time": times, "price": price}).to_csv(site.folder / "p.csv", index=False)

    write("2027-01-04 23:59:52", 1)
    with site.served("2027-01-04 23:59:52+01:00", FILE, period=0.5) as api:
        (site.folder / "p.csv").write_text("time,price\n2027-01-05 00:00,cheap\n")
        wait_for(lambda: "still in force" in " ".join(api.status()["warnings"]))
        wait_for(lambda: api.status()["stale"] == ["agents.a.cost.price.series"])
        assert api.metric("forecast_stale") == 1
        write(pd.Timestamp.fromtimestamp(time.time() + 6, BERLIN).floor("s"), [2, 3])
        wait_for(lambda: api.get("/v1/journal"))
        assert (site.sent[-1], api.status()["stale"]) == (pytest.approx(-1), [])
        wait_for(lambda: "runs out at" in " ".join(api.status()["warnings"]))
        wait_for(lambda: site.sent[-1] < -2.5)
        assert [*dict.fromkeys(round(-each) for each in site.sent)] == [1, 2, 3]


def test_a_file_of_another_year_starts_at_its_first_row_and_says_so(site):
    site.prices("2019-01-04 00:00", range(7, 200))
    with site.served("2027-01-04 20:04+01:00", FILE) as api:
        assert site.sent == pytest.approx([-7])
        assert "dates are ignored" in api.status()["warnings"][0]
        site.shift += 3600
        wait_for(lambda: "clock" in [each["kind"] for each in api.status()["alarms"]])
