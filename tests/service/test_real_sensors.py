"""The service with outputs as its only measurements."""

import contextlib
import os
import random
import signal
import threading

import numpy as np
import pandas as pd
import pytest
import tclab
import yaml
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from processes import broker, free_port, serving, wait_for

import meshmpc


def heater(number, other, gain, wanted):
    """A rough model, as from one step test."""
    responses = [
        {"input": "heater", "gain": gain, "time_constants": [150], "dead_time": 15},
        {"input": f"{other}.heater", "gain": 0.08, "time_constants": [170], "dead_time": 30},
    ]
    return {
        "inputs": [{"name": "heater", "unit": "%"}],
        "outputs": [{"name": "temperature", "unit": "°C"}],
        "model": {"responses": [each | {"output": "temperature"} for each in responses]},
        "estimator": {"sensor_noise": 0.1},
        "cost": {"output": 1, "move": 0.05, "setpoint": {"output": wanted}},
        "limits": {"input": {"lower": 0, "upper": 100}},
        "points": {"outputs": [f"lab/T{number}"], "inputs": [f"lab/Q{number}"]},
    }


@contextlib.contextmanager
def board(port):
    """The tclab package's simulator. It moves on ten seconds whenever both inputs have come."""
    lab, temperatures, done = tclab.TCLabModel(synced=False), [], threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)

    def publish():
        for name in ("T1", "T2"):
            client.publish(f"lab/{name}", getattr(lab, name))

    def received(_, __, message):
        getattr(lab, message.topic.removeprefix("lab/"))(float(message.payload))
        if message.topic == "lab/Q2":
            lab.update(lab.tlast + 10)
            temperatures.append([lab.T1, lab.T2])
            publish()

    def repeat():
        while not done.wait(0.05):
            publish()

    random.seed(0)
    lab.tlast, client.on_message = 0, received
    client.connect("127.0.0.1", port)
    client.subscribe([("lab/Q1", 0), ("lab/Q2", 0)])
    client.loop_start()
    threading.Thread(target=repeat).start()
    try:
        yield temperatures
    finally:
        done.set()
        client.disconnect()
        client.loop_stop()


def test_it_controls_the_tclab_simulator_through_a_real_broker(tmp_path):
    port, file = free_port(), tmp_path / "lab.yaml"
    agents = {"left": heater(1, "right", 0.5, 50), "right": heater(2, "left", 0.35, 40)}
    file.write_text(yaml.dump({"horizon": 30, "time": "continuous", "dt": 10, "agents": agents}))
    options = "--equipment", f"mqtt://127.0.0.1:{port}", "--period", 0.1, "--runtime", "local"
    with broker(tmp_path, port), board(port) as temperatures, serving(file, *options) as api:
        wait_for(lambda: len(temperatures) >= 120)
        assert api.metric("output", agent="left", unit="°C") == pytest.approx(50, abs=0.5)
    assert np.abs(np.subtract(temperatures[90:120], [50, 40])).max() < 0.5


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
        assert api.metric("fallbacks_total", cause="measurement") == 0


def test_the_report_of_a_run_with_outputs(tmp_path):
    meshmpc.train("column", tmp_path, steps=10, runtime="local")
    assert "Measurements and inputs" in meshmpc.report(tmp_path).read_text()
