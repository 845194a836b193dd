"""Frames as the planes that fixed mode codes: signed samples about the middle of their range."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from onboard.frame import NEUTRAL, Frame, Picture, Video, plane_sizes
from onboard.kernels.warp import Samples
from onboard.stream.stamps import Stamp

Planes = list[Samples]

_DEEP_MIDDLE = 1 << 15


class Kind(IntEnum):
    """What a group holds of each frame: luma alone, luma and chroma, or a sensor's 16-bit counts."""

    GREY = 0
    COLOUR = 1
    DEEP = 2

    @property
    def bits(self) -> int:
        return 16 if self is Kind.DEEP else 8

    def sizes(self, video: Video) -> tuple[tuple[int, int], ...]:
        return plane_sizes(video.width, video.height)[: 3 if self is Kind.COLOUR else 1]

    def limited(self, plane: NDArray[np.int32]) -> Samples:
        half = 1 << self.bits - 1
        return np.clip(plane, -half, half - 1).astype(np.int16)


def kind_of(frames: Sequence[Frame], video: Video) -> Kind:
    if video.tone is not None and all(frame.counts is not None for frame in frames):
        return Kind.DEEP
    grey = all((plane == NEUTRAL).all() for frame in frames for plane in frame.picture[1:])
    return Kind.GREY if grey else Kind.COLOUR


def planes_of(frame: Frame, kind: Kind) -> Planes:
    if kind is not Kind.DEEP:
        return [
            np.subtract(plane, NEUTRAL, dtype=np.int16) for plane in frame.picture[: 3 if kind is Kind.COLOUR else 1]
        ]
    counts = frame.picture.y.astype(np.uint16) if frame.counts is None else frame.counts
    return [(counts ^ _DEEP_MIDDLE).view(np.int16)]


def frame_of(planes: Planes, kind: Kind, video: Video, stamp: Stamp) -> Frame:
    if kind is Kind.DEEP:
        assert video.tone is not None  # A header is refused otherwise.
        counts = planes[0].view(np.uint16) ^ np.uint16(_DEEP_MIDDLE)
        return Frame(Picture.from_grey(video.tone.apply(counts)), stamp.time_us, stamp.pose, counts)
    whole = [(plane + NEUTRAL).astype(np.uint8) for plane in planes]
    return Frame(Picture(*whole) if kind is Kind.COLOUR else Picture.from_grey(*whole), stamp.time_us, stamp.pose)
