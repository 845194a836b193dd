"""The bodies of packets, and the messages that the byte stream carries."""

from __future__ import annotations

import json
import zlib
from enum import IntEnum
from typing import Any, NamedTuple

from onboard.errors import StreamError
from onboard.stream.bits import BitReader, BitWriter
from onboard.stream.link.fec import MAX_SYMBOL, ROWS, WINDOW, Repair

CHANNELS = 8
MAX_MESSAGE = 1 << 25
MAX_OFFSET = 1 << 39
DATA_HEAD, REPAIR_HEAD = 5, 8
_MAX_NOTE = 1 << 20
_LENGTH_ORDER = 9
# Deflate's preset dictionary, which brings a status down to a third. It is part of the format: never change it.
_NOTE_WORDS = (
    b'{"id":,"error":null}{"regions":[[,"columns":,"qps":"standard","screen","fixed","waiting","frozen","x264","vcu",'
    b'"fpga","lenet":"numpy"{"clock_us":,"status":{"uptime":,"link":{"limit":00000,"target":00000,"bitrate":,"bytes":,'
    b'"packets":,"unsent":0,"loss":0.0,"fault":null,"ceiling":1000000000,"video_bitrate":},"sources":[{"name":"camera",'
    b'"mode":"aerial","state":"live","streaming":true,"width":,"height":,"fps":30.0,"captured":,"posed":,"coded":,'
    b'"dropped":0,"spared":0,"psnr":,"regions":0,"backends":{"encoder":"x265 (direct)","warp":"native",'
    b'"match":"native","rate":"every frame, full size"},"archive":{"recording":true,"frames":,"dropped":0,"spared":0,'
    b'"bytes":,"free_mb":,"fault":null}}],"power":{"watts":,"budget":null,"temperature":null,"limit":85.0,'
    b'"battery":null,"estimated":false,"step":"full","level":0},"mavlink":{"connected":true,"armed":false},'
    b'"restarts":0,"faults":[]}}'
)


class Topic(IntEnum):
    RECORDS = 0
    STATUS = 1
    OVERLAY = 2
    ANSWER = 3


class Message(NamedTuple):
    """`topic` is a `Topic`, or a later version's number, which a receiver passes over."""

    topic: int
    channel: int
    data: bytes

    def check_size(self) -> None:
        if len(self.data) > MAX_MESSAGE // 2:  # Two may be joined.
            raise StreamError("a coded frame is larger than the link's limit of 16 MB; raise the QP")

    def packed(self) -> bytes:
        head = BitWriter()
        head.bits(self.topic, 3)
        head.bits(self.channel, 3)
        head.unsigned(len(self.data), _LENGTH_ORDER)
        return head.getvalue() + self.data


def take_message(stream: bytearray) -> Message | None:
    """Removes the first message, once it is whole."""
    head = BitReader(bytes(stream[:8]))
    try:
        topic, channel, length = head.bits(3), head.bits(3), head.unsigned(_LENGTH_ORDER)
    except StreamError:
        if len(stream) < 8:
            return None
        raise
    if length > MAX_MESSAGE:
        raise StreamError("a message is too long")
    start = (head.position + 7) // 8
    if len(stream) < start + length:
        return None
    message = Message(topic, channel, bytes(stream[start : start + length]))
    del stream[: start + length]
    return message


class Data(NamedTuple):
    """A piece of the byte stream. `first`: a message begins with it."""

    offset: int
    first: bool
    data: bytes

    def packed(self) -> bytes:
        return (self.first * MAX_OFFSET + self.offset).to_bytes(DATA_HEAD, "big") + self.data

    @classmethod
    def unpacked(cls, body: bytes) -> Data:
        if not DATA_HEAD < len(body) <= DATA_HEAD + MAX_SYMBOL:
            raise StreamError("a data packet has an impossible length")
        first, offset = divmod(int.from_bytes(body[:DATA_HEAD], "big"), MAX_OFFSET)
        return cls(offset, bool(first), body[DATA_HEAD:])


def pack_repair(repair: Repair) -> bytes:
    span = repair.end - repair.start
    return repair.end.to_bytes(5, "big") + span.to_bytes(2, "big") + bytes([repair.row]) + repair.parity


def unpack_repair(body: bytes) -> Repair:
    end, span, size = int.from_bytes(body[:5], "big"), int.from_bytes(body[5:7], "big"), len(body) - REPAIR_HEAD
    if not (size <= MAX_SYMBOL and 0 < span <= min(WINDOW * size, end) and end < MAX_OFFSET and body[7] < ROWS):
        raise StreamError("a repair packet describes an impossible window")
    return Repair(end - span, end, body[7], body[REPAIR_HEAD:])


class Report(NamedTuple):
    """What the ground tells the sender of `session`.

    The stream has reached `newest`, which came `held_ms` ago, and `received` of its bytes needed no repair.
    `keys` has a bit for each channel that waits for a key frame. `command` is a note, or empty.
    """

    session: bytes
    newest: int
    received: int
    held_ms: int
    keys: int = 0
    overlays: bool = False
    command: bytes = b""

    def packed(self) -> bytes:
        out = BitWriter()
        for value, bits in ((self.newest, 40), (self.received, 40), (self.held_ms, 15), (self.overlays, 1)):
            out.bits(value, bits)
        return self.session + out.getvalue() + bytes([self.keys]) + self.command

    @classmethod
    def unpacked(cls, body: bytes, session_length: int) -> Report:
        bits = BitReader(body[session_length:])
        newest, received, held_ms, overlays = bits.bits(40), bits.bits(40), bits.bits(15), bits.flag()
        return cls(body[:session_length], newest, received, held_ms, bits.bits(CHANNELS), overlays, bits.rest())


def pack_note(note: dict[str, Any]) -> bytes:
    """Status, overlays, commands and answers are JSON objects under raw deflate."""
    deflater = zlib.compressobj(9, wbits=-15, zdict=_NOTE_WORDS)
    return deflater.compress(json.dumps(note, separators=(",", ":")).encode()) + deflater.flush()


def _finite(text: str) -> float | None:
    return value if abs(value := float(text)) < 1e300 else None


def unpack_note(data: bytes) -> dict[str, Any]:
    try:
        text = zlib.decompressobj(wbits=-15, zdict=_NOTE_WORDS).decompress(data, _MAX_NOTE)
        note = json.loads(text, parse_float=_finite, parse_constant=_finite)
    except (zlib.error, ValueError, RecursionError) as error:
        raise StreamError("a note is not compressed JSON") from error
    if not isinstance(note, dict):
        raise StreamError("a note is not a JSON object")
    return note
