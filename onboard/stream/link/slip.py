"""Packets on a byte stream (TCP, serial), framed as in RFC 1055. Noise costs only the packets that it touches."""

from __future__ import annotations

_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_MAX_FRAME = 4096
OVERHEAD = 3  # Bytes a packet: the two ends, and the escapes of a short packet.


def framed(packet: bytes) -> bytes:
    return _END + packet.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


class Deframer:
    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        *frames, rest = (self._rest + data).split(_END)
        self._rest = rest[-_MAX_FRAME:]
        return [frame.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE) for frame in frames if frame]
