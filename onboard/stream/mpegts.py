"""An MPEG-2 transport stream (ITU-T H.222.0) of one video, with synchronous KLV as in MISB ST 1402.

FFmpeg's muxer holds pictures back, and writes KLV in a mixture of the two carriages that strict readers refuse.
"""

from __future__ import annotations

import binascii
import struct
from collections import Counter

from onboard.codecs import nal
from onboard.frame import Video
from onboard.stream.units import CLOCK_HZ, AccessUnit, Clock
from onboard.telemetry.klv import klv_time_us, pack_klv

PACKET_BYTES = 188
_PTS_ONLY, PTS_AND_CRC = 0x80, 0x82  # The flags of a PES header.
_PAYLOAD_BYTES = 184
_PAT_PID, _PMT_PID, _VIDEO_PID, _KLV_PID = 0, 0x1000, 0x100, 0x101
_VIDEO_STREAM, _METADATA_STREAM = 0xE0, 0xFC
_STREAM_TYPES = {"h264": 0x1B, "h265": 0x24}
_DELIMITERS = {"h264": b"\0\0\0\1\x09\xf0", "h265": b"\0\0\0\1\x46\x01\x50"}
# How an ST 0604 time stamp opens: the NAL header, unregistered user data of 28 bytes, and its identifier.
_TIME_STAMPS = {
    "h264": b"\x06\x05\x1cMISPmicrosectime",
    "h265": b"\x4e\x01\x05\x1c" + bytes.fromhex("a8687dd4d7593758a5cef0338b6545f1"),
}
_LOCK_UNKNOWN = 0x9F
# The metadata descriptor (KLVA, service 0), then the decoder's model: 2 Mbit/s into 16 KiB.
_KLV_DESCRIPTORS = b"\x26\x09\x01\x00\xffKLVA\x00\x0f" + b"\x27\x09" + bytes.fromhex("c01388c00010c00000")
_CLOCK_GAP = CLOCK_HZ // 10  # The longest time between clock references, and so how far they lead the pictures.
_TABLE_GAP = CLOCK_HZ // 8  # ST 1402 asks for the tables more than four times a second.
_LIVE_TABLE_GAP = CLOCK_HZ  # A receiver can show nothing before a key anyway, and each key has them too.
_LONGEST_FILL = 30 * CLOCK_HZ
_TIME_MASK = (1 << 33) - 1


def _crc(data: bytes) -> bytes:
    value = 0xFFFFFFFF
    for byte in data:
        value ^= byte << 24
        for _ in range(8):
            value = value << 1 ^ (0x104C11DB7 if value >> 31 else 0)
    return value.to_bytes(4, "big")


def _table(kind: int, body: bytes) -> bytes:
    section = struct.pack(">BHHBH", kind, 0xB000 | len(body) + 9, 1, 0xC1, 0) + body
    return (b"\0" + section + _crc(section)).ljust(_PAYLOAD_BYTES, b"\xff")


def _program_map(codec: str) -> bytes:
    video = struct.pack(">BHH", _STREAM_TYPES[codec], 0xE000 | _VIDEO_PID, 0xF000)
    klv = struct.pack(">BHH", 0x15, 0xE000 | _KLV_PID, 0xF000 | len(_KLV_DESCRIPTORS)) + _KLV_DESCRIPTORS
    return _table(2, struct.pack(">HH", 0xE000 | _VIDEO_PID, 0xF000) + video + klv)


def pes_crc(payload: bytes) -> bytes:
    """The previous_PES_packet_CRC for the header that follows this payload."""
    return binascii.crc_hqx(payload, 0xFFFF).to_bytes(2, "big")


def _pes(stream: int, ticks: int, payload: bytes, previous_crc: bytes = b"") -> bytes:
    pts = ticks + _CLOCK_GAP & _TIME_MASK
    fields = struct.pack(">BHH", 0x21 | pts >> 29 & 14, pts >> 14 & 0xFFFE | 1, pts << 1 & 0xFFFE | 1) + previous_crc
    # With its length given, a receiver need not wait for the next picture to know that this one is whole.
    length, flags = 3 + len(fields) + len(payload), PTS_AND_CRC if previous_crc else _PTS_ONLY
    header = struct.pack(">BHBBB", stream, length if length <= 0xFFFF else 0, 0x84, flags, len(fields))
    return b"\0\0\1" + header + fields + payload


def _clock_field(ticks: int, *, key: bool) -> bytes:
    return bytes([0x50 if key else 0x10]) + ((ticks & _TIME_MASK) << 15 | 0x7E00).to_bytes(6, "big")


def _time_stamp(codec: str, utc_us: int) -> bytes:
    raw = utc_us.to_bytes(8, "big")
    spaced = b"\xff".join(raw[at : at + 2] for at in range(0, 8, 2))
    return _TIME_STAMPS[codec] + bytes([_LOCK_UNKNOWN]) + spaced + b"\x80"


class TsMuxer:
    """A file gets its clock and tables at the standard's intervals; a `live` stream only along with a picture.

    In a live stream each picture carries a check of the one before, which shows the losses that the counters miss.
    """

    def __init__(self, video: Video, codec: str, *, live: bool = False) -> None:
        self._video, self._codec, self._live = video, codec, live
        self._tables = {_PAT_PID: _table(0, struct.pack(">HH", 1, 0xE000 | _PMT_PID)), _PMT_PID: _program_map(codec)}
        self._clock = Clock()
        self._counts: Counter[int] = Counter()
        self._previous_crc = b""
        self._cells = 0
        self._ticks = 0
        self._tables_due = 0

    def video_track(self, unit: AccessUnit) -> bytes:
        """The access unit as it is carried: after a delimiter, and with the time that pairs it with its KLV."""
        stamp = unit.stamps[0]
        if stamp.pose is None:
            return _DELIMITERS[self._codec] + unit.data
        units = nal.split(unit.data)
        at = next((at for at, each in enumerate(units) if nal.is_slice(each, self._codec)), len(units))
        units.insert(at, _time_stamp(self._codec, klv_time_us(stamp.pose, stamp.time_us)))
        starts = (b"\0" * nal.is_parameter_set(each, self._codec) + nal.join([each]) for each in units)
        return _DELIMITERS[self._codec] + b"".join(starts)

    def size(self, unit: AccessUnit) -> int:
        """How many bytes `mux` would give for a live stream."""
        ticks = self._clock.peek(unit)
        pes = _pes(_VIDEO_STREAM, ticks, self.video_track(unit), self._previous_crc)
        picture = len(pes) + 1 + len(_clock_field(ticks, key=False))
        packets = sum(-(-length // _PAYLOAD_BYTES) for length in (picture, len(self._metadata(unit, ticks))))
        return PACKET_BYTES * (packets + len(self._tables) * (unit.key or ticks >= self._tables_due))

    def mux(self, unit: AccessUnit) -> bytes:
        ticks = self._clock.tick(unit)
        out = [] if self._live else self._fill(ticks)
        out += self._due_tables(ticks, key=unit.key)
        track = self.video_track(unit)
        picture = _pes(_VIDEO_STREAM, ticks, track, self._previous_crc)
        self._previous_crc = pes_crc(track) if self._live else b""
        out += self._packets(_VIDEO_PID, picture, _clock_field(ticks, key=unit.key))
        if metadata := self._metadata(unit, ticks):
            out += self._packets(_KLV_PID, metadata)
            self._cells += 1
        self._ticks = ticks
        return b"".join(out)

    def _metadata(self, unit: AccessUnit, ticks: int) -> bytes:
        stamp = unit.stamps[0]
        if stamp.pose is None:
            return b""
        klv = pack_klv(stamp.pose, self._video.camera, stamp.time_us)
        whole_cell = struct.pack(">BBBH", 0, self._cells & 0xFF, 0xDF, len(klv))
        return _pes(_METADATA_STREAM, ticks, whole_cell + klv)

    def _fill(self, until: int) -> list[bytes]:
        """Clock references and tables for a long wait between pictures."""
        out: list[bytes] = []
        steps = -(-(until - self._ticks) // _CLOCK_GAP) if until - self._ticks <= _LONGEST_FILL else 0
        for step in range(1, steps):
            ticks = self._ticks + (until - self._ticks) * step // steps
            out += [*self._due_tables(ticks, key=False), self._packet(_VIDEO_PID, b"", _clock_field(ticks, key=False))]
        return out

    def _due_tables(self, ticks: int, *, key: bool) -> list[bytes]:
        if not key and ticks < self._tables_due:
            return []
        self._tables_due = ticks + (_LIVE_TABLE_GAP if self._live else _TABLE_GAP)
        return [self._packet(pid, table, first=True) for pid, table in self._tables.items()]

    def _packets(self, pid: int, pes: bytes, field: bytes = b"") -> list[bytes]:
        head = _PAYLOAD_BYTES - (len(field) + 1 if field else 0)
        rest = (self._packet(pid, pes[at : at + _PAYLOAD_BYTES]) for at in range(head, len(pes), _PAYLOAD_BYTES))
        return [self._packet(pid, pes[:head], field, first=True), *rest]

    def _packet(self, pid: int, payload: bytes, field: bytes = b"", *, first: bool = False) -> bytes:
        """What the payload leaves free is the adaptation field, which starts with `field` and ends with stuffing."""
        spare = _PAYLOAD_BYTES - len(payload)
        adaptation = (bytes([spare - 1]) + (field or b"\0")).ljust(spare, b"\xff")[:spare] if spare else b""
        self._counts[pid] += bool(payload)
        flags = bool(spare) << 5 | bool(payload) << 4 | self._counts[pid] - 1 & 15
        return struct.pack(">BHB", 0x47, first << 14 | pid, flags) + adaptation + payload
