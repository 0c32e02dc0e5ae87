"""Logs in long form and in several files, of a room whose responses are known."""

import numpy as np
import pandas as pd
import pytest
from experiments import switching
from scipy.signal import lfilter
from writers import LONG_FORMS, home_assistant

import meshmpc
from meshmpc.fitting.logs import LogReader
from meshmpc.scenario.drafts import load_draft

AGENT = {"inputs": ["heater"], "outputs": ["room"], "disturbances": ["outside"]}
DRAFT = {"horizon": 18, "dt": 600, "timezone": "Europe/Berlin", "agents": {"a": AGENT}}


def room_log(rows=300):
    """Gains of 4 and 1, and a lag of six steps."""
    random, pole = np.random.default_rng(0), np.exp(-1 / 6)
    heater, outside = 1 + np.sign(switching(random, rows, 12)), random.normal(0, 0.4, rows).cumsum()
    room = lfilter([0, 1 - pole], [1, -pole], 4 * (heater - heater[0]) + outside.round(1)) + 18
    times = pd.date_range("2025-01-13", periods=rows, freq="10min", tz="Europe/Berlin")
    columns = {"heater": heater, "outside": outside.round(1), "room": room.round(2)}
    return pd.DataFrame(columns, times)


def stretches(data, **keys):
    reader = LogReader(load_draft(DRAFT | keys).network)
    found = reader.read(data)
    names = {"inputs": "heater", "disturbances": "outside", "outputs": "room"}
    frames = [{names[key.kind]: own for key, own in each.values.items()} for each in found]
    return [pd.DataFrame(own, each.times) for own, each in zip(frames, found, strict=True)]


def assert_same(found, log):
    np.testing.assert_array_equal(found.index, np.arange(len(log)))
    np.testing.assert_allclose(found[log.columns], log)


def changes_of(log):
    """Each is logged up to a second late."""
    random, found = np.random.default_rng(1), {}
    for name, own in log.items():
        late = pd.to_timedelta(random.integers(1000, size=len(own)), "ms")
        found[name] = own.set_axis(own.index + late)[(own.diff() != 0).to_numpy()]
    return found


@pytest.mark.parametrize("layout", LONG_FORMS)
def test_long_form_gives_the_rows_of_the_same_log_in_columns(tmp_path, layout):
    log = room_log()
    log["room"] = log.room.round(0)  # so it often stays as it is
    log.iloc[-1, 2] += 5
    log.iloc[100:103, 1:] = np.nan
    (tmp_path / "log.csv").write_text("\n".join(layout(changes_of(log))))
    (found,) = stretches([tmp_path / "log.csv"])
    assert_same(found, log)


def test_a_fit_from_long_form_and_a_file_of_weather(tmp_path):
    log = room_log()
    changes = changes_of(log[["heater", "room"]])
    changes["heater"] = changes["heater"].map({0: "off", 2: "on"})
    (tmp_path / "log.csv").write_text("\n".join(home_assistant(changes)))
    log.outside.tz_localize(None).to_csv(tmp_path / "weather.csv")  # in the scenario's zone
    found = meshmpc.fit(
        DRAFT, [tmp_path / "weather.csv", tmp_path / "log.csv"], tmp_path / "f.yaml"
    )
    changes = {each.input: each.change / (1 - np.exp(-3)) for each in found.responses}
    assert changes == pytest.approx({"heater": 8, "outside": 1}, rel=0.02)
    assert not found.warnings


def test_files_are_joined_by_time_whatever_their_starts_and_rates():
    log = room_log()
    fine = log.heater.resample("2min").ffill()
    (found,) = stretches([log.room[20:], fine, log.outside[:200], log.outside[200:]])
    assert_same(found, log[20:])
    (found,) = stretches([log[["heater", "outside"]][:250], log.room[::3]])
    np.testing.assert_allclose(found.room[:250:3].dropna()[:80], log.room[:240:3])
    assert found.room.count() == 84


def test_logs_that_share_an_output_stay_separate_experiments():
    log = room_log()
    for found in stretches([log, log]):
        assert_same(found, log)
    days = [log[:100], log[200:]]
    found = stretches([log.outside, *(day[["heater", "room"]] for day in days)])
    for own, day in zip(found, days, strict=True):
        assert_same(own, day)


def test_an_input_is_unknown_where_its_logger_stopped():
    log = room_log()
    (found,) = stretches([log[["room", "outside"]], log.heater.drop(log.index[100:150])])
    assert np.flatnonzero(found.heater.isna()).tolist() == [*range(100, 150)]


def test_logs_that_cannot_be_joined_are_refused():
    log = room_log()
    with pytest.raises(meshmpc.InputError, match=r"data\[1\]: has no output, .* the same time"):
        stretches([log[["room", "heater"]][:100], log.outside[200:]])
    with pytest.raises(meshmpc.InputError, match=r"data\[1\]: names no time zone"):
        stretches([log[["room", "heater"]], log.outside.tz_localize(None)], timezone=None)
