"""Fixed mode's decoder. It gives every frame whose anchors arrived, and no other."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import NamedTuple

from onboard.errors import StreamError
from onboard.frame import Frame, Video
from onboard.kernels import Kernels
from onboard.modes.base import Decoded
from onboard.modes.fixed.header import read_header
from onboard.modes.fixed.jpeg2000 import expand
from onboard.modes.fixed.mosaic import Mosaic, most_frames
from onboard.modes.fixed.planes import frame_of, planes_of
from onboard.modes.fixed.predicting import Predictor, rebuild
from onboard.stream.bits import BitReader
from onboard.stream.records import Record


class Key(NamedTuple):
    """A group's decoded key frame, and the checksum by which the next group names it."""

    frame: Frame
    checksum: int


def checksum(payload: bytes) -> int:
    return zlib.crc32(payload)


class FixedDecoder:
    def __init__(self, kernels: Kernels, map_folder: Path | None = None) -> None:
        self._kernels = kernels
        self._key: Key | None = None
        self._video: Video | None = None

    def decode(self, record: Record) -> list[Decoded]:
        video, count = record.video, len(record.stamps)
        key, self._key = self._key if video == self._video else None, None
        bits = BitReader(record.payload)
        header = read_header(bits, video, count)
        if count > most_frames(video, header.kind):
            raise StreamError("a group holds more frames than the format allows")
        mosaic = Mosaic(video, header.kind, count)
        picture = expand(bits.rest().rstrip(b"\0"), mosaic.shape)
        before = planes_of(key.frame, header.kind) if key and key.checksum == header.follows else None
        rebuilt = rebuild(Predictor(self._kernels, video, header, before), header, mosaic, picture)
        frames = {place: frame_of(planes, header.kind, video, record.stamps[place]) for place, planes in rebuilt}
        if count - 1 in frames:
            self._key, self._video = Key(frames[count - 1], checksum(record.payload)), video
        return [Decoded(record.stamps[place].index, frames[place], video) for place in sorted(frames)]

    def finish(self) -> list[Decoded]:
        """Nothing is held back: a group decodes as soon as it arrives."""
        return []
