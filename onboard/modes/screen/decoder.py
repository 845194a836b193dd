"""The ground's side of screen mode."""

from __future__ import annotations

import ctypes
from pathlib import Path

from onboard.codecs import nal
from onboard.codecs.decoder import VideoDecoder
from onboard.errors import StreamError
from onboard.frame import Frame, Picture
from onboard.kernels import Kernels
from onboard.modes.base import Decoded
from onboard.modes.screen.payload import KeyHeader, KeyType, Tables, unpack
from onboard.modes.screen.text_only import TextDecoder
from onboard.screen.analysis import native_library
from onboard.screen.overlay import Overlay
from onboard.screen.strokes import with_strokes
from onboard.screen.text_table import text_of
from onboard.stream.bits import BitReader
from onboard.stream.records import Record


class ScreenDecoder:
    """A `Decoder` for streams with pictures and for text-only ones. Each key says which follows."""

    def __init__(self, kernels: Kernels, map_folder: Path | None = None) -> None:
        self._native = native_library(kernels)
        self._text = TextDecoder(self._native)
        self._cycle: _Cycle | None = None

    def decode(self, record: Record) -> list[Decoded]:
        bits = BitReader(record.payload)
        key = KeyHeader.read(bits) if record.key else None
        if key and key.type == KeyType.LIGHT and not (self._cycle and self._cycle.serves(key, record)):
            raise StreamError("waiting for the glyph dictionary, which comes with the next full key")
        if key and key.type != KeyType.LIGHT:
            self._cycle = _Cycle(key, record, self._native) if key.type == KeyType.FULL else None
        return self._cycle.decode(record, key, bits) if self._cycle else self._text.decode(record, bits.rest())

    def finish(self) -> list[Decoded]:
        return []


class _Cycle:
    """Decodes from one full key up to the next."""

    def __init__(self, header: KeyHeader, record: Record, native: ctypes.CDLL | None) -> None:
        self._header, self._video, self._native = header, record.video, native
        self._overlay = Overlay(record.video.width, record.video.height, header.filters)
        self._codec = VideoDecoder(header.codec)
        self._tables = Tables()
        self._full: Tables | None = None
        self._picture: Picture | None = None

    def serves(self, key: KeyHeader, record: Record) -> bool:
        return self._full is not None and (key.tag, record.video) == (self._header.tag, self._video)

    def decode(self, record: Record, key: KeyHeader | None, bits: BitReader) -> list[Decoded]:
        if record.payload:
            self._picture = self._decode(key, *unpack(bits))
        if self._picture is None or len(record.stamps) != 1:
            raise StreamError("a screen record does not hold one picture")
        (stamp,) = record.stamps
        texts = tuple(map(text_of, self._tables.texts.items)) if record.payload else ()
        frame = Frame(self._picture, stamp.time_us, stamp.pose)
        return [Decoded(stamp.index, frame, record.video, repeated=not record.payload, texts=texts)]

    def _decode(self, key: KeyHeader | None, tables: bytes, picture: bytes) -> Picture:
        start = self._tables.for_key(self._full) if key and self._full else self._tables
        self._tables = start.read(self._native, key, tables)
        self._full = self._full or self._tables
        self._overlay.show(self._tables.paints.items)
        rest = self._codec.decode(nal.expand(picture, self._header.codec))
        if rest.width < self._video.width or rest.height < self._video.height:
            raise StreamError("a coded picture is smaller than the screen")
        rest = rest.fitted(self._video.width, self._video.height)
        return self._overlay.over(rest._replace(y=with_strokes(rest.y, self._tables.strokes.items)))
