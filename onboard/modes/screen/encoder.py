"""The aircraft's side of screen mode."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onboard.codecs import nal
from onboard.codecs.base import CodecSetup, qp_map_shape
from onboard.codecs.opening import open_encoder
from onboard.coding import DEFAULT_QP, MAX_QP, Coding
from onboard.frame import Frame, Video
from onboard.kernels import open_kernels
from onboard.modes.base import Coded, Encoder
from onboard.modes.screen.payload import KeyHeader, KeyType, Tables, pack
from onboard.modes.screen.text_only import TextEncoder
from onboard.modes.steering import Steering
from onboard.screen.analysis import Analyser, native_library
from onboard.screen.dictionary import MAX_PIXELS
from onboard.screen.redrawing import E, Redrawer, Terms
from onboard.screen.text_table import items_of
from onboard.stream.records import RecordWriter
from onboard.stream.stamps import Stamp

_CYCLE_US = 2_000_000


def ScreenEncoder(video: Video, coding: Coding) -> Encoder:
    return TextEncoder(video, coding) if coding.text_only else PictureEncoder(video, coding)


class PictureEncoder:
    def __init__(self, video: Video, coding: Coding) -> None:
        self._video, self._coding = video, coding
        self._kernels = open_kernels(coding.kernels)
        self._native = native_library(self._kernels)
        self._analyser = Analyser(self._kernels)
        self._redrawer = Redrawer(video.width, video.height)
        self._steering = Steering(video, coding, resizable=False)
        self._writer = RecordWriter("screen", video)
        self._size = max(video.width + video.width % 2, 16), max(video.height + video.height % 2, 16)
        setup = CodecSetup(Video(*self._size, video.fps), coding.codec, coding.preset)
        self._encoder = open_encoder(setup, coding.encoder)
        self._tables = self._full = Tables()
        self._full_at: int | None = None
        self._tag = 0
        self._index = 0
        self._qp = DEFAULT_QP if coding.qp is None else coding.qp

    def encode(self, frame: Frame) -> list[Coded]:
        stamp = Stamp(self._index, frame.time_us, frame.pose)
        self._index += 1
        slot = self._steering.schedule(frame)
        seen = self._analyser.look(frame.picture)
        full = slot.key and (self._full_at is None or frame.time_us - self._full_at >= _CYCLE_US)
        start = Tables() if full else self._tables.for_key(self._full) if slot.key else self._tables
        step = 2 ** ((self._qp - 4) / 6) * E('ST',.3)
        terms = Terms(stamp.index, slot.key, full, step, math.inf, MAX_PIXELS - start.dictionary.pixels, start.dictionary.ready)
        self._redrawer.update(frame.picture, seen.marks, seen.letters, terms)
        if full:
            self._full_at, self._tag = frame.time_us, zlib.crc32(frame.picture.y.tobytes())
        header = KeyHeader(KeyType.FULL if full else KeyType.LIGHT, self._coding.codec, self._redrawer.filters, self._tag) if slot.key else None
        paints = {drawn.item for drawn in self._redrawer.drawn.values()}
        self._tables, tables = start.write(self._native, header, paints, items_of(seen.texts, start.texts))
        if full:
            self._full = self._tables
        rest = self.rest = self._redrawer.rest(frame.picture).fitted(*self._size)
        if slot.key: self._n=0
        self._n+=1
        off = round(-E('KB',1.8)*math.log2(min(self._coding.keyint,60))) if slot.key else int(E('PP',0))*(-1,0,-.5,0)[(self._n-1)%4]
        plan = self._steering.plan(frame, picture=rest, qp_offset=int(off+E('QO',2)), side_bytes=len(tables))
        picture = nal.compact(self._encoder.encode(rest, plan.qp_map, key=slot.key), self._coding.codec)
        self.sizes = len(tables), len(picture)
        data = self._writer.write([stamp], pack(header, tables, picture), key=slot.key)
        self._steering.spent(len(data))
        return [Coded(data, slot.key, (stamp,), qp_map=plan.qp_map, regions=plan.regions, texts=tuple(seen.texts))]

    def finish(self) -> list[Coded]:
        self._encoder.close()
        return [Coded(self._writer.end(), False, ())]

    def request_key(self) -> None:
        self._full_at = None
        self._steering.request_key()

    def set_bitrate(self, bitrate: int) -> None:
        self._steering.set_bitrate(bitrate)

    def set_roi(self, roi: Sequence[str]) -> None:
        self._steering.set_roi(roi)

    def backends(self) -> dict[str, str]:
        return {"encoder": self._encoder.name, "lenet": self._kernels.backends()["lenet"], **self._steering.status()}
