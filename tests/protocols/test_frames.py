import pytest
from hypothesis import given
from hypothesis import strategies as st
from in_memory import run

from meshmpc.protocols.frames import HEADER, MAX_PAYLOAD, Decoder, FrameError
from meshmpc.protocols.links import MAX_OPEN_ROUNDS, Links


@given(st.lists(st.binary(max_size=60), max_size=6), st.integers(1, 70))
def test_frames_survive_any_cutting_of_the_stream(payloads, piece):
    stream = b"".join(HEADER.pack(len(p), 1, 2, 3, 4, tag) + p for tag, p in enumerate(payloads))
    decoder = Decoder()
    found = [
        f for at in range(0, len(stream), piece) for f in decoder.feed(stream[at : at + piece])
    ]
    assert found == [(1, (2, 3, 4), tag, payload) for tag, payload in enumerate(payloads)]


@given(st.lists(st.binary(max_size=40) | st.just(bytes(9)), max_size=8))
def test_any_bytes_give_frames_or_a_frame_error(chunks):
    decoder = Decoder()
    try:
        frames = [frame for chunk in chunks for frame in decoder.feed(chunk)]
    except FrameError:
        return
    assert sum(HEADER.size + len(frame[3]) for frame in frames) <= sum(map(len, chunks))


def test_an_oversized_frame_is_refused_on_its_header():
    with pytest.raises(FrameError):
        Decoder().feed(HEADER.pack(MAX_PAYLOAD + 1, 0, 0, 0, 0, 0))


def test_a_flood_of_future_messages_is_bounded_and_costs_no_present_one():
    async def work():
        links = Links([lambda *_: None])
        for tag in range(10_000):
            links.deliver(0, tag, b"%d" % tag)
        assert len(links._boxes) <= MAX_OPEN_ROUNDS
        return await links.exchange([b""])

    assert run(work()) == [b"0"]
