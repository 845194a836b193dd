"""Takes access units out of a standard stream's datagrams. Wherever something was lost, it gives None."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from onboard.codecs import nal
from onboard.pose import Pose
from onboard.stream.mpegts import PACKET_BYTES, PTS_AND_CRC, pes_crc
from onboard.telemetry.klv import unpack_klv

TS_SYNC, _RTP_VERSION_2 = 0x47, 0x80
_VIDEO_STREAM, _KLV_STREAMS = 0xE0, (0xBD, 0xFC)
_NULL_STREAM = 0x1FFF
_START_CODE = b"\0\0\1"
_MAX_UNIT = 1 << 24
_MAX_STREAMS = 16
_KEPT_POSES = 16


class Unit(NamedTuple):
    data: bytes
    ticks: int
    pose: Pose | None = None


def is_standard(datagram: bytes) -> bool:
    """Whether it is MPEG-TS or plain RTP."""
    if datagram[:1] == bytes([TS_SYNC]):
        return len(datagram) % PACKET_BYTES == 0
    return len(datagram) > 14 and datagram[0] == _RTP_VERSION_2


def _stated_size(pes: bytes | bytearray) -> int | None:
    length = int.from_bytes(pes[4:6], "big")
    return 6 + length if length else None


def _ticks(pes: bytes) -> int | None:
    middle, low = (int.from_bytes(pes[at : at + 2], "big") >> 1 for at in (10, 12))
    return (pes[9] & 14) << 29 | middle << 15 | low if pes[7] & 0x80 else None


def _is_confirmed(data: bytes, following: bytes) -> bool:
    """Whether the next header's check of this payload holds, if it has one where `run` puts it."""
    return following[7:8] != bytes([PTS_AND_CRC]) or following[14:16] == pes_crc(data)


class TransportStream:
    """Gives an access unit when the next begins, since its KLV and its check follow it.

    A counter has four bits and misses a loss of 16 packets, so every stream's counter, length and check is used.
    """

    def __init__(self) -> None:
        self._counts: dict[int, int] = {}
        self._open: dict[int, bytearray] = {}
        self._poses: deque[tuple[int | None, Pose]] = deque(maxlen=_KEPT_POSES)

    def feed(self, datagram: bytes) -> list[Unit | None]:
        packets = (datagram[at : at + PACKET_BYTES] for at in range(0, len(datagram), PACKET_BYTES))
        return [unit for packet in packets for unit in self._packet(packet)]

    def _packet(self, packet: bytes) -> list[Unit | None]:
        stream, starts, number = int.from_bytes(packet[1:3], "big") & 0x1FFF, packet[1] & 0x40, packet[3] & 15
        payload = packet[5 + packet[4] if packet[3] & 0x20 else 4 :]
        if not packet[3] & 0x10 or stream == _NULL_STREAM:
            return []
        units: list[Unit | None] = []
        if (self._counts.get(stream, number - 1) + 1) % 16 != number or len(self._open.get(stream, b"")) > _MAX_UNIT:
            # One loss breaks several counters, and the later ones must not cost the key that follows it.
            self._counts.clear()
            self._open.clear()
            units.append(None)
        self._counts[stream] = number
        if starts:
            units += self._closed(bytes(self._open.pop(stream, b"")), payload)
            if payload.startswith(_START_CODE) and len(self._open) < _MAX_STREAMS:
                self._open[stream] = bytearray()
        if (pes := self._open.get(stream)) is not None:
            pes += payload
            if len(pes) == _stated_size(pes) and pes[3] in _KLV_STREAMS:
                units += self._closed(bytes(self._open.pop(stream)))
        return units

    def _closed(self, pes: bytes, following: bytes = b"") -> list[Unit | None]:
        if len(pes) < 14:
            return []
        data, ticks = pes[9 + pes[8] :], _ticks(pes)
        if _stated_size(pes) not in (None, len(pes)) or not _is_confirmed(data, following):
            return [None]
        if pes[3] in _KLV_STREAMS:
            self._poses.extend((ticks, report.pose) for report in unpack_klv(data))
        return [Unit(data, ticks or 0, self._pose_at(ticks))] if pes[3] == _VIDEO_STREAM else []

    def _pose_at(self, ticks: int | None) -> Pose | None:
        """A pose serves one picture: that of its own time, or if it has no time, the one that it came with."""
        poses = dict(self._poses)
        self._poses = deque((each for each in poses.items() if each[0] not in (ticks, None)), _KEPT_POSES)
        return poses.get(ticks) or poses.get(None)


class Rtp:
    """Single units and fragments, as `run` sends them (RFC 6184 and RFC 7798)."""

    def __init__(self) -> None:
        self._sequence: int | None = None
        self._data = bytearray()

    def feed(self, packet: bytes, codec: str | None) -> list[Unit | None]:
        sequence, payload = int.from_bytes(packet[2:4], "big"), packet[12:]
        units: list[Unit | None] = []
        if self._sequence not in (None, sequence - 1 & 0xFFFF) or len(self._data) > _MAX_UNIT:
            self._data.clear()
            units.append(None)
        self._sequence = sequence
        self._data += _rtp_piece(payload, codec or codec_of(nal.split(bytes(self._data))))
        if packet[1] & 0x80:
            units.append(Unit(bytes(self._data), int.from_bytes(packet[4:8], "big")))
            self._data.clear()
        return units


def _rtp_piece(payload: bytes, codec: str | None) -> bytes:
    if codec == "h264" and payload[0] & 31 == 28:
        return (_START_CODE + bytes([payload[0] & 0xE0 | payload[1] & 31])) * (payload[1] >> 7) + payload[2:]
    if codec == "h265" and payload[0] >> 1 & 63 == 49:
        header = bytes([payload[0] & 0x81 | (payload[2] & 63) << 1, payload[1]])
        return (_START_CODE + header) * (payload[2] >> 7) + payload[3:]
    return _START_CODE + payload


def codec_of(units: list[bytes]) -> str | None:
    """Told by a sequence parameter set."""
    for unit in units:
        if unit[:2] == b"\x42\x01" or unit[:1] == b"\x67":
            return "h264" if unit[0] == 0x67 else "h265"
    return None
