"""The payload of a screen record, as specified in docs/screen.md, and the state that both ends keep."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

from onboard.errors import InputError, StreamError
from onboard.screen.dictionary import Dictionary, PaintSyntax
from onboard.screen.entropy import Coder, Odds
from onboard.screen.shapes import CHROMA_FILTERS, Filters, Paint
from onboard.screen.strokes import Stroke, StrokeSyntax
from onboard.screen.table import Item, Table, code_table
from onboard.screen.text_table import Caption, TextSyntax
from onboard.stream.bits import BitReader, BitWriter

VERSION = 1
CODECS = ("h265", "h264")
_LENGTH_ORDER = 6


class KeyType(IntEnum):
    """A FULL key starts a new dictionary, on which the LIGHT keys after it lean."""

    FULL = 0
    LIGHT = 1
    TEXT_ONLY = 2


@dataclass(frozen=True)
class KeyHeader:
    """`tag` names the full key, so that a light key is never read against another one."""

    type: KeyType
    codec: str = CODECS[0]
    filters: Filters = field(default_factory=Filters)
    tag: int = 0

    def write(self, out: BitWriter) -> None:
        out.bits(VERSION, 6)
        out.bits(self.type, 2)
        if self.type != KeyType.TEXT_ONLY:
            out.bits(CODECS.index(self.codec), 2)
            out.bits(self.filters.across, 3)
            out.bits(self.filters.down, 3)
            out.bits(self.tag, 32)

    @classmethod
    def read(cls, bits: BitReader) -> KeyHeader:
        if (version := bits.bits(6)) != VERSION:
            raise InputError(f"this screen stream has version {version}, which this Overfly cannot read; upgrade it")
        if (kind := bits.bits(2)) == KeyType.TEXT_ONLY:
            return cls(KeyType.TEXT_ONLY)
        codec, filters = bits.bits(2), Filters(bits.bits(3), bits.bits(3))
        if kind >= len(KeyType) or codec >= len(CODECS) or max(filters) >= len(CHROMA_FILTERS):
            raise StreamError("a screen key's header is damaged")
        return cls(KeyType(kind), CODECS[codec], filters, bits.bits(32))


def pack(header: KeyHeader | None, tables: bytes) -> bytes:
    """The payload up to the picture."""
    out = BitWriter()
    if header:
        header.write(out)
    out.unsigned(len(tables), _LENGTH_ORDER)
    return out.getvalue() + tables


def unpack(bits: BitReader) -> tuple[bytes, bytes]:
    """The tables and the picture that follow any header."""
    length = bits.unsigned(_LENGTH_ORDER)
    rest = bits.rest()
    return rest[:length], rest[length:]


class Scene(NamedTuple):
    """What the tables should hold."""

    paints: set[Item[Paint]]
    strokes: set[Item[Stroke]]
    texts: set[Item[Caption]]


@dataclass(frozen=True)
class Tables:
    """What both ends hold after a record. Coding the next one leaves it as it is, so an attempt can be thrown away."""

    odds: Odds = field(default_factory=Odds.even)
    dictionary: Dictionary = field(default_factory=Dictionary)
    paints: Table[Paint] = field(default_factory=Table)
    strokes: Table[Stroke] = field(default_factory=Table)
    texts: Table[Caption] = field(default_factory=Table)

    def for_key(self, full: Tables) -> Tables:
        """Where a light key starts from: the full key's tables, and the shapes that have settled since."""
        return replace(full, dictionary=self.dictionary.doubted())

    def write(self, native: ctypes.CDLL | None, key: KeyHeader | None, scene: Scene) -> tuple[Tables, bytes]:
        coder = Coder(self.odds, native)
        return self._coded(coder, key, scene), coder.written()

    def read(self, native: ctypes.CDLL | None, key: KeyHeader | None, data: bytes) -> Tables:
        return self._coded(Coder(self.odds, native, data), key, Scene(set(), set(), set()))

    def _coded(self, coder: Coder, key: KeyHeader | None, scene: Scene) -> Tables:
        dictionary = self.dictionary.copy()
        syntax = PaintSyntax(dictionary, key=key is not None, full=key is not None and key.type == KeyType.FULL)
        return Tables(
            coder.odds,
            dictionary,
            code_table(coder, syntax, self.paints, scene.paints),
            code_table(coder, StrokeSyntax(), self.strokes, scene.strokes),
            code_table(coder, TextSyntax(), self.texts, scene.texts),
        )
