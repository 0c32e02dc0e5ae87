"""Nothing that is sent to an agent or a site holds another's model, cost or schedule.

Each of one house's private numbers is one that occurs nowhere else. All that each member would be
sent is serialised, as Ray does, and searched for them. So is every frame of a run.
"""

import pickle
import struct
import time

import meshmpc
from meshmpc.driver.runtime import Runtime
from meshmpc.plant.forecast import Forecast
from meshmpc.plant.io import OperatorCommands
from meshmpc.protocols.frames import PLANT
from meshmpc.protocols.links import Links
from meshmpc.service.settings import Settings
from meshmpc.service.setup import Options, Setup

MODEL, WEIGHT, SETPOINT, PRICE, LOAD, LIMIT, FORECAST, TRUTH = (
    size + 0.0123456789 for size in (0.9, 2, 3, 0.3, 1, 6, 0.5, 0.8)
)
OF_THE_AGENT = {MODEL, WEIGHT, SETPOINT, PRICE, LIMIT}


def house(port, numbers):
    model, weight, setpoint, price, load, limit, truth = numbers
    return {
        "inputs": ["charge"],
        "disturbances": ["load"],
        "parameters": {"keeps": model},
        "model": {"equations": {"energy": "keeps * energy + charge"}},
        "schedule": {"series": [0, load], "forecast": True},
        "meters": {"grid": {"of": "load + charge", "buy": {"series": [0.1, price]}}},
        "cost": {"Q": weight, "setpoint": {"state": {"steps": {0: 0, 1: setpoint}}}},
        "limits": {"input": {"lower": -2, "upper": 2}, "state": {"upper": limit, "hard": True}},
        "plant": {"A": truth},
        "equipment": {"url": f"mqtt://127.0.0.1:{port}"},
    }


def town():
    agents = {
        "holder": house(1, [1] * 7),
        "private": house(2, [MODEL, WEIGHT, SETPOINT, PRICE, LOAD, LIMIT, TRUTH]),
    }
    street = {"of": ["holder.grid", "private.grid"], "peak": {"price": 5}, "upper": 9}
    return meshmpc.load({"horizon": 4, "dt": 60, "agents": agents, "meters": {"street": street}})


def secrets_in(raw):
    """In NumPy's order of bytes, in pickle's, or as text."""
    numbers = {*OF_THE_AGENT, LOAD, FORECAST, TRUTH}
    forms = {n: (struct.pack("<d", n), struct.pack(">d", n), repr(n).encode()) for n in numbers}
    return {number for number in numbers if any(form in raw for form in forms[number])}


def test_each_member_is_given_its_own_part_alone():
    setup = Setup(town(), Settings(), Options(60, Runtime("local")))
    configuration = setup.configuration
    forecast = Forecast.of({"times": [0], "values": [FORECAST], "until": time.time() + 60})
    orders = OperatorCommands(forecasts={("private", "grid.buy"): forecast})
    sent = {member: [role] for member, role in configuration.roles(setup.members, {}, {}).items()}
    for side, world in configuration.worlds.items():
        sent[side] += [world, orders.of_site(world)]
    found = {member: secrets_in(pickle.dumps(each)) for member, each in sent.items()}
    assert found == {
        0: set(),
        PLANT: set(),
        1: OF_THE_AGENT,
        PLANT - 1: {WEIGHT, SETPOINT, PRICE, LOAD, LIMIT, FORECAST},  # and no model at all
    }


def test_a_member_tells_the_holder_its_sum_alone(monkeypatch):
    frames, deliver = {}, Links.deliver

    def noted(links, peer, tag, payload):
        frames.setdefault(id(links), []).append(payload)
        deliver(links, peer, tag, payload)

    monkeypatch.setattr(Links, "deliver", noted)
    data = town().to_dict() | {"simulation": {"episode_steps": 4}}
    found = meshmpc.evaluate(data, episodes=1, mode="deployment", runtime="local")
    assert found.meters[0]["street"].bill > 0
    leaks = [secrets_in(b"".join(each)) for each in frames.values()]
    assert [each for each in leaks if each] == [{LOAD}]  # from the plant to the house's own agent
    copied = town().places[0].neighbours[0].copied
    assert (len(copied.states), len(copied.inputs), len(copied.meters)) == (0, 0, 1)
