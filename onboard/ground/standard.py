"""Receives `standard` mode. Unlike a stock player, it shows nothing between a loss and the next key frame."""

from __future__ import annotations

from fractions import Fraction
from itertools import count
from typing import NamedTuple

from onboard.avframes import from_av
from onboard.codecs import nal
from onboard.codecs.decoder import VideoDecoder
from onboard.errors import StreamError
from onboard.frame import Frame, Video
from onboard.modes.base import Decoded
from onboard.pose import Pose
from onboard.stream.mpegts import PACKET_BYTES
from onboard.telemetry.klv import unpack_klv

_TS_SYNC, _RTP_VERSION_2 = 0x47, 0x80
_VIDEO_STREAM, _KLV_STREAMS = 0xE0, (0xBD, 0xFC)
_START_CODE = b"\0\0\1"
_TICKS = 90_000
_MAX_STEP = 60 * _TICKS
_FULL_RANGE = 2
_MAX_UNIT = 1 << 24
_MAX_STREAMS = 16


class _Unit(NamedTuple):
    data: bytes
    ticks: int
    pose: Pose | None = None


def is_standard(datagram: bytes) -> bool:
    """Whether it is MPEG-TS or plain RTP."""
    if datagram[:1] == bytes([_TS_SYNC]):
        return len(datagram) % PACKET_BYTES == 0
    return len(datagram) > 14 and datagram[0] == _RTP_VERSION_2


class _TransportStream:
    """Gives an access unit when the next begins, as nothing else marks its end, and None for a loss."""

    def __init__(self) -> None:
        self._counts: dict[int, int] = {}
        self._open: dict[int, bytearray] = {}
        self._pose: Pose | None = None

    def feed(self, datagram: bytes) -> list[_Unit | None]:
        packets = (datagram[at : at + PACKET_BYTES] for at in range(0, len(datagram), PACKET_BYTES))
        return [unit for packet in packets for unit in self._packet(packet)]

    def _packet(self, packet: bytes) -> list[_Unit | None]:
        stream, starts, number = int.from_bytes(packet[1:3], "big") & 0x1FFF, packet[1] & 0x40, packet[3] & 15
        payload = packet[5 + packet[4] if packet[3] & 0x20 else 4 :]
        begins_pes = starts and payload.startswith(_START_CODE) and len(self._counts) < _MAX_STREAMS
        if not packet[3] & 0x10 or not (stream in self._counts or begins_pes):
            return []
        follows = (self._counts.get(stream, number - 1) + 1) % 16 == number
        self._counts[stream] = number
        if not follows or len(self._open.get(stream, b"")) > _MAX_UNIT:
            self._open.pop(stream, None)
        units: list[_Unit | None] = [] if follows else [None]
        if starts:
            units += self._closed(bytes(self._open.get(stream, b"")))
            self._open[stream] = bytearray()
        if stream in self._open:
            self._open[stream] += payload
        return units

    def _closed(self, pes: bytes) -> list[_Unit]:
        if len(pes) < 14:
            return []
        data = pes[9 + pes[8] :]
        for report in unpack_klv(data) if pes[3] in _KLV_STREAMS else ():
            self._pose = report.pose
        if pes[3] != _VIDEO_STREAM:
            return []
        middle, low = (int.from_bytes(pes[at : at + 2], "big") >> 1 for at in (10, 12))
        return [_Unit(data, (pes[9] & 14) << 29 | middle << 15 | low, self._pose)]


class _Rtp:
    """Single units and fragments, as `run` sends them (RFC 6184 and RFC 7798)."""

    def __init__(self) -> None:
        self._sequence: int | None = None
        self._data = bytearray()

    def feed(self, packet: bytes, codec: str | None) -> list[_Unit | None]:
        sequence, payload = int.from_bytes(packet[2:4], "big"), packet[12:]
        units: list[_Unit | None] = []
        if self._sequence not in (None, sequence - 1 & 0xFFFF) or len(self._data) > _MAX_UNIT:
            self._data.clear()
            units.append(None)
        self._sequence = sequence
        self._data += _rtp_piece(payload, codec or _codec_of(nal.split(bytes(self._data))))
        if packet[1] & 0x80:
            units.append(_Unit(bytes(self._data), int.from_bytes(packet[4:8], "big")))
            self._data.clear()
        return units


def _rtp_piece(payload: bytes, codec: str | None) -> bytes:
    if codec == "h264" and payload[0] & 31 == 28:
        return (_START_CODE + bytes([payload[0] & 0xE0 | payload[1] & 31])) * (payload[1] >> 7) + payload[2:]
    if codec == "h265" and payload[0] >> 1 & 63 == 49:
        header = bytes([payload[0] & 0x81 | (payload[2] & 63) << 1, payload[1]])
        return (_START_CODE + header) * (payload[2] >> 7) + payload[3:]
    return _START_CODE + payload


def _codec_of(units: list[bytes]) -> str | None:
    """Told by a sequence parameter set."""
    for unit in units:
        if unit[:2] == b"\x42\x01" or unit[:1] == b"\x67":
            return "h264" if unit[0] == 0x67 else "h265"
    return None


class StandardReceiver:
    """Takes one datagram at a time. Frames count from the first that it shows, and times from that frame's."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self.needs_key = True
        self.lost_count = 0
        self._transport, self._rtp = _TransportStream(), _Rtp()
        self._codec: str | None = None
        self._decoder: VideoDecoder | None = None
        self._indices = count()
        self._fps: Fraction | None = None
        self._held: list[Frame] = []
        self._ticks = 0
        self._last_ticks: int | None = None

    def lose(self) -> None:
        self.needs_key = True

    def finish(self) -> list[Decoded]:
        return []

    def feed(self, data: bytes) -> list[Decoded]:
        if not is_standard(data):
            return []
        codec = None if self.needs_key else self._codec
        frames = []
        for unit in self._transport.feed(data) if data[0] == _TS_SYNC else self._rtp.feed(data, codec):
            try:
                frames += self._decode(unit) if unit else []
            except StreamError as error:
                self.fault, unit = str(error), None
            self.needs_key |= unit is None
        return frames

    def _decode(self, unit: _Unit) -> list[Decoded]:
        if self.needs_key:
            parts = nal.split(unit.data)
            if (codec := _codec_of(parts)) is None or not any(nal.is_idr(part, codec) for part in parts):
                self.lost_count += 1
                return []
            self._codec, self._decoder, self.needs_key = codec, VideoDecoder(codec), False
        assert self._decoder is not None
        image = self._decoder.decode_in_place(unit.data)
        step = 0 if self._last_ticks is None else (unit.ticks - self._last_ticks) % (1 << 32)
        self._ticks += step if step < _MAX_STEP else 1  # Or else the sender has started again.
        self._last_ticks = unit.ticks
        self._held.append(Frame(from_av(image), self._ticks * 1_000_000 // _TICKS, unit.pose))
        if self._fps is None and len(self._held) == 1:  # The first frame waits for the second, which tells the rate.
            return []
        self._fps = self._fps or Fraction(_TICKS, max(self._ticks, 1)).limit_denominator(1001)
        frames, self._held = self._held, []
        colours = image.color_range == _FULL_RANGE, int(image.colorspace)
        return [
            Decoded(next(self._indices), frame, Video(frame.picture.width, frame.picture.height, self._fps, *colours))
            for frame in frames
        ]
