"""A peer that is broken, slow or wrong, against a real owner in logical time."""

import json
import struct
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from in_memory import run
from owners import owned, parts_of, ran, steam_main

import meshmpc
from meshmpc.protocols.border import session
from meshmpc.protocols.border.gateway import Gateway
from meshmpc.protocols.border.session import ALLOWANCES, HELLO, MEETING, PING, ROUNDS
from meshmpc.protocols.frames import HEADER, PLANT, Decoder
from meshmpc.protocols.links import ROUND_BITS


def frame(lane, number, tag, payload):
    return HEADER.pack(len(payload), 0, lane, number, 0, tag) + payload


@cache
def treaties():
    return {n: meshmpc.load(part).borders.treaty for n, part in parts_of(steam_main(2)).items()}


class Pipe:
    def __init__(self):
        self.data, self.is_closed = b"", False

    def write(self, data):
        self.data += data

    def close(self):
        self.is_closed = True


def fed(chunks, owner="owner0", greets=True):
    """What a gateway passes on and says of its peer, once that has sent these bytes."""

    async def work():
        (other,) = (each for name, each in treaties().items() if name != owner)
        gateway, pipe, passed = Gateway(treaties()[owner], 5.1), Pipe(), []
        gateway.to_agent = lambda edge, slot, number, payload: passed.append((number, payload))
        opened = gateway.opened(pipe, gateway.treaty.peers[0], calls=False)
        hello = {"protocol": 1, "from": other.owner, "to": owner}
        hello["terms"] = other.terms_for(other.peers[0])
        for chunk in [frame(MEETING, HELLO, 0, json.dumps(hello).encode())] * greets + chunks:
            opened.feed(chunk)
        (report,) = gateway.report().peers.values()
        assert pipe.is_closed == (report.state in ("dropped", "mismatch", "refused"))
        gateway.close()
        return report, passed

    return run(work())


def cut(data, places):
    ends = sorted(each % (len(data) + 1) for each in places)
    return [data[a:b] for a, b in zip([0, *ends], [*ends, len(data)], strict=True)]


def numbers(count):
    each = st.floats(0, 9) | st.floats()
    sound = st.lists(st.floats(1, 9), min_size=count, max_size=count)
    lists = sound | st.lists(each, min_size=count, max_size=count)
    return lists.map(lambda values: struct.pack(f"<{count}d", *values))


PAYLOADS = st.one_of(
    st.binary(max_size=90),
    numbers(10),  # a greeting
    numbers(9).map(lambda rows: b"\x01" + rows),  # an iteration
    numbers(2),  # a ping
    numbers(5),  # an allowance
    numbers(3).map(lambda amounts: bytes(40) + b"\x01" + amounts),  # a claim
)
TAGS = st.integers(0, 2**64 - 1) | st.builds(
    lambda slot, number: slot << ROUND_BITS | number, st.integers(4, 7), st.integers(0, 3)
)
FRAMES = st.builds(frame, st.integers(0, 3), st.integers(0, 4) | st.just(0), TAGS, PAYLOADS)
OWNERS = st.sampled_from(["owner0", "owner1"])
JSON = st.recursive(
    st.none() | st.integers() | st.text(max_size=8) | st.sampled_from([1, "owner0", "owner1"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=400)
@given(
    st.lists(FRAMES | st.binary(max_size=40), max_size=5),
    st.lists(st.integers(0), max_size=3),
    OWNERS,
)
def test_any_bytes_are_passed_on_as_sound_messages_or_end_the_connection(parts, places, owner):
    report, passed = fed(cut(b"".join(parts), places), owner)
    assert report.cause.isprintable() and len(report.cause) < 500
    for number, payload in (each for each in passed if each[1]):
        present = owner == "owner0" and not number
        assert len(payload) == 3 * 24 + (8 * present if not number else 25)
        assert not (present and abs(np.frombuffer(payload, count=1)[0] - 4.5) > 4.6)
        assert np.isfinite(np.frombuffer(payload[-72:])).all()
        assert not number or payload[:24] == bytes(24)


@given(st.fixed_dictionaries({}, optional=dict.fromkeys(["protocol", "from", "to", "terms"], JSON)))
def test_no_other_hello_is_taken_for_the_right_one(hello):
    report, _ = fed([frame(MEETING, HELLO, 0, json.dumps(hello).encode())], greets=False)
    assert report.state in ("dropped", "mismatch") and report.cause.isprintable()


def greeting(value=1.0, offer=1.0):
    return frame(ROUNDS, 0, 5 << ROUND_BITS, struct.pack("<10d", value, *[offer] * 9))


def iteration(*row):
    return frame(ROUNDS, 0, 5 << ROUND_BITS | 1, b"\0" + struct.pack("<9d", *row * 3))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (greeting(value=12), "b1.steam is 12, outside its range 0 to 9"),
        (greeting(offer=-1), "b1 offers a penalty that is negative"),
        (iteration(1, np.nan, 1), "its price for b1.steam is nan"),
        (iteration(1e300, 0, 1), "its value for b1.steam is 1e+300"),
        (iteration(1, 0, 0), "its penalty for b1.steam is 0"),
        (HEADER.pack(10**6, 0, ROUNDS, 0, 0, 0), "a frame of 1000000 bytes"),
        (frame(ROUNDS, 1, 0, b""), "number 1 of 1"),
        (frame(ALLOWANCES, 0, 0, bytes(41) + struct.pack("<3d", np.nan, 0, 0)), "not a number"),
        (frame(MEETING, PING, 0, bytes(16)) * 2000, "more frames than the protocol has"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_nonsense_is_dropped_and_named(data, words):
    assert fed([greeting(), iteration(1, 0, 1)])[0].drops == 0
    report, passed = fed([data])
    assert (report.state, report.drops, passed) == ("dropped", 1, [])
    assert words in report.cause


def test_a_hello_that_is_nested_without_end_is_nonsense():
    report, _ = fed([frame(MEETING, HELLO, 0, b"[" * 200_000)], greets=False)
    assert "not JSON" in report.cause


def edited(part, path, value):
    *inner, last = path
    for key in inner:
        part = part[key]
    part[last] = value


@pytest.mark.parametrize(
    ("path", "value", "ours", "theirs"),
    [
        (["horizon"], 4, "the horizon is 3 here, but 4", "the horizon is 4 here, but 3"),
        (["dt"], 60, "a step is 1 s here, but 60 s", "a step is 60 s here, but 1 s"),
        (["border", "signals", 0, "unit"], "kW", "but an input in kW", "in kW from 0 to 9"),
        (["border", "signals", 0, "range"], [0, 20], "but an input from 0 to 20", "0 to 9 with"),
        (["shared_limits", 0, "shares", "owner1"], 4, "share of 4 for owner1 at", "share of 3.3"),
        (
            ["shared_limits", 0, "inputs", "b1"],
            0.5,
            "in main is 1 here, but 0.5",
            "0.5 here, but 1",
        ),
    ],
)
def test_a_mismatch_is_named_on_both_sides(path, value, ours, theirs):
    parts = parts_of(data := steam_main(2))
    parts["owner1"] = json.loads(json.dumps(parts["owner1"]))
    edited(parts["owner1"], path, value)

    async def work(town):
        await town.start()
        await town.until(-0.12)
        return [each for owner in parts for each in (await town.report(owner)).peers.values()]

    for report, words in zip(ran(work, data, parts=parts), (ours, theirs), strict=True):
        assert report.state == "mismatch" and words in report.cause


def test_another_version_and_another_period_are_named():
    other = treaties()["owner1"]
    terms = other.terms_for(other.peers[0]) | {"the period": "2 s"}
    for version, words in ((session.VERSION + 1, "version is 1 here, but 2"), (1, "period is 1 s")):
        hello = {"protocol": version, "from": "owner1", "to": "owner0", "terms": terms}
        report, _ = fed([frame(MEETING, HELLO, 0, json.dumps(hello).encode())], greets=False)
        assert report.state == "mismatch" and words in report.cause


def tampering(town, liar, change):
    """Each iteration that the `liar` sends has its rows changed."""

    def tap(sender, receiver, data):
        ((_, (lane, number, _), tag, payload),) = Decoder().feed(data)
        if sender == liar and lane == ROUNDS and tag % 2**ROUND_BITS and payload:
            rows = change(np.frombuffer(payload, offset=1).reshape(-1, 3).copy())
            return frame(lane, number, tag, payload[:1] + rows.tobytes())

    town.tap = tap


@pytest.mark.parametrize(
    ("value", "price", "penalty"), [(0, 1e9, 1), (0, -1e9, 1), (-1e9, 0, 1e30)]
)
@pytest.mark.parametrize("liar", ["a", "b"])
def test_no_price_moves_a_battery_past_its_hard_limits(liar, value, price, penalty):
    data = owned("district", a=["north"], b=["east"]) | {
        "horizon": 4,
        "solver": {"max_iterations": 30},
    }
    del data["agents"]["south"], data["meters"]["transformer"]["of"][2]
    victim = "b" if liar == "a" else "a"

    async def work(town):
        tampering(town, liar, lambda rows: 0 * rows + [value, price, penalty])
        await town.start()
        await town.until(6)
        (peer,) = (await town.report(victim)).peers.values()
        return town, peer, await town.report(victim, 0), await town.report(victim, PLANT)

    town, peer, agent, side = ran(work, data)
    energy = np.array([truth[town.positions[victim]["readings"]] for truth, _ in town.steps])
    assert energy.min() >= -1e-4 and energy.max() <= 10 + 1e-4
    assert not agent.faults["breach"] and not agent.faults["solver"]
    assert agent.faults["unconverged"] == 6 and not any(each.agreed for each in peer.traded)
    assert [tick.step for tick in side.ticks if not tick.missed.any()] == list(range(6))


def test_a_slow_peer_is_dropped_and_named_and_no_step_is_late():
    async def work(town):
        await town.start()
        await town.until(3)
        town.delay = lambda *ends: 2.0 if "owner2" in ends else 0.001
        seen = []
        for step in range(3, 40):
            await town.until(step + 0.99)
            seen.append((await town.report("owner0")).peers)
        return seen, (await town.report("owner0", PLANT)).ticks

    seen, ticks = ran(work, steam_main())
    causes = {
        each["owner2"].cause for each in seen if each["owner2"].state in ("dropped", "refused")
    }
    assert any("too late" in cause for cause in causes)
    assert sum(each["owner1"].state == "in_step" for each in seen) > 0.7 * len(seen)
    assert len(ticks) == 40 and not any(tick.missed.any() for tick in ticks)


@pytest.mark.parametrize(("skew", "state"), [(0.8, "in_step"), (-12.0, "late")])
def test_the_skew_is_measured(skew, state):
    async def work(town):
        town.skews["owner1"] = skew
        await town.start()
        await town.until(1.99)
        return (await town.report("owner0")).peers["owner1"]

    found = ran(work, steam_main(2), delay=lambda *ends: 0.01)
    assert found.state == state
    assert found.skew == pytest.approx((0.02, skew), abs=1e-3)
