"""Owners' whole services in logical time: what they reach, what they tell, and what may fail."""

import asyncio
import json
import pickle
import struct
from dataclasses import replace
from math import inf

import numpy as np
import pytest
import yaml
from in_memory import run
from owners import as_one_service, owned, parts_of, ran, steam_main, together, under_faults

import meshmpc
from meshmpc.actors.configuration import Timing
from meshmpc.actors.handover import Handover
from meshmpc.plant.io import OperatorCommands
from meshmpc.protocols.border.session import ALLOWANCES, HELLO, MEETING, ROUNDS
from meshmpc.protocols.frames import PLANT, Decoder
from meshmpc.protocols.links import ROUND_BITS

AIR = [{"signal": f"{room}.air", "range": [0, 40]} for room in ("west", "middle", "east")]


def nested():
    """Two houses of one owner are behind a feeder, and only that is told to the transformer."""
    data = owned("district", a=["north"], b=["east", "south"]) | {"horizon": 6}
    feeder = {"of": ["east.grid", "south.grid"], "unit": "kW"}
    whole = {"of": ["north.grid", "1.1 * feeder", "0.5"], "peak": {"price": 2}}
    return data | {"meters": {"feeder": feeder, "transformer": whole}}


PLANTS = {
    "a limit on inputs": (owned("chargers", a=["first", "second"], b=["third"], c=["fourth"]), 25),
    "a limit with two sides": (steam_main(lower=-1), 20),
    "inputs with dead times": (owned("column", a=["top"], b=["bottom"]), 12),
    "states without sensors": (owned("rooms", AIR, a=["west", "east"], b=["middle"]), 16),
    "nested meters": (nested(), 10),
}


@pytest.mark.parametrize(("data", "steps"), PLANTS.values(), ids=PLANTS)
def test_owners_pay_what_one_service_does(data, steps):
    async def work():
        town, agreed = await together(data, steps)
        await town.close()
        return town.cost(), agreed

    cost, agreed = run(work())
    assert all(agreed)
    assert cost == pytest.approx(as_one_service(data, steps).costs[0], rel=5e-3)


def secret_houses():
    """Every number of a house that is its own affair is one that occurs nowhere else."""
    data, secrets = owned("district", a=["north"], b=["east"], c=["south"]), {}
    for number, name in enumerate(data["agents"], 1):
        own = secrets[name] = [
            round(base + number * 1.37e-4, 7) for base in (0.9, 0.3, 1.2, 2.6, 7.7)
        ]
        efficiency, price, night, day, capacity = own
        house = data["agents"][name] = json.loads(json.dumps(data["agents"][name]))
        house["parameters"] = {"efficiency": efficiency}
        house["schedule"] = {"steps": {0: [night, 0.1], 3: [day, 0.2]}, "forecast": True}
        house["meters"]["grid"]["buy"] = price
        house["limits"]["state"]["upper"] = capacity
        house["plant"] = {"initial": 3}
    data["meters"]["transformer"]["peak"]["price"] = 2.000137
    secrets["north"].append(2.000137)
    return data | {"horizon": 6}, dict(zip("abc", secrets.values(), strict=True))


def shows(blob, number):
    return any(
        form in blob
        for form in (str(number).encode(), *(struct.pack(f"{e}d", number) for e in "<>"))
    )


def test_nothing_of_an_owner_reaches_another_but_the_declared_signals(tmp_path):
    data, secrets = secret_houses()
    files = meshmpc.split(data, tmp_path).files
    wire = {owner: {} for owner in files}

    async def work(town):
        town.tap = lambda sender, to, data: wire[to].setdefault(sender, bytearray()).extend(data)
        await town.start()
        await town.until(6)
        assert await town.states("a") == {"b": "in_step", "c": "in_step"}
        setups = {owner: town.setup(owner).configuration for owner in files}
        return {
            owner: pickle.dumps(
                [each.specs, each.worlds, each.frontier.treaty, await town.report(owner, 0)]
            )
            for owner, each in setups.items()
        }

    parts = {owner: yaml.safe_load(file.read_text()) for owner, file in files.items()}
    held = ran(work, data, parts=parts)
    for owner, file in files.items():
        known = [file.read_bytes(), held[owner], *wire[owner].values()]
        assert all(shows(known[0], each) for each in secrets[owner])
        assert sum(shows(known[1], each) for each in secrets[owner]) >= len(secrets[owner]) - 1
        theirs = [each for other, own in secrets.items() if other != owner for each in own]
        assert [each for each in theirs for blob in known if shows(blob, each)] == []
    assert "south" not in files["b"].read_text() and wire["b"].keys() == {"a"}

    # Every byte of a frame is accounted for: one signal, and its prices and penalties by stage.
    sizes = {}
    for _, (lane, number, _), tag, payload in Decoder().feed(bytes(wire["a"]["b"])):
        kind = min(tag % 2**ROUND_BITS, 1) if lane == ROUNDS else number
        sizes.setdefault((lane, kind), set()).add(len(payload))
        if (lane, number) == (MEETING, HELLO):
            assert json.loads(payload)["terms"].keys() == {
                *("the period", "the horizon", "the length of a step", "the discount"),
                *("border.nesting", "east.grid to north"),
            }
    del sizes[MEETING, HELLO]
    assert sizes == {
        (ROUNDS, 0): {8 + 6 * 24},
        (ROUNDS, 1): {0, 1 + 6 * 24},
        (MEETING, 1): {16},
        (MEETING, 2): {16},
    }


def test_a_coupling_matrix_sends_only_the_states_that_it_uses():
    one = {
        "model": {"A": [[0.9, 0.1], [0, 0.8]], "B": [0, 1]},
        "cost": {"Q": 1, "R": 1, "violation": 10},
    }
    one |= {"limits": {"state": {"lower": -5, "upper": 5}}, "plant": {"initial": [1, 2]}}
    other = one | {"model": one["model"] | {"coupling": {"p": [[0, 0.3], [0, -0.2]]}}}
    data = owned({"horizon": 5, "agents": {"p": one, "q": other}}, a=["p"], b=["q"])
    assert [each["signal"] for each in parts_of(data)["b"]["border"]["signals"]] == ["p.x2"]

    async def work():
        town, _ = await together(data, 10)
        await town.close()
        return town.cost()

    assert run(work()) == pytest.approx(as_one_service(data, 10).costs[0], rel=2e-3)


@pytest.mark.parametrize("bound", [{"range": [-2, 2]}, {"max_price": 1e-3}])
def test_a_range_or_a_price_that_holds_the_plan_back_is_never_called_agreed(bound):
    """The best plan has more than 2 kW at the second house, at a price of far more than that."""
    houses = {
        name: {
            "inputs": ["power"],
            "model": {"A": 0, "B": 1},
            "cost": {"formulas": [{"square": "power - 5"}]},
            "limits": {"input": {"lower": 0, "upper": 9}},
            "meters": {"grid": {"of": "power"}},
        }
        for name in "pq"
    }
    data = {"horizon": 2, "agents": houses, "solver": {"max_iterations": 200}}
    data["meters"] = {"street": {"of": ["p.grid", "q.grid"], "buy": 2}}

    async def work(town):
        await town.start()
        await town.until(1)
        return (await town.report("b")).peers["a"].traded

    (free,) = ran(work, owned(data, a=["p"], b=["q"]))
    assert free.agreed and (free.planned, free.price) == pytest.approx((4, 2), rel=0.01)
    (held,) = ran(work, owned(data, [{"signal": "q.grid"} | bound], a=["p"], b=["q"]))
    assert not held.agreed and held.in_range == ("range" not in bound)


def test_no_fault_breaks_the_limit_or_leaves_a_service_without_an_input():
    town, weather, unwritten = run(under_faults(steam_main(), 300, seed=0))
    inputs = np.array(town.history)
    assert min(weather.spells.values()) >= 3 and len(weather.spells) == 6
    assert inputs.sum(axis=1).max() == pytest.approx(9.9, abs=1e-9)
    assert inputs.min() >= 0 and (inputs.max(axis=0) > 5).all()  # a share is 3.3
    assert unwritten == []
    assert max(weather.returns) <= 3 and len(weather.returns) > weather.bans


def test_an_owner_that_is_cut_off_plans_within_its_share():
    async def work(town):
        await town.start()
        await town.until(10)
        town.delay = lambda *ends: inf if "owner1" in ends else 0.001
        await town.until(17)
        await town.report("owner1", PLANT), await town.report("owner0", PLANT)
        await town.until(40)
        return [(await town.report(owner, PLANT)).ticks for owner in ("owner1", "owner0")]

    alone, keeper = ran(work, steam_main())
    assert max(tick.inputs[0] for tick in alone) == pytest.approx(3.3)
    assert max(tick.inputs[0] for tick in keeper) > 4
    assert not any(tick.overrides.any() for tick in [*alone, *keeper])


def test_owners_start_in_any_order_and_one_alone_is_in_control():
    async def work(town):
        await town.start("b")
        await town.until(4.5)
        alone = await town.report("b", 0)
        await town.start("a")
        await town.until(6)
        return alone, await town.states("a"), await town.states("b")

    alone, *states = ran(work, PLANTS["states without sensors"][0])
    assert alone.latest == ("neighbour",) and not alone.faults["solver"]
    assert states == [{"b": "in_step"}, {"a": "in_step"}]


def test_an_owner_changes_its_agents_and_no_peer_misses_a_step():
    data = steam_main()
    changed = parts_of(data)["owner0"]
    changed["agents"]["b0"]["cost"]["Q"] = 30

    async def work(town):
        await town.start()
        await town.until(8.5)
        fleet, town.parts["owner0"] = town.fleets["owner0"], meshmpc.load(changed)
        setup, timing = town.setup("owner0"), Timing(town.period)
        timing.set(town.position)
        handover = Handover(fleet, await fleet.extend(setup.members), setup.configuration)
        await handover.prepare(5, {}, {}, lambda: asyncio.sleep(0))
        await handover.hand_over(timing, 9, OperatorCommands(), None, 5)
        await handover.promote(5)
        await town.until(20)
        settled = (await town.report("owner1")).settled
        return town, settled, (await town.report("owner0", PLANT)).ticks

    town, settled, ticks = ran(work, data)
    assert len({each.slot for _, each in settled if each.agreed}) == 19
    assert [tick.step for tick in ticks] == list(range(9, 20)) and ticks[0].inputs[0] > 0
    assert np.sum(town.history, axis=1).max() <= 9.9 + 1e-9


def test_both_owners_record_the_same_quantities_and_the_limits_price():
    """One stage, so that the price is the multiplier of a sum of squares under one limit."""
    pump = {
        "inputs": ["u"],
        "model": {"A": 0, "B": 1},
        "limits": {"input": {"lower": 0, "upper": 9}},
    }
    agents = {
        name: pump | {"cost": {"formulas": [{"square": f"u - {wanted}"}]}}
        for name, wanted in (("p", 8), ("q", 6))
    }
    limit = {"name": "main", "inputs": {"p": 1, "q": 1}, "upper": 10}
    data = owned({"horizon": 1, "agents": agents, "shared_limits": [limit]}, a=["p"], b=["q"])

    async def work(town):
        await town.start()
        await town.until(8)
        return [(await town.report(owner)).settled for owner in "ab"], town.inputs

    (ours, theirs), inputs = ran(work, data)
    rows = [[(e.slot, e.signal.title, *e[2:]) for _, e in each] for each in (ours, theirs)]
    assert rows[0] == rows[1] and len(ours) == 7
    last = ours[-1][1]
    assert (last.planned, last.price) == pytest.approx((4, 4), rel=0.01)
    assert last.actual == pytest.approx(inputs[1], abs=0.02)


def test_an_owner_learns_its_own_model_and_no_sum_crosses():
    data = steam_main(2)
    learner = data["agents"]["b0"]
    learner["model"] = {"equations": ["0.5 * temperature + gain * steam - loss"]}
    learner["parameters"], learner["learn"] = {"gain": 1.5}, ["gain"]
    learner["cost"]["formulas"] = [
        {shape: "steam + b1.steam", "weight": 0.01} for shape in ("square", "absolute")
    ]
    learner["plant"] |= {"parameters": {"gain": 1}}
    data["simulation"], lanes = {"episode_steps": 20}, set()

    async def work(town):
        def tap(sender, receiver, data):
            ((_, (lane, _, _), tag, _),) = Decoder().feed(data)
            lanes.add((lane, tag % 2**ROUND_BITS >> 20))

        town.tap = tap
        await town.start()
        fleet, (spec,) = town.fleets["owner0"], town.setup("owner0").configuration.specs
        recipe = town.setup("owner0").recipe
        await fleet.each("set_learner", {0: (replace(spec, recipe=recipe), None)})
        for update in range(1, 16):
            await town.until(10 * update + 1.5)
            (found,) = (
                await fleet.each("learn", {0: (update, range(10 * update - 10, 10 * update))})
            ).values()
            if found["changed"]:
                await fleet.each(
                    "stage", {0: (1 + update, replace(spec, parameters=found["parameters"]))}
                )
                await fleet.each("switch", {PLANT: (1 + update, town.parts["owner0"].world)})
        return found["parameters"], await town.states("owner1")

    parameters, states = ran(work, data)
    assert parameters["physical.gain"] == pytest.approx(1, abs=0.03)
    assert states == {"owner0": "in_step"}
    assert lanes == {(ROUNDS, 0), (ALLOWANCES, 0), (MEETING, 0)}
