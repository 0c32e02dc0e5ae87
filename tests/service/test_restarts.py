"""Restarts on a node that is short of memory or slow, and what the log says of them."""

import itertools
import threading
import time

import psutil
from processes import serving, wait_for

import meshmpc
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator


def test_a_full_node_kills_no_actor_and_a_slow_restart_is_waited_for():
    """Ray is told that the node is full at 0.1% of its memory. A frozen raylet starts nothing."""
    full = {"RAY_memory_usage_threshold": "0.001"}
    with serving("academic", "--period", 1, "--actors", 1, environment=full) as api:

        def agent():
            return api.status()["agents"]["1"]

        api.wait_steps(1)
        children = psutil.Process(api.process.pid).children(recursive=True)
        (raylet,) = (each for each in children if each.name() == "raylet")
        old = agent()["pid"]
        raylet.suspend()
        try:
            psutil.Process(old).kill()
            wait_for(lambda: "restarting a host: " in api.process.log())
            time.sleep(17)
            assert agent()["state"] == "restarting"
        finally:
            raylet.resume()
        wait_for(lambda: agent()["pid"] != old and agent()["state"] == "running")
        assert "a restart failed" not in api.process.log()
        assert api.metric("agent_restarts_total", agent="1") == 1
        assert api.metric("plant_restarts_total") == 0


def test_a_restart_that_fails_without_a_message_is_logged_with_a_cause(caplog):
    scenario, made, stop = meshmpc.load("academic"), itertools.count(), threading.Event()

    class Plant(Simulator):
        """A user's plant that fails at its first step, and then twice as it is made anew."""

        def __init__(self):
            super().__init__(scenario.world, DrawnNoise(scenario.world, 0, EVALUATION))
            self.number = next(made)
            if self.number in (1, 2):
                raise (TimeoutError, OSError)[self.number - 1]

        def measure(self):
            if not self.number:
                raise OSError
            stop.set()
            return super().measure()

    meshmpc.serve(scenario, period=0.1, port=0, plant=Plant, runtime="local", stop=stop)
    assert [line for line in caplog.messages if line.startswith("a restart failed")] == [
        "a restart failed: the new actor did not begin in time",
        "a restart failed: OSError()",
    ]
