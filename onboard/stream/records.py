"""The record format of `.ofly` files and of the link, as specified in docs/formats.md."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from onboard.errors import InputError, StreamError
from onboard.frame import Video
from onboard.stream.bits import BitReader, BitWriter
from onboard.stream.header import read_video, write_video
from onboard.stream.stamps import Stamp, StampChain

MAGIC = b"OFLY"
VERSION = 1
MAX_BODY = (1 << 27) - 1
MAX_STAMPS = 1024
_KINDS = ("end", "aerial", "fixed", "screen")
_SHORT_BODY = 1024  # Below this, two bytes of checksum are enough, and two more would show in the rate.
_MAX_HEAD_BYTES = 4


@dataclass(frozen=True)
class Record:
    """One mode's payload for one or more frames. A `key` record is a sync point: reading can start there."""

    mode: str
    video: Video
    stamps: tuple[Stamp, ...]
    payload: bytes
    key: bool


def _check_bytes(key: bool, body_length: int) -> int:
    return 4 if key or body_length >= _SHORT_BODY else 2


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


class RecordWriter:
    """Frames a mode's payloads. The first record must be a key."""

    def __init__(self, mode: str, video: Video) -> None:
        self._kind = _KINDS.index(mode)
        self._video = video
        self._chain = StampChain(video.fps)
        self._crc = 0
        self._frames = 0

    def write(self, stamps: Sequence[Stamp], payload: bytes, *, key: bool) -> bytes:
        if not 0 < len(stamps) <= MAX_STAMPS:
            raise ValueError(f"a record holds 1 to {MAX_STAMPS} frames")
        prefix = BitWriter()
        if key:
            self._chain = StampChain(self._video.fps)
            prefix.bits(self._kind, 4)
            write_video(prefix, self._video)
        stamped = key or len(stamps) > 1 or not self._chain.is_expected(stamps[0])
        if stamped:
            prefix.unsigned(len(stamps) - 1)
            for stamp in stamps:
                self._chain.write(prefix, stamp)
        else:
            self._chain.expected()
        self._frames = stamps[-1].index + 1
        return self._framed(prefix.getvalue() + payload, key, stamped)

    def size(self, stamps: Sequence[Stamp], payload_length: int, *, key: bool) -> int:
        """How many bytes `write` would give, without writing."""
        trial = copy.copy(self)
        trial._chain = copy.copy(self._chain)
        return len(trial.write(stamps, bytes(payload_length), key=key))

    def end(self) -> bytes:
        """The last record, by which a reader knows that the stream is whole."""
        body = BitWriter()
        body.bits(_KINDS.index("end"), 4)
        body.unsigned(self._frames)
        return self._framed(body.getvalue(), key=True, stamped=False)

    def _framed(self, body: bytes, key: bool, stamped: bool) -> bytes:
        if len(body) > MAX_BODY:
            raise InputError("a coded frame is larger than 128 MB; raise the QP or the ratio")
        # A zero byte leads a sync point; no other record starts with one, as the head counts from 1.
        start = b"\0" + MAGIC + bytes([VERSION]) if key else b""
        record = start + _varint(len(body) * 2 + stamped + 1) + body
        self._crc = zlib.crc32(record, 0 if key else self._crc)
        return record + self._crc.to_bytes(4, "little")[: _check_bytes(key, len(body))]


class _IncompleteError(Exception):
    """The rest of the record has not arrived."""


class RecordReader:
    """Gives the records that follow unbroken from a sync point, and skips to the next one after any damage.

    `frames` is the stream's frame count once its end record has been read. `skipped` counts unusable bytes.
    `start` is the number of the frame that the very first bytes hold: a receiver that joined late saved none before it.
    """

    SYNC = b"\0" + MAGIC

    def __init__(self) -> None:
        self.frames: int | None = None
        self.skipped = 0
        self.start: int | None = None
        self._buffer = bytearray()
        self._last: Record | None = None
        self._chain: StampChain | None = None
        self._crc = 0

    @property
    def in_step(self) -> bool:
        """Whether the next record can be read without a sync point."""
        return self._last is not None

    def lose(self) -> None:
        """Says that bytes went missing here, so that nothing before the next sync point is trusted."""
        self._last = None

    def feed(self, data: bytes, *, more: bool = False) -> list[Record]:
        """Reads on. With `more`, an unfinished record waits for the next call; without, it is damage."""
        self._buffer += data
        records: list[Record] = []
        at = 0
        while at < len(self._buffer):
            if self._last is None:
                found = self._buffer.find(self.SYNC, at)
                resume = found if found >= 0 else max(at, len(self._buffer) - (len(MAGIC) if more else 0))
                self.skipped += resume - at
                at = resume
                if found < 0:
                    break
            try:
                at = self._read(at, records)
            except (_IncompleteError, StreamError) as error:
                if more and isinstance(error, _IncompleteError):
                    break
                self._last = None
                self.skipped += 1
                at += 1
        del self._buffer[:at]
        return records

    def _take(self, start: int, count: int) -> bytes:
        if start + count > len(self._buffer):
            raise _IncompleteError
        return bytes(self._buffer[start : start + count])

    def _read(self, start: int, records: list[Record]) -> int:
        key = self._buffer[start] == 0
        at, version = start, VERSION
        if key:
            if self._take(at, len(self.SYNC)) != self.SYNC:
                raise StreamError("not a sync point")
            version = self._take(at + len(self.SYNC), 1)[0]
            at += len(self.SYNC) + 1
        head = 0
        for place in range(_MAX_HEAD_BYTES):
            byte = self._take(at, 1)[0]
            head |= (byte & 127) << 7 * place
            at += 1
            if byte < 128:
                break
        if byte >= 128 or not head:
            raise StreamError("not a record's length")
        length, stamped = divmod(head - 1, 2)
        check = self._take(at + length, _check_bytes(key, length))
        body = self._take(at, length)
        crc = zlib.crc32(body, zlib.crc32(self._buffer[start:at], 0 if key else self._crc))
        if crc.to_bytes(4, "little")[: len(check)] != check:
            raise StreamError("wrong checksum")
        if version != VERSION:
            raise InputError(f"this stream has format version {version}, newer than this Overfly reads; upgrade it")
        self._crc = crc
        self._last = self._parse(BitReader(body), key, bool(stamped))
        if self._last is not None:
            records.append(self._last)
            if self.start is None:
                self.start = 0 if self.skipped else self._last.stamps[0].index
        return at + length + len(check)

    def _parse(self, bits: BitReader, key: bool, stamped: bool) -> Record | None:
        if key:
            kind = bits.bits(4)
            if kind >= len(_KINDS):
                raise InputError("this stream uses a mode that this Overfly does not have; upgrade it")
            if _KINDS[kind] == "end":
                self.frames = bits.unsigned()
                return None
            mode, video = _KINDS[kind], read_video(bits)
            self.frames, self._chain = None, StampChain(video.fps)
        elif self._last is not None:
            mode, video = self._last.mode, self._last.video
        assert self._chain is not None
        count = bits.unsigned() + 1 if stamped else 1
        if count > MAX_STAMPS:
            raise StreamError("too many frames in one record")
        stamps = tuple(self._chain.read(bits) if stamped else self._chain.expected() for _ in range(count))
        return Record(mode, video, stamps, bits.rest(), key)
