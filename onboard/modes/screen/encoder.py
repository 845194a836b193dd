"""The aircraft's side of screen mode."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, qp_map_shape
from onboard.codecs.rewinding import RewindingEncoder
from onboard.coding import DEFAULT_QP, MAX_QP, Coding
from onboard.frame import Frame, Video
from onboard.kernels import open_kernels
from onboard.modes.base import Coded
from onboard.modes.screen.payload import KeyHeader, KeyType, Scene, Tables, pack
from onboard.modes.steering import Plan, Steering
from onboard.screen.analysis import native_library
from onboard.screen.ceilings import quantiser_step
from onboard.screen.redrawing import Allowance
from onboard.screen.separation import Parts, Separator
from onboard.screen.text_table import items_of
from onboard.stream.records import RecordWriter
from onboard.stream.stamps import Stamp

_MIN_SIDE = 64
_CYCLE_S = (2.0, 10.0)  # between full keys: the usual time, and the longest, on a link that the dictionary would fill
_DICTIONARY_SHARE = 0.2  # of the bit rate
_SHAPE_SECONDS = 0.55  # of link time for a frame's new shapes. A digit that is left to the codec soon costs more.
_GLYPH_STEP = 0.3  # of the codec's step, since a glyph is sent once and seen often
_KEY_BOOST = (1.2, 0.8)  # QP below the rest for each doubling of the key interval: drawn screens, and natural video
_FILMED_BOOSTS = (2, -2, -1, -2)  # A better picture now and then serves the poorer ones after it.
_LONGEST_BOOSTED = 64  # frames
_MAX_FAVOUR = 6  # QP, for text in a key that must fit a bit rate
_H265_BLOCKS, _H265_KEY_BLOCKS = 4, 2  # of the QP map, along the side of its largest block
_USUAL_BITS_A_PIXEL = 0.02  # at the default QP


class PictureEncoder:
    """An `Encoder` that sends the tables, and the rest of the picture through a stock codec."""

    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._steering = Steering(video, coding, resizable=False)
        self._kernels = open_kernels(coding.kernels)
        self._native = native_library(self._kernels)
        self._separator = Separator(video.width, video.height, self._kernels)
        self._writer = RecordWriter("screen", video)
        self._size = width, height = [max(side + side % 2, _MIN_SIDE) for side in (video.width, video.height)]
        setup = CodecSetup(Video(width, height, video.fps), coding.codec, coding.preset, graphics=True)
        # Rewinding stalls for up to a group of pictures, which only a file can bear.
        self._encoder = RewindingEncoder(setup, coding.encoder, rewinds=bool(video.frames and self._steering.bitrate))
        self._tables = self._full = Tables()
        self._header = KeyHeader(KeyType.FULL)
        self._next_full_us: float = -math.inf
        self._index = self._since_key = 0
        self._qp: float = DEFAULT_QP if coding.qp is None else coding.qp
        if self._steering.bitrate:
            bits_a_pixel = self._steering.bitrate / (video.width * video.height * video.fps)
            self._qp = min(max(DEFAULT_QP - 8 * math.log2(bits_a_pixel / _USUAL_BITS_A_PIXEL), 0), MAX_QP)

    def encode(self, frame: Frame) -> list[Coded]:
        stamp = Stamp(self._index, frame.time_us, frame.pose)
        self._index += 1
        if self._tables.dictionary.crowded:
            self.request_key()
        slot = self._steering.schedule(frame)
        coded = None if slot.skip else self._coded(frame, stamp, slot.key)
        coded = coded or Coded(self._writer.write([stamp], b"", key=False), False, (stamp,), skipped=1)
        self._steering.spent(len(coded.data))
        return [coded]

    def _coded(self, frame: Frame, stamp: Stamp, key: bool) -> Coded | None:
        """None if the frame has to give way to hold the rate."""
        full = key and frame.time_us >= self._next_full_us
        parts = self._separator.split(frame.picture, self._allowance(full), key=key, full=full)
        if full:
            settings = stamp.index, stamp.time_us, self._qp, self._steering.bitrate
            tag = zlib.crc32(parts.rest.y.tobytes(), zlib.crc32(repr(settings).encode()))
            self._header = KeyHeader(KeyType.FULL, self._coding.codec, parts.filters, tag)
        tables, side = self._side(parts, key, full)
        rest = parts.rest.fitted(*self._size)
        again: Plan | None = self._plan(
            frame, parts._replace(rest=rest), self._writer.size([stamp], len(side), key=key)
        )
        while again is not None:
            if (plan := again).skip:
                return None
            if plan.key != key:
                key = True
                tables, side = self._side(parts, key, full)
            qp_map = plan.qp_map if key else np.minimum(plan.qp_map, self._ceilings(parts, key)).astype(np.uint8)
            payload = side + nal.compact(self._encoder.encode(rest, qp_map, key=key), self._coding.codec)
            again = self._steering.retry(
                self._writer.size([stamp], len(payload), key=key), undoable=self._encoder.can_rewind
            )
        self._encoder.keep()
        self._separator.keep()
        self._tables, self._qp = tables, plan.qp if self._steering.bitrate and not key else self._qp
        self._since_key = 1 if key else self._since_key + 1
        if full:
            self._full, self._next_full_us = tables, frame.time_us + self._cycle_seconds(8 * len(side)) * 1e6 - 1000
        data = self._writer.write([stamp], payload, key=key)
        return Coded(data, key, (stamp,), qp_map=qp_map, regions=plan.regions, texts=tuple(parts.texts))

    def _allowance(self, full: bool) -> Allowance:
        bits = _SHAPE_SECONDS * (self._steering.bitrate or math.inf)
        ready = set() if full else self._tables.dictionary.ready
        return Allowance(_GLYPH_STEP * quantiser_step(self._qp), bits, ready)

    def _cycle_seconds(self, bits: int) -> float:
        usual, longest = _CYCLE_S
        return min(max(usual, bits / (_DICTIONARY_SHARE * (self._steering.bitrate or math.inf))), longest)

    def _side(self, parts: Parts, key: bool, full: bool) -> tuple[Tables, bytes]:
        """The tables after this frame, and the payload up to the picture."""
        start = Tables() if full else self._tables.for_key(self._full) if key else self._tables
        header = replace(self._header, type=KeyType.FULL if full else KeyType.LIGHT) if key else None
        scene = Scene(parts.paints, parts.strokes, items_of(parts.texts, start.texts))
        tables, data = start.write(self._native, header, scene)
        return tables, pack(header, data)

    def _plan(self, frame: Frame, parts: Parts, side_bytes: int) -> Plan:
        boost, offsets = 0, None
        if self._steering.schedule(frame).key:
            doublings = math.log2(min(self._coding.keyint, _LONGEST_BOOSTED))
            boost = round(doublings * _KEY_BOOST[parts.filmed])
            most = _MAX_FAVOUR if self._steering.bitrate else MAX_QP
            offsets = (self._ceilings(parts, True) - round(self._qp - boost)).clip(-most, 0)
        elif parts.filmed:
            boost = _FILMED_BOOSTS[self._since_key % len(_FILMED_BOOSTS)]
        return self._steering.plan(
            frame, picture=parts.rest, qp_offset=-boost, block_offsets=offsets, side_bytes=side_bytes
        )

    def _ceilings(self, parts: Parts, key: bool) -> NDArray[np.int16]:
        """H.265 judges a large block at its mean QP, and would skip a new digit in it. So all of it is lowered."""
        side = 1 if self._coding.codec == "h264" else _H265_KEY_BLOCKS if key else _H265_BLOCKS
        rows, columns = qp_map_shape(*self._size)
        known_rows, known_columns = parts.ceilings.shape
        margins = (0, rows + -rows % side - known_rows), (0, columns + -columns % side - known_columns)
        ceilings, news = (np.pad(blocks, margins, mode="edge") for blocks in (parts.ceilings, parts.news))
        lowest = news.reshape(-1, side, news.shape[1] // side, side).min(axis=(1, 3))
        return np.asarray(np.minimum(ceilings, lowest.repeat(side, 0).repeat(side, 1))[:rows, :columns], np.int16)

    def finish(self) -> list[Coded]:
        self._encoder.close()
        self._kernels.close()
        return [Coded(self._writer.end(), False, ())]

    def request_key(self) -> None:
        self._next_full_us = -math.inf
        self._steering.request_key()

    def set_bitrate(self, bitrate: int) -> None:
        self._steering.set_bitrate(bitrate)

    def set_roi(self, roi: Sequence[str]) -> None:
        self._steering.set_roi(roi)

    def backends(self) -> dict[str, str]:
        return {"encoder": self._encoder.name, "lenet": self._kernels.backends()["lenet"], **self._steering.status()}
