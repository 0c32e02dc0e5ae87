"""The binary frames that carry messages between processes. Decoding does no I/O.

A frame is a header and a payload. The header is little-endian: the payload's length (4 bytes),
the epoch (4), the lane (4), the sender (4), the receiver (4) and the tag (8).
"""

import struct

HEADER = struct.Struct("<IIIIIQ")
MAX_PAYLOAD = 16 * 2**20
NEIGHBOURS, WITH_PLANT, LEARNING = range(3)  # the lanes
PLANT = 2**32 - 1  # the plant's number, as sender or receiver
BORDER = 2**31  # the number of an owner's gateway
FOREIGN = 2**30  # that of the first agent of another owner

Frame = tuple[
    int, tuple[int, int, int], int, bytes
]  # epoch, (lane, sender, receiver), tag, payload


class FrameError(ValueError):
    """The peer broke the format. Its stream cannot be trusted any further."""


class Decoder:
    """Cuts a stream into frames. It holds at most one frame's bytes."""

    def __init__(self, most: int = MAX_PAYLOAD) -> None:
        self.most = most  # bytes in a payload
        self._pending = bytearray()
        self._needed = 0

    def feed(self, data: bytes) -> list[Frame]:
        if self._pending:
            self._pending += data
            if len(self._pending) < self._needed:
                return []
            data, self._pending = bytes(self._pending), bytearray()
        frames, start, self._needed = [], 0, HEADER.size
        while len(data) - start >= HEADER.size:
            length, epoch, lane, sender, receiver, tag = HEADER.unpack_from(data, start)
            if length > self.most or lane > LEARNING:
                raise FrameError(f"a frame of {length} bytes on lane {lane}")
            stop = start + HEADER.size + length
            if stop > len(data):
                self._needed = stop - start
                break
            frames.append((epoch, (lane, sender, receiver), tag, data[stop - length : stop]))
            start = stop
        if start < len(data):
            self._pending += data[start:]
        return frames
