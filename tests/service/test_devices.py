"""`tanks` over Modbus and over BACnet, with `simulate` as the server."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from devices import free_udp_port
from processes import free_port, serving, wait_for
from servers import LOCAL

import meshmpc
from meshmpc.plant.equipment import polled
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.scenario.equipment import protocol_module, sites_of

STEPS = 50


@pytest.fixture(params=["modbus", "bacnet"])
def url(request):
    port = free_port() if request.param == "modbus" else free_udp_port()
    return f"{request.param}://127.0.0.1:{port}"


@contextlib.contextmanager
def simulating(*arguments, **options):
    stop = threading.Event()
    with ThreadPoolExecutor() as pool:
        try:
            yield pool.submit(meshmpc.simulate, *arguments, stop=stop, **options)
        finally:
            stop.set()


class InStep:
    """Equipment whose next step begins when both levels are new, however busy the machine is."""

    def __init__(self, scenario, url, period):
        (site,) = sites_of(scenario, url, period)
        self._equipment = Equipment(scenario.world, site, protocol_module(site).connect)
        self.step, self._before = 0, np.inf

    def reset(self, episode):
        self.step = 0

    def measure(self):
        def is_new():
            return (abs(self._equipment.measure()[0] - self._before) > 0).all()

        wait_for(lambda: not self._equipment.link.fault and is_new(), 30)
        return self._equipment.measure()

    def apply(self, inputs):
        self._before = self._equipment.measure()[0]
        self._equipment.apply(inputs)
        self.step += 1

    def close(self):
        self._equipment.close()


def test_tanks_costs_what_it_does_in_the_simulator(url, monkeypatch):
    monkeypatch.setattr(polled, "LONGEST_PAUSE", 0.02)
    data = meshmpc.load("tanks").to_dict()
    data["simulation"]["episode_steps"] = STEPS
    data["agents"]["north"]["plant"]["changes"][0]["step"] = 35  # the leak, after the set-point
    tanks, once = meshmpc.load(data), {"episodes": 1, "runtime": "local"}
    expected = meshmpc.evaluate(tanks, changes=True, **once).costs[0]
    with simulating(tanks, url, period=60) as plant:
        meshmpc.evaluate(tanks, plant=lambda: InStep(tanks, url, 60), **once)
    found = plant.result()
    print(f"{url}: {found}, against a cost of {expected}")
    assert (found.steps, found.unattended_steps) == (STEPS, 0)
    assert found.cost == pytest.approx(expected, rel=0.05)


def test_the_service_rides_out_a_restart_of_the_server(url):
    with serving("tanks", "--equipment", url, "--period", 0.25, *LOCAL) as api:
        for _ in range(2):
            wait_for(lambda: api.metric("link_up") == 0)
            with simulating("tanks", url, period=5, steps=6) as plant:
                assert plant.result(90).unattended_steps == 0
        wait_for(lambda: api.process.log().count("connected to the equipment") >= 2)
