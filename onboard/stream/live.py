"""Datagrams for a stock ground station: RTP (RFC 6184 and RFC 7798), or a transport stream with KLV."""

from __future__ import annotations

import secrets
import struct

from onboard.codecs import nal
from onboard.frame import Video
from onboard.stream.mpegts import PACKET_BYTES, TsMuxer
from onboard.stream.units import AccessUnit, Clock

MAX_DATAGRAM = 7 * PACKET_BYTES
_RTP_HEADER = struct.Struct(">BBHII")
_RTP_VERSION_2, _PAYLOAD_TYPE, _MARKER = 0x80, 96, 0x80
_MAX_PAYLOAD = MAX_DATAGRAM - _RTP_HEADER.size
_H264_FRAGMENT, _H265_FRAGMENT = 28, 49
_FIRST, _LAST = 0x80, 0x40


def _payloads(unit: bytes, codec: str) -> list[bytes]:
    """A NAL unit whole, or in fragments."""
    if len(unit) <= _MAX_PAYLOAD:
        return [unit]
    if codec == "h264":
        header = bytes([unit[0] & 0xE0 | _H264_FRAGMENT])
    else:
        header = bytes([unit[0] & 0x81 | _H265_FRAGMENT << 1, unit[1]])
    step = _MAX_PAYLOAD - len(header) - 1
    starts = range(len(header), len(unit), step)
    marks = (nal.kind(unit, codec) | _FIRST * (at == starts[0]) | _LAST * (at == starts[-1]) for at in starts)
    return [header + bytes([mark]) + unit[at : at + step] for mark, at in zip(marks, starts, strict=True)]


class RtpPacketiser:
    """Needs no session description, because the parameter sets come with every key."""

    def __init__(self, codec: str) -> None:
        self._codec = codec
        self._clock = Clock()
        # Random starts let a receiver tell a restarted sender from late packets.
        self._source, self._first_tick, self._sequence = (secrets.randbits(bits) for bits in (32, 31, 15))

    def _payloads(self, unit: AccessUnit) -> list[bytes]:
        return [payload for each in nal.split(unit.data) for payload in _payloads(each, self._codec)]

    def size(self, unit: AccessUnit) -> int:
        """The bytes in the datagrams that `packets` would give."""
        return sum(_RTP_HEADER.size + len(payload) for payload in self._payloads(unit))

    def packets(self, unit: AccessUnit) -> list[bytes]:
        ticks = self._first_tick + self._clock.tick(unit) & 0xFFFFFFFF
        payloads, packets = self._payloads(unit), []
        for count, payload in enumerate(payloads, 1):
            self._sequence = self._sequence + 1 & 0xFFFF
            kind = _PAYLOAD_TYPE | _MARKER * (count == len(payloads))
            packets.append(_RTP_HEADER.pack(_RTP_VERSION_2, kind, self._sequence, ticks, self._source) + payload)
        return packets


class TsPacketiser:
    """Holds nothing back: a picture's last datagram may be short."""

    def __init__(self, video: Video, codec: str) -> None:
        self._muxer = TsMuxer(video, codec, live=True)

    def size(self, unit: AccessUnit) -> int:
        """The bytes in the datagrams that `packets` would give."""
        return self._muxer.size(unit)

    def packets(self, unit: AccessUnit) -> list[bytes]:
        data = self._muxer.mux(unit)
        return [data[at : at + MAX_DATAGRAM] for at in range(0, len(data), MAX_DATAGRAM)]


Packetiser = RtpPacketiser | TsPacketiser


def open_packetiser(scheme: str, video: Video, codec: str) -> Packetiser:
    """RTP for the scheme `rtp`, and a transport stream for any other."""
    return RtpPacketiser(codec) if scheme == "rtp" else TsPacketiser(video, codec)
