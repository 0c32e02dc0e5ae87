"""Real faults, on an embedded Ray."""

import os
import signal

import pandas as pd
import psutil
from processes import all_ended, serving, wait_for

import meshmpc


def test_killed_and_frozen_processes_come_back_and_a_stop_is_clean(tmp_path, academic_run):
    policy, record = meshmpc.Policy.read(academic_run).to_dict(), tmp_path / "steps.csv"
    with serving("academic", "--policy", academic_run, "--period", 0.1, "--record", record) as api:

        def process(name):
            status = api.status()
            return status["agents"].get(name, status["plant"])

        _, switched = api.send("PUT", "/v1/policy", policy)
        for name, sign in (("2", signal.SIGKILL), ("1", signal.SIGSTOP), ("plant", signal.SIGKILL)):
            old = process(name)["pid"]
            os.kill(old, sign)
            if name == "2":  # all switch or none, so none
                assert api.send("PUT", "/v1/policy", policy)[0] == 503
                for mode in ("shadow", "deployment"):  # these are the plant's side's alone
                    assert api.send("PUT", "/v1/mode", {"mode": mode})[0] == 200
                    assert api.status()["mode"] == mode
            wait_for(lambda: process(name)["pid"] != old and process(name)["state"] == "running")  # noqa: B023
            wait_for(lambda: not psutil.pid_exists(old))  # noqa: B023
            wait_for(
                lambda: all(
                    agent["state"] == "running" for agent in api.status()["agents"].values()
                )
            )
        assert [api.metric("agent_restarts_total", agent=name) for name in "123"] == [1, 1, 0]
        assert api.metric("plant_restarts_total") == 1
        assert api.metric("deadline_misses_total", agent="2") > 0
        assert api.metric("fallbacks_total", agent="3", cause="neighbour") > 0
        assert {agent["version"] for agent in api.status()["agents"].values()} == {
            switched["version"]
        }

        children = psutil.Process(api.process.pid).children(recursive=True)
        api.process.terminate()
        assert api.process.wait(60) == 0
        assert "stopped on the safe input" in api.process.log()
    wait_for(lambda: all_ended(children))
    steps = pd.read_csv(record)
    assert (steps.filter(like="input.").abs() <= 1).all(axis=None)
    assert (steps.step.diff()[1:] != 1).sum() == 1  # while the plant's side was down
