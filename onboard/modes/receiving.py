"""Bytes in, frames out, for any mode: waits for a key after every loss, and keeps count of what was lost."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from pathlib import Path

from onboard.errors import StreamError
from onboard.kernels import open_kernels
from onboard.modes.base import Decoded, Decoder
from onboard.modes.registry import open_mode_decoder
from onboard.stream.records import Record, RecordReader

_KEPT_RANGES = 10_000


class Receiver:
    """`lost` has the latest ranges of frame numbers that never came, and `lost_count` counts all of those frames.

    `fault` says why the last record was refused. `whole` is true once the stream's end record has come.
    """

    def __init__(self, kernels: str = "auto", map_folder: Path | None = None) -> None:
        self.kernels = open_kernels(kernels)
        self.lost: deque[range] = deque(maxlen=_KEPT_RANGES)
        self.lost_count = 0
        self.fault: str | None = None
        self.needs_key = True
        self._map_folder = map_folder
        self._reader = RecordReader()
        self._decoder: Decoder | None = None
        self._mode = ""
        self._next_index = 0
        self._frames_seen = 0

    @property
    def whole(self) -> bool:
        return self._reader.frames is not None

    @property
    def start(self) -> int:
        return self._reader.start or 0

    def lose(self) -> None:
        """Says that a message went missing."""
        self._reader.lose()
        self.needs_key = True

    def feed(self, data: bytes) -> list[Decoded]:
        """Decodes a message of whole records."""
        return list(self.frames_in(data, more=False))

    def frames_in(self, data: bytes, *, more: bool) -> Iterator[Decoded]:
        """Decodes a piece of a stream, a frame at a time. With `more`, the piece may end inside a record."""
        for record in self._reader.feed(data, more=more):
            yield from self._counted(self._decode(record))
        self.needs_key |= not self._reader.in_step

    def finish(self) -> list[Decoded]:
        """Gives the frames that were held back, and counts the missing ones at the end as lost."""
        frames = self._counted(self._drain())
        self._count_lost(max(self._reader.frames or 0, self._frames_seen))
        return frames

    def _drain(self) -> list[Decoded]:
        decoder, self._decoder = self._decoder, None
        try:
            return decoder.finish() if decoder else []
        except StreamError as error:
            self.fault = str(error)
            return []

    def _decode(self, record: Record) -> list[Decoded]:
        restarted = record.stamps[0].index < self._frames_seen
        self._frames_seen = record.stamps[-1].index + 1
        if self.needs_key and not record.key:
            return []
        held: list[Decoded] = []
        if self._decoder is None or record.mode != self._mode or restarted:
            held = self._drain()
            self._decoder, self._mode = open_mode_decoder(record.mode, self.kernels, self._map_folder), record.mode
        try:
            frames = self._decoder.decode(record)
        except StreamError as error:
            self.fault, self.needs_key = str(error), True
            return held
        self.needs_key = False
        return held + frames

    def _counted(self, frames: list[Decoded]) -> list[Decoded]:
        for frame in frames:
            self._count_lost(frame.index)
            self._next_index = frame.index + 1
        return frames

    def _count_lost(self, until: int) -> None:
        if until > self._next_index:
            self.lost.append(range(self._next_index, until))
            self.lost_count += until - self._next_index
            self._next_index = until
