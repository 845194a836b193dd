"""Finds MAVLink frames in bytes that may hold line noise. pymavlink decodes them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega

mavlink: Any = ardupilotmega  # Not `mavutil`, which changes the process's environment and may load MAVLink 1.
Message = Any

HEADER_BYTES = 10
SIGNATURE_BYTES = 13
_V2 = 0xFD
_START = re.compile(rb"[\xfd\xfe]")
_DECODER = mavlink.MAVLink(None)


def read_header(header: bytes | bytearray) -> tuple[int, int, tuple[int, int]]:
    """The length of the frame that starts with these ten bytes, its message id, and its system and component."""
    if header[0] == _V2:
        length = header[1] + 12 + SIGNATURE_BYTES * (header[2] & 1)
        return length, int.from_bytes(header[7:10], "little"), (header[5], header[6])
    return header[1] + 8, header[5], (header[3], header[4])


def decode(frame: bytes | bytearray) -> Message | None:
    """The message in a whole frame, if its checksum is right."""
    try:
        return _DECODER.decode(bytearray(frame))
    except mavlink.MAVError:
        return None


def sender(message: Message) -> tuple[int, int]:
    return message.get_srcSystem(), message.get_srcComponent()


def is_signed(frame: bytes | bytearray) -> bool:
    return frame[0] == _V2 and bool(frame[2] & 1)


class Framer:
    """One peer's byte stream. After a false start it slides on by one byte, so noise costs no whole frame."""

    def __init__(self) -> None:
        self.skipped = 0
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Message]:
        buffer = self._buffer
        buffer += data
        while True:
            start = _START.search(buffer)
            self._skip(start.start() if start else len(buffer))
            if len(buffer) < HEADER_BYTES - 1:  # The shortest MAVLink 1 frame.
                return
            length, kind, _ = read_header(buffer[:HEADER_BYTES])
            plausible = kind in mavlink.mavlink_map and not (buffer[0] == _V2 and buffer[2] > 1)
            if plausible and len(buffer) < length:
                return
            if plausible and (message := decode(buffer[:length])) is not None:
                del buffer[:length]
                yield message
            else:
                self._skip(1)

    def _skip(self, count: int) -> None:
        del self._buffer[:count]
        self.skipped += count
