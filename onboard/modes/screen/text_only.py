"""The text-only link: a screen's strings and their places, within a very small bit rate."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence

from onboard.coding import Coding
from onboard.frame import Frame, Text, Video
from onboard.kernels import open_kernels
from onboard.modes.base import Coded, Decoded
from onboard.modes.screen.payload import KeyHeader, KeyType
from onboard.modes.steering import raw_bytes
from onboard.roi.bucket import Bucket
from onboard.roi.spelling import parse_roi
from onboard.screen.analysis import Analyser, native_library
from onboard.screen.entropy import Coder, Kind, Odds
from onboard.screen.table import Item, Table, code_table
from onboard.screen.text_screen import TextScreen
from onboard.screen.text_table import Caption, TextSyntax, items_of, text_of
from onboard.screen.urgency import Urgency
from onboard.stream.bits import BitWriter
from onboard.stream.records import MAX_STAMPS, Record, RecordWriter
from onboard.stream.stamps import Stamp

_BORROW_S = 0.4  # of link time, which a frame may take from those after it
_REPAID_SHARE = 0.4  # of the frames at the end of a file
_REFRESH_SHARE = 0.2  # Keys come less often than asked where they would take more of the link than this.
_MAX_KEY_GAP_S = 10.0
_BITS_A_CHARACTER = 14


class TextEncoder:
    """An `Encoder`. The table only ever holds strings that are on the screen in the frame that it is sent for.

    What does not fit is left out. With no room at all a frame gets no record, and the next record says so.
    """

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._keyint = video, coding.keyint
        self._kernels = open_kernels(coding.kernels)
        self._native = native_library(self._kernels)
        self._analyser = Analyser(self._kernels)
        self._writer = RecordWriter("screen", video)
        self._bucket = Bucket(float(1 / video.fps))
        self._bitrate = coding.bitrate or (coding.ratio and 8 * raw_bytes(video) * float(video.fps) / coding.ratio)
        self._urgency = Urgency()
        self._odds, self._table = Odds.even(), Table[Caption]()
        self._waiting: list[Stamp] = []
        self._index = 0
        self._last_key: Stamp | None = None

    def encode(self, frame: Frame) -> list[Coded]:
        texts = self._analyser.look(frame.picture).reading.texts
        stamp = Stamp(self._index, frame.time_us)
        self._index += 1
        self._waiting.append(stamp)
        self._bucket.drain(frame.time_us)
        key = self._key_is_due(stamp, texts)
        odds, table = (Odds.even(), Table[Caption]()) if key else (self._odds, self._table)
        items = items_of(texts, self._table)
        kept = items.intersection(table.items)
        queue = self._urgency.ordered(items, kept, stamp.time_us)
        count = self._most_that_fit(odds, table, kept, queue, key)
        if count is None:
            return []
        self._odds, self._table, payload = self._write(odds, table, kept, queue, count, key)
        self._urgency.sent(self._table.items)
        self._last_key = stamp if key else self._last_key
        return [self._record(payload, key, tuple(texts))]

    def _key_is_due(self, stamp: Stamp, texts: Sequence[Text]) -> bool:
        if self._last_key is None:
            return True
        refresh_bits = _BITS_A_CHARACTER * sum(len(text.text) + 2 for text in texts) + 200
        gap = min(refresh_bits / (_REFRESH_SHARE * (self._bitrate or math.inf)), _MAX_KEY_GAP_S)
        return (
            stamp.index - self._last_key.index >= self._keyint and stamp.time_us - self._last_key.time_us >= gap * 1e6
        )

    def _write(
        self,
        odds: Odds,
        table: Table[Caption],
        kept: set[Item[Caption]],
        queue: list[Item[Caption]],
        count: int,
        key: bool,
    ) -> tuple[Odds, Table[Caption], bytes]:
        header, coder = BitWriter(), Coder(odds, self._native)
        if key:
            KeyHeader(KeyType.TEXT_ONLY).write(header)
        coder.number(Kind.COVERAGE, _WHOLE if count == len(queue) else _PART, _PART)
        table = code_table(coder, TextSyntax(), table, kept.union(queue[:count]))
        # An empty payload means no news, so a table never is empty.
        return coder.odds, table, header.getvalue() + (coder.written() or b"\0")

    def _most_that_fit(
        self, odds: Odds, table: Table[Caption], kept: set[Item[Caption]], queue: list[Item[Caption]], key: bool
    ) -> int | None:
        """How many of the queue this frame can carry, or None if it should carry no record."""
        if not self._bitrate:
            return len(queue)
        # A file has paid everything back by its end, so that its size keeps to the rate.
        frames_left = max(self._video.frames - self._index, 0) if self._video.frames else math.inf
        borrow = min(_BORROW_S, _REPAID_SHARE * frames_left * self._bucket.period)
        seconds = min(self._bucket.period + borrow - self._bucket.level, float(self._bucket.room()[0]))
        room = seconds * self._bitrate / 8

        def fits(count: int) -> bool:
            payload = self._write(odds, table, kept, queue, count, key)[2]
            return self._writer.size(self._waiting, len(payload), key=key) <= room

        if fits(len(queue)):
            return len(queue)
        low, high = 0, len(queue)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        must = self._index == 1 or len(self._waiting) == MAX_STAMPS
        return low if low or must else None

    def _record(self, payload: bytes, key: bool, texts: tuple[Text, ...]) -> Coded:
        stamps, self._waiting = tuple(self._waiting), []
        data = self._writer.write(stamps, payload, key=key)
        if self._bitrate:
            self._bucket.fill(8 * len(data) / self._bitrate)
        return Coded(data, key, stamps, texts=texts, skipped=len(stamps) - bool(payload))

    def finish(self) -> list[Coded]:
        self._kernels.close()
        held = [self._record(b"", False, ())] if self._waiting else []
        return [*held, Coded(self._writer.end(), False, ())]

    def request_key(self) -> None:
        self._last_key = None

    def set_bitrate(self, bitrate: int) -> None:
        self._bitrate = bitrate

    def set_roi(self, roi: Sequence[str]) -> None:
        """There is no picture to favour a part of, but a wrong spelling is still refused."""
        for spelling in roi:
            parse_roi(spelling, self._video, files=False)

    def backends(self) -> dict[str, str]:
        return {"encoder": "text only", "lenet": self._kernels.backends()["lenet"]}


_WHOLE, _PART = range(2)


class TextDecoder:
    def __init__(self, native: ctypes.CDLL | None) -> None:
        self._native = native
        self._odds, self._table = Odds.even(), Table[Caption]()
        self._screen = TextScreen()

    def decode(self, record: Record, data: bytes) -> list[Decoded]:
        """The table is for the record's last frame. Of any frames before it, nothing is known."""
        if record.key:
            self._odds, self._table = Odds.even(), Table[Caption]()
        news = bool(data)
        frames = [self._shown(record, stamp, None) for stamp in record.stamps[: len(record.stamps) - news]]
        if news:
            coder = Coder(self._odds, self._native, data)
            whole = coder.number(Kind.COVERAGE, _WHOLE, _PART) == _WHOLE
            self._odds, self._table = coder.odds, code_table(coder, TextSyntax(), self._table, set())
            frames.append(self._shown(record, record.stamps[-1], tuple(map(text_of, self._table.items)), whole=whole))
        return frames

    def _shown(self, record: Record, stamp: Stamp, texts: tuple[Text, ...] | None, *, whole: bool = False) -> Decoded:
        picture = self._screen.draw(record.video, texts or (), stamp.time_us, whole=whole)
        frame = Frame(picture, stamp.time_us, stamp.pose)
        return Decoded(stamp.index, frame, record.video, repeated=texts is None, texts=texts or ())
