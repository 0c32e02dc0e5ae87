"""The Temperature Control Lab: two heaters, each with a sensor, that warm each other."""

import contextlib
import random
import threading

import tclab
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

WANTED, STEP_SECONDS = [50, 40], 10


def rig_without_models(heater="lab/Q{}", sensor="lab/T{}"):
    """The arguments are the points, with a place for each side's number."""
    agents = {
        name: {
            "inputs": [{"name": "heater", "unit": "%"}],
            "outputs": [{"name": "temperature", "unit": "°C"}],
            "depends_on": [other],
            "cost": {"output": 1, "move": 0.05, "setpoint": {"output": WANTED[number - 1]}},
            "limits": {"input": {"lower": 0, "upper": 100}},
            "points": {"outputs": [sensor.format(number)], "inputs": [heater.format(number)]},
        }
        for number, name, other in ((1, "left", "right"), (2, "right", "left"))
    }
    return {"horizon": 30, "dt": STEP_SECONDS, "agents": agents}


def simulator(seed):
    """The tclab package's own, at room temperature."""
    random.seed(seed)
    lab = tclab.TCLabModel(synced=False)
    lab.tlast = 0
    return lab


@contextlib.contextmanager
def board(port):
    """The simulator behind a broker. It takes a step whenever both inputs have come."""
    lab, temperatures, done = simulator(0), [], threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)

    def publish():
        for name in ("T1", "T2"):
            client.publish(f"lab/{name}", getattr(lab, name))

    def received(_, __, message):
        getattr(lab, message.topic.removeprefix("lab/"))(float(message.payload))
        if message.topic == "lab/Q2":
            lab.update(lab.tlast + STEP_SECONDS)
            temperatures.append([lab.T1, lab.T2])
            publish()

    def repeat():
        while not done.wait(0.02):
            publish()

    client.on_message = received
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
