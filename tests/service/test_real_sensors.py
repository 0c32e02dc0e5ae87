"""The service with outputs as its only measurements."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from processes import broker, free_port, serving, wait_for
from rig import WANTED, board, rig_without_models

import meshmpc


def test_from_a_step_test_to_control_of_the_tclab_simulator_through_a_real_broker(tmp_path):
    port, draft = free_port(), rig_without_models()
    url = f"mqtt://127.0.0.1:{port}"
    with broker(tmp_path, port), board(port) as temperatures:
        test = meshmpc.step_test(
            draft, 60, tmp_path / "log.csv", steps=200, equipment=url, period=0.04
        )
        fit = meshmpc.fit(draft, test.record, tmp_path / "lab.yaml")
        options, start = (
            ("--equipment", url, "--period", 0.1, "--runtime", "local"),
            len(temperatures),
        )
        with serving(fit.scenario, *options) as api:
            wait_for(lambda: len(temperatures) >= start + 120)
            assert api.metric("output", agent="left", unit="°C") == pytest.approx(50, abs=0.5)
    assert np.abs(np.subtract(temperatures[start + 90 : start + 120], WANTED)).max() < 0.5


def test_the_column_is_served_and_its_estimates_outlive_a_restart_and_a_change(tmp_path):
    with serving("column", "--period", 0.1, "--record", tmp_path / "steps.csv") as api:
        wait_for(lambda: api.status()["step"] > 40)
        old = api.status()["agents"]["top"]["pid"]
        os.kill(old, signal.SIGKILL)
        wait_for(lambda: api.status()["agents"]["top"]["pid"] != old and api.ready())
        assert api.send("PATCH", "/v1/setpoints", {"top": {"output": 0.5}})[0] == 200
        assert api.get("/v1/setpoints")["top"] == {"input": [0], "output": [0.5]}
        names = [each["name"] for each in api.get("/v1/recent?agent=top")["signals"]]
        assert names == ["purity [wt %]", "reflux [lb/min]"]
        wait_for(lambda: api.status()["step"] > 200)
    steps = pd.read_csv(tmp_path / "steps.csv").filter(like="output.")
    np.testing.assert_allclose(steps.iloc[[38, 198]], [[1, 0], [0.5, 0]], atol=0.02)


def test_a_constant_can_take_the_place_of_a_set_points_schedule():
    with serving("tanks", "--period", 0.05, "--runtime", "local") as api:
        wait_for(lambda: api.get("/v1/setpoints")["north"]["output"] == [13.263])
        assert api.send("PATCH", "/v1/setpoints", {"north": {"output": 11}})[0] == 200
        wait_for(lambda: api.metric("output", agent="north") < 11.2)
        missing = api.metric("fallbacks_total", cause="measurement")
        api.wait_steps(40)  # a busy machine may make a few measurements late, but not every one
        assert api.metric("fallbacks_total", cause="measurement") - missing < 10


def test_the_report_of_a_run_with_outputs(tmp_path):
    meshmpc.train("column", tmp_path, steps=10, runtime="local")
    assert "Measurements and inputs" in meshmpc.report(tmp_path).read_text()
