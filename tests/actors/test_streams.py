"""Streams over a pair of sockets, in one event loop."""

import asyncio
import socket
from math import inf

import pytest
import uvloop

from meshmpc.actors import polling, streams
from meshmpc.actors.streams import Stream
from meshmpc.actors.switchboard import Route, Switchboard
from meshmpc.actors.tls import Channel
from meshmpc.protocols.frames import NEIGHBOURS
from meshmpc.protocols.links import Links


def end(plug, own, members):
    board, route = Switchboard(), Route()
    stream, route.peers = Stream(Channel(plug), board, route), members
    board.routes[1 - own], route.write = route, stream.write
    return board.open(Links, NEIGHBOURS, own, [1 - own]), board.poller, stream


def pair(members=1):
    return [end(plug, own, members) for own, plug in enumerate(socket.socketpair())]


@pytest.mark.parametrize("members", [1, 100])
def test_frames_larger_than_the_sockets_buffer_arrive_whole_and_in_order(members):
    payloads = [bytes([size % 251]) * size for size in (3, 3_000_000, 0, 500_000, 7)]

    async def work():
        (sender, *_), (receiver, *_) = pair(members)
        for step, payload in enumerate(payloads):
            sender.sends[0](step, payload)
        return [(await receiver.gather([0]))[0] for _ in payloads]

    assert uvloop.run(work()) == payloads


def test_a_peer_that_stops_reading_is_dropped(monkeypatch, caplog):
    monkeypatch.setattr(streams, "MOST_UNSENT", 10**6)

    async def work():
        ours, deaf = socket.socketpair()
        links, _, stream = end(ours, 0, 1)
        with deaf:
            for _ in range(30):
                links.post(0, bytes(10**5))
            await stream.closed

    uvloop.run(work())
    assert "stopped reading" in caplog.text


def test_a_hang_up_closes_the_other_end_and_writing_then_does_no_harm():
    async def work():
        (_, _, ours), (links, _, theirs) = pair()
        ours.close()
        await asyncio.wait_for(theirs.closed, 10)
        links.post(0, b"late")
        return theirs._unsent

    assert uvloop.run(work()) == b""


def test_a_poller_delivers_without_the_event_loop_until_it_has_held_that_too_long(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(polling, "perf_counter", lambda: now[0])

    async def work():
        (sender, *_), (receiver, watching, _) = pair()
        receiver.linger, passes = watching.linger, []
        asyncio.get_running_loop().call_soon(passes.append, "the loop ran")
        for step in range(3):
            now[0] = 0.6 * step * polling.LONGEST_HOLD
            sender.sends[0](step, b"%d" % step)
            passes += await receiver.gather([0])
        return passes

    assert uvloop.run(work()) == [b"0", b"1", "the loop ran", b"2"]


@pytest.mark.parametrize(("waits", "looks_taken"), [(10, 10), (1000, 11), (4000, 14)])
def test_a_poller_forgives_a_slow_start_but_gives_up_where_nothing_comes(
    monkeypatch, waits, looks_taken
):
    looks = []
    monkeypatch.setattr(polling.os, "sched_yield", lambda: looks.append(1))
    monkeypatch.setattr(polling, "perf_counter", lambda: len(looks))

    async def work():
        ends = pair()
        for _ in range(waits):
            ends[0][1].linger({0}, inf, 1)
            await asyncio.sleep(0)

    uvloop.run(work())
    assert len(looks) == looks_taken


@pytest.mark.parametrize(
    ("members", "comes_after", "looks_taken"),
    [(1, 3, 3), (1, inf, 10), (3, inf, 30), (16, inf, 50)],
)
def test_staying_awake_lets_others_run_and_ends_with_the_wait(
    monkeypatch, members, comes_after, looks_taken
):
    looks, missing = [], {0}
    monkeypatch.setattr(polling.os, "sched_yield", lambda: looks.append(1))
    monkeypatch.setattr(polling, "perf_counter", lambda: len(looks))

    async def work():
        ends = pair()
        ends[0][1].stay_awake(missing, inf, 10, members)
        for _ in range(200):
            await asyncio.sleep(0)
            if len(looks) >= comes_after:
                missing.clear()

    uvloop.run(work())
    assert len(looks) == looks_taken
