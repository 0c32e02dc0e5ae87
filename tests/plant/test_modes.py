"""The table of an input's modes, and the plant loop under seeded sequences of events."""

from dataclasses import replace

import numpy as np
import pytest

import meshmpc
from meshmpc.plant.equipment.equipment import Equipment
from meshmpc.plant.equipment.link import Link
from meshmpc.plant.equipment.site import WRITTEN
from meshmpc.plant.io import Answers, Mode, OperatorCommands, PlantLoop
from meshmpc.plant.io.modes import OPPOSITES, TRANSITIONS, Event, settled
from meshmpc.plant.noise import EVALUATION, DrawnNoise
from meshmpc.plant.simulator import Simulator
from meshmpc.scenario.equipment import sites_of

NAMES, RATE, SUPPLY = "abc", 20, 150


def valves(rate=RATE):
    agents = {
        name: {
            "states": ["flow"],
            "inputs": ["valve"],
            "model": {"A": 0.8, "B": 0.2},
            "cost": {"Q": 1, "R": 1},
            "limits": {
                "input": {"lower": 0, "upper": 100},
                "rate": {"lower": -rate, "upper": rate},
            },
            "points": {
                "states": [f"{name}/flow"],
                "inputs": [f"{name}/valve"],
                "readback": [f"{name}/position"],
                "manual": [f"{name}/switch"],
            },
        }
        for name in NAMES
    }
    return meshmpc.load(
        {
            "horizon": 3,
            "dt": 3600,
            "agents": agents,
            "equipment": {"url": "mqtt://127.0.0.1", "heartbeat": "beat"},
            "shared_limits": [{"inputs": dict.fromkeys(NAMES, 1), "upper": SUPPLY}],
        }
    )


class Bench(Link):
    """Three valves with their sensors and switches, behind a link that the test can cut."""

    def __init__(self, site):
        super().__init__(site, [each for each in site.bindings if each.role not in WRITTEN])
        self.positions, self.switches = np.array([30.0, 40, 50]), np.zeros(3, bool)
        self.silent, self.writes, self.beats = set(), [], 0

    def publish(self):
        for name, at, switch in zip(NAMES, self.positions, self.switches, strict=True):
            for word, value in {"flow": 1.0, "position": float(at), "switch": int(switch)}.items():
                if f"{name}/{word}" in self.silent:
                    self.readings.fail(f"{name}/{word}", "it is silent")
                elif not self.fault:
                    self.readings.put(f"{name}/{word}", value)

    def write(self, values):
        self.beats += "beat" in {point.address for point in values}
        for point in (point for point in values if point.address != "beat"):
            index = NAMES.index(point.address[0])
            self.writes.append((index, self.positions[index], values[point]))
            self.positions[index] = values[point]

    def refusal(self, point):
        return None

    def close(self):
        pass


def benched(scenario):
    (site,) = sites_of(scenario, None, 3600)
    equipment = Equipment(scenario.world, site, Bench)
    return PlantLoop(equipment, scenario.world, period=3600, start_up_steps=2), equipment.link


def possible_events():
    free = [*OPPOSITES, Event.RELEASED, Event.LINK_LOST, Event.INFORMED, Event.PLANNED]
    for bits in range(2 ** len(free)):
        chosen = (e if bits >> i & 1 else OPPOSITES.get(e, Event(0)) for i, e in enumerate(free))
        events = Event(sum(chosen))
        if Event.READ | Event.LINK_LOST not in events:  # nothing is read without a link
            yield events


def test_from_every_mode_any_events_lead_to_rest_in_a_mode_that_they_allow():
    assert TRANSITIONS.keys() == {*Mode}
    forbidding = Event.RELEASED | Event.TAKEN | Event.LINK_LOST | Event.SHADOWED
    for events in possible_events():
        for start in Mode:
            mode = settled(start, events)
            assert settled(mode, events) == mode
            if start == Mode.RELEASED or Event.RELEASED in events:
                assert mode == Mode.RELEASED
            elif Event.TAKEN in events:
                assert mode == Mode.MANUAL
            elif not events & forbidding and Event.READ | Event.PAUSED in events:
                assert mode == Mode.SAFE
            if mode in (Mode.AUTO, Mode.FIXED, Mode.SAFE):
                assert not events & forbidding
                assert (mode == Mode.SAFE) == (Event.PAUSED in events)
                assert (mode == Mode.FIXED) == (Event.FIXED | Event.RESUMED in events)
            if mode == Mode.AUTO != start:
                assert Event.READ | Event.PLANNED in events


def happen(random, orders, bench):
    """One event: an operator's command, or something on the site. Returns the orders after it."""
    index = int(random.integers(3))
    others = {
        k: {i: v for i, v in getattr(orders, k).items() if i != index} for k in ("manual", "fixed")
    }
    match random.choice(
        ["pause", "shadow", "manual", "fix", "auto", "switch", "link", "sensor", "mend"]
    ):
        case "pause":
            return replace(orders, paused=not orders.paused)
        case "shadow":
            return replace(orders, shadow=not orders.shadow and random.random() < 0.5)
        case "manual":
            return replace(orders, **others | {"manual": others["manual"] | {index: None}})
        case "fix":
            value = random.uniform(-20, 120)
            return replace(orders, **others | {"fixed": others["fixed"] | {index: value}})
        case "auto":
            return replace(orders, **others)
        case "switch":
            bench.switches[index] ^= True
        case "link":
            bench._lost("it is cut")
        case "sensor":
            bench.silent.add(f"{NAMES[index]}/flow")
        case "mend":
            bench.silent.clear()
            bench.switches[:] = False
    if bench.fault and random.random() < 0.6:
        bench._opened()
    return orders


@pytest.mark.parametrize("seed", range(12))
def test_whatever_happens_only_what_may_be_written_is_and_without_a_bump(seed):
    random, (loop, bench) = np.random.default_rng(seed), benched(valves())
    orders, seen = OperatorCommands(), set()

    def taken():
        return [i for i in range(3) if i in orders.manual or bench.switches[i]]

    def check_writes():
        for index, before, value in bench.writes:
            assert not (orders.shadow or bench.fault or index in taken())
            assert 0 <= value <= 100
            assert value <= before + RATE + 1e-9
            is_shedding = bench.positions.sum() >= SUPPLY - 1e-6  # a shared limit beats a rate
            assert value >= before - RATE - 1e-9 or is_shedding
            assert value <= before + 1e-9 or not orders.paused
        written = {index for index, _, _ in bench.writes}
        bench.writes.clear()
        return written

    def maybe_an_event():
        nonlocal orders
        if random.random() < 0.35:
            orders = happen(random, orders, bench)
            bench.publish()
            loop.obey(orders)
            loop.act_between_steps(0.5)
            check_writes()

    for step in range(300):
        bench.positions[taken()] = random.uniform(0, 70, len(taken()))  # by hand
        bench.publish()
        view, beats = loop.observe(step), bench.beats
        assert view.held[taken()].all()
        maybe_an_event()
        planned = random.random(3) < 0.9
        loop.act(random.uniform(-50, 150, 3), Answers(planned, ~planned, np.zeros(3, bool)))
        written = check_writes()
        left = [i for i in range(3) if i not in written]
        if bench.positions[left].sum() <= SUPPLY:
            assert bench.positions.sum() <= SUPPLY + 1e-6
        if bench.beats > beats:
            assert not (orders.paused or orders.shadow)
            assert all(index in taken() or view.held[index] for index in left)
        seen |= {*loop.modes}
        maybe_an_event()
    assert seen >= {*Mode} - {Mode.RELEASED, Mode.WAITING, Mode.STARTING}

    bench.silent.clear()
    bench.switches[:] = False
    bench._opened()
    loop.obey(orders := OperatorCommands())
    for step in range(300, 306):
        bench.publish()
        loop.observe(step)
        loop.act(np.array([10.0, 20, 30]))
    assert bench.positions.tolist() == [10, 20, 30]


def running(scenario):
    loop, bench = benched(scenario)
    bench._opened()
    bench.publish()
    loop.observe(0)
    loop.act(np.array([40.0, 50, 60]))
    return loop, bench


def test_a_pause_writes_the_safe_input_at_once_but_not_to_an_input_in_manual():
    loop, bench = running(valves(rate=100))
    loop.obey(OperatorCommands(paused=True, manual={1: None}, fixed={2: 70}))
    loop.act_between_steps(0.9)
    assert bench.positions.tolist() == [0, 50, 0]
    assert loop.now().is_safe.tolist() == [True, False, True]
    bench.publish()
    assert loop.observe(1).overruled.tolist() == [True, False, True]


def test_planned_inputs_make_room_for_a_fixed_one_even_if_its_sensor_is_dead():
    loop, bench = benched(valves(rate=100))
    bench.silent.add("a/flow")
    bench._opened()
    bench.publish()
    loop.obey(OperatorCommands(fixed={0: 130}))
    assert loop.observe(0).held.tolist() == [True, False, False]
    loop.act(np.array([0.0, 60, 40]))
    assert bench.positions == pytest.approx([100, 30, 20])


def test_the_simulator_feels_a_pause_from_the_moment_that_it_is_given():
    world = valves(rate=100).world
    loop = PlantLoop(plant := Simulator(world, DrawnNoise(world, 0, EVALUATION)), world)
    loop.observe(0)
    loop.act(np.array([40.0, 50, 60]))
    loop.obey(OperatorCommands(paused=True))
    loop.act_between_steps(0.75)
    assert plant.step == 1
    assert loop.observe(1).readings == pytest.approx(0.2 * 0.25 * np.array([40, 50, 60]))
