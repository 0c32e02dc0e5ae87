"""A scenario's series from a table with a row for each tag and change."""

import numpy as np
import pandas as pd
import pytest
from writers import LONG_FORMS, home_assistant, series_in

from meshmpc import InputError
from meshmpc.files import tagged_series

BERLIN = "Europe/Berlin"


@pytest.fixture
def read(tmp_path):
    def read(lines, names=("load", "sun"), **options):
        (tmp_path / "d.csv").write_text("\n".join(lines) + "\n")
        return series_in(tmp_path / "d.csv", names, dt=600, timezone=BERLIN, **options)

    return read


def steps_and_changes():
    """Through the hour that the clock repeats."""
    times = pd.date_range("2025-10-26", periods=60, freq="10min", tz=BERLIN)
    values = np.random.default_rng(0).integers(4, size=(60, 3)) / 2
    steps = pd.DataFrame(values, times, ["sun", "other", "load"])
    return steps, {name: own[own.diff() != 0].copy() for name, own in steps.items()}


@pytest.mark.parametrize("layout", LONG_FORMS)
def test_a_value_holds_until_its_next_change(read, layout):
    steps, changes = steps_and_changes()
    values, warnings = read(layout(changes))
    assert values.tolist() == steps[["load", "sun"]].to_numpy()[: len(values)].tolist()
    assert len(values) > 57
    assert not warnings
    assert read(layout(changes), ["x"], name="other")[0][:50, 0].tolist() == [*steps.other[:50]]
    with pytest.raises(InputError, match=r"has the tags .*other.*; pick from them with `name`"):
        read(layout(changes), ["x", "y"])


@pytest.mark.parametrize("layout", LONG_FORMS)
def test_a_tag_that_is_unavailable_keeps_its_value(read, layout):
    _, changes = steps_and_changes()
    without = read(layout(changes | {"load": changes["load"].drop(changes["load"].index[3])}))[0]
    changes["load"].iloc[3] = np.nan
    values, warnings = read(layout(changes))
    assert values.tolist() == without.tolist()
    assert "load has no value in 1 of its rows" in warnings[0]
    assert not read(layout(changes), gaps="hold")[1]


def test_changes_too_many_to_list_become_means(read, monkeypatch):
    random, start = np.random.default_rng(0), pd.Timestamp("2025-01-14", tz=BERLIN)
    seconds = [np.append(0, np.sort(random.choice(60, 40, replace=False)) * 60 + 60) for _ in "ab"]
    changes = {
        name: pd.Series(random.random(41), start + pd.to_timedelta(own, "s"))
        for name, own in zip(("load", "sun"), seconds, strict=True)
    }
    listed = read(home_assistant(changes))[0]
    monkeypatch.setattr(tagged_series, "MAX_ROWS", 20)
    assert read(home_assistant(changes))[0] == pytest.approx(listed)


def test_words_among_the_values(read):
    rows = ["climate.hall,heat,{}0Z", "switch.load,on,{}0Z", "switch.load,off,{}5Z"]
    rows += ["sensor.sun,unknown,{}0Z", "sensor.sun,2.5,{}0Z", "sensor.sun,4.5,{}5Z"]
    lines = ["entity_id,state,last_changed", *(row.format("2025-01-14T06:0") for row in rows)]
    assert read(lines)[0].tolist() == [[0.5, 3.5]]
    with pytest.raises(InputError, match="line 2, column 2: 'heat' is not a number"):
        read(lines, ["hall"])


def test_two_signals_under_one_tag_are_refused(read):
    rows = [f"2025-01-14 0{hour}:00,{room},load,{room}" for hour in range(4) for room in (1, 2)]
    with pytest.raises(InputError, match="line 3: load has several values at this time"):
        read(["time,room,tag,value", *rows], ["load"])


def test_a_table_in_long_form_has_limits_of_its_own(tmp_path):
    for header, row, count, limit in (
        ("t,load", "1,2", 2_600_000, "2,500,000 lines"),
        ("t,tag,value", "1,a,2", 15_100_000, "15,000,000 lines"),
    ):
        (tmp_path / "d.csv").write_text(f"{header}\n" + f"{row}\n" * count)
        with pytest.raises(InputError, match=f"the limit of {limit}"):
            series_in(tmp_path / "d.csv", ["load"], dt=1)
    with (tmp_path / "d.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="the limit of 1024 MiB"):
        series_in(tmp_path / "d.csv", ["load"], dt=1)
