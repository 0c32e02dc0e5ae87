"""`tanks` over Modbus and over BACnet, with the simulator as the server in another process."""

import json

import pytest
from devices import free_udp_port
from processes import MESHMPC, free_port, serving, started, wait_for
from servers import LOCAL, written

import meshmpc

STEPS, PERIOD = 50, 0.2


@pytest.mark.parametrize(("scheme", "port"), [("modbus", free_port), ("bacnet", free_udp_port)])
def test_tanks_costs_what_it_does_in_the_simulator_and_rides_out_a_restart(tmp_path, scheme, port):
    data = meshmpc.load("tanks").to_dict()
    data["simulation"]["episode_steps"] = STEPS
    # The set-point goes by the service's steps and the plant by its own, so the set-point stays.
    data["agents"]["north"]["cost"]["setpoint"] = {"output": 13.263}
    data["agents"]["north"]["plant"]["changes"][0]["step"] = STEPS // 2
    expected = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime="local").costs[0]
    data["equipment"] = {"url": f"{scheme}://127.0.0.1:{port()}"}
    arguments = written(data, tmp_path), "--period", PERIOD

    def simulated(steps):
        with started(*MESHMPC, "simulate", *arguments, "--steps", steps, "--json") as plant:
            return json.loads(plant.communicate(timeout=120)[0])

    with serving(*arguments, *LOCAL) as api:
        found = simulated(STEPS)
        print(f"{scheme}: {found}, against a cost of {expected}")
        assert found["cost"] == pytest.approx(expected, rel=0.05)
        assert found["unattended_steps"] <= STEPS // 5
        wait_for(lambda: api.metric("link_up") == 0)
        assert simulated(12)["unattended_steps"] <= 6
