"""Schedules: names before positions, times, and no guess in silence."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from writers import matrix_in, series_in

import meshmpc
from meshmpc.files.clock import read_clock
from meshmpc.files.tables import Table
from meshmpc.files.time_columns import time_columns


@pytest.fixture
def read(tmp_path):
    def read(text, names=("load",), **options):
        (tmp_path / "d.csv").write_text(text)
        values, warnings = series_in(tmp_path / "d.csv", names, **options)
        return warnings[0] if warnings else values.squeeze().tolist()

    return read


def test_names_decide_and_other_columns_are_ignored(read):
    assert read("Sun,ok, LOAD \n1,yes,2\n3,no,4\n", ("load", "sun")) == [[2, 1], [4, 3]]
    assert read("a,b,c\n1,2,3\n4,x,6\n", ("load", "sun"), name=["c", "a"]) == [[3, 1], [6, 4]]
    assert read("a,b\n1,2\n3,4\n", ("load", "sun")) == [[1, 2], [3, 4]]
    with pytest.raises(meshmpc.InputError, match="has sun, laod, but no 'load'"):
        read("sun,laod\n1,2\n3,4\n", ("load", "sun"))


def test_each_step_gets_the_mean_of_what_held_in_it(read):
    text = "load,time_s\n2,0\n4,30\n6,60\n8,180\n"
    assert read(text, dt=60) == [3, 6, 6, 8]
    assert read(text, dt=60, time=False) == [2, 4, 6, 8]
    with pytest.raises(meshmpc.InputError, match=r"line 5: .* no `dt`"):
        read(text)


def test_times_without_a_unit(read):
    assert read("time,load\n0,1\n60,2\n", dt=60) == [1, 2]
    assert "name no unit" in read("time,load\n0,1\n120,2\n", dt=60)
    for text in ("time,load\n0,1\n0.5,2\n", "Date,load\n45729.5,1\n45730,2\n"):
        assert read(text, dt=43200, time_unit="d") == [1, 2]
        with pytest.raises(meshmpc.InputError, match="`time_unit`"):
            read(text, dt=43200)


def test_the_order_of_day_and_month_is_settled_or_asked_for(read):
    assert read("day,load\n12/01/2025,1\n13/01/2025,2\n", dt=86400) == [1, 2]
    assert read("day,load\n01/12/2025,1\n01/13/2025,2\n", dt=86400) == [1, 2]
    either = "day,load\n01/02/2025,1\n02/02/2025,2\n"
    assert read(either, dt=86400, day_first=True) == [1, 2]
    assert read(either, dt=86400, day_first=False) == [1] * 31 + [2]
    with pytest.raises(meshmpc.InputError, match=r"line 2: .*`day_first"):
        read(either, dt=86400)


@pytest.mark.parametrize("start", ["2025-03-30", "2025-10-26"])
def test_the_change_to_and_from_summer_time(read, start):
    stamps = pd.date_range(start, periods=12, freq="30min", tz="Europe/Berlin")
    zoned = pd.Series(range(12), stamps, name="load")
    assert read(zoned.to_csv(), dt=1800) == [*range(12)]
    local = zoned.tz_localize(None).to_csv()
    assert read(local, dt=1800, timezone="Europe/Berlin") == [*range(12)]
    with pytest.raises(meshmpc.InputError, match=r"line \d+: .*`timezone`"):
        read(local, dt=1800)


@pytest.mark.parametrize(
    ("text", "message", "settled", "right"),
    [
        ('load\n2.0\n""\n3.0\n', "line 3: is empty", {"empty_rows": "skip"}, [2, 3]),
        ("load\n2\nBad\n3\n", "line 3, column 1: 'Bad'", {"gaps": "hold"}, [2, 2, 3]),
        ("0\n2.0\n4.5\n", "line 1: may be numbers or a", {"header": True}, [2, 4.5]),
        ("0\n2.0\n4.5\n", "line 1: may be numbers or a", {"header": False}, [0, 2, 4.5]),
        ("t\tload\n0\t1,234\n1\t2,500", "a decimal or thousands", {"decimal": ","}, [1.234, 2.5]),
        ("load\n1,234\n2,500\n", "a decimal or thousands", {"decimal": "."}, [1234, 2500]),
        ("load\n2 kW\n4\n6\n", "line 2: the row '2 kW'", {"header": True}, [4, 6]),
    ],
)
def test_a_refusal_names_the_row_and_a_key_settles_it(read, text, message, settled, right):
    with pytest.raises(meshmpc.InputError, match=message):
        read(text)
    assert read(text, **settled) == right


def test_what_an_earlier_release_may_have_read_rightly_stays_and_is_warned_of(read, tmp_path):
    assert "line 3: is passed over" in read("load\n2\n\n3\n4\n")
    assert "line 1: is read as numbers" in read("0\n0.5\n1.5\n")
    (tmp_path / "B.csv").write_text("0,3\n1,5\n")
    model = {"A": np.eye(2) / 2, "B": {"file": str(tmp_path / "B.csv")}}
    data = {"horizon": 2, "agents": {"a": {"model": model, "cost": {"Q": 1, "R": 1}}}}
    summary = meshmpc.check(data)
    assert "B.csv: '0,3' is read as two columns" in summary.warnings[0]
    assert summary.files[0].endswith("B.csv, 2 × 2")
    data["agents"]["a"]["inputs"] = ["pump"]
    assert meshmpc.load(data).to_dict()["agents"]["a"]["model"]["B"] == [[0.3], [1.5]]


def test_the_logs_of_a_real_rig(rig_logs):
    two, one = Table(rig_logs / "two-heaters.txt"), Table(rig_logs / "one-heater-sine.csv")
    assert (two.names[3], two.units[3]) == ("Temperature 1", "degC")
    assert one.names == ["Time", "T1", "T2", "Q1", "Q2"]
    for table, rows in ((two, 599), (one, 901)):
        times = read_clock(table, time_columns(table)).times
        assert len(times) == rows
        assert np.median(np.diff(times)) == pytest.approx(1, abs=0.02)


def test_files_past_the_limits_are_refused(tmp_path):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(300 * 2**20)
    (tmp_path / "wide.csv").write_text("1," * 20_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(70 * 2**20))
    (tmp_path / "range.txt").write_text("# name: A\n# type: range\n# base, limit, step\n0 1e12 1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(meshmpc.InputError, match="the limit of"):
            matrix_in(path)
