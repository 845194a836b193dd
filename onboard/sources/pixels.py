"""Turns decoded frames of any pixel format into upright 8-bit 4:2:0 pictures."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple, cast

import av
import numpy as np
from av.video.reformatter import Colorspace, VideoReformatter
from numpy.typing import NDArray

from onboard.avframes import from_av
from onboard.errors import InputError
from onboard.frame import Counts, Frame, Picture, ToneMap, Video, check_size

_FULL_RANGE, _LIMITED_RANGE = 2, 1
_UNKNOWN_MATRIX, _BT601 = 2, 6
_VIDEO_BITS = 10  # Grey samples deeper than this come from a sensor, and fill only a sliver of their range.
_TONE_TAIL = 0.0005  # The share of samples at each end that may clip: dead pixels and glints.
_TONE_MARGIN = 0.05  # Room at each end, as a share of the span, for the frames that were not looked at.
_LEAST_SPAN = 255  # Stretching further than a level a count would only magnify noise.


class Orientation(NamedTuple):
    """How to set a stored picture upright: swap its axes, then mirror it."""

    swap: bool = False
    mirror_x: bool = False
    mirror_y: bool = False

    @classmethod
    def from_exif(cls, code: object) -> Orientation:
        return cls(code in (5, 6, 7, 8), code in (2, 3, 6, 7), code in (3, 4, 7, 8))

    @classmethod
    def from_display_matrix(cls, frame: av.VideoFrame) -> Orientation:
        matrix = frame.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        return cls(True, c < 0, b < 0) if abs(b) > abs(a) else cls(False, a < 0, d < 0)

    def apply(self, plane: NDArray[Any]) -> NDArray[Any]:
        if not any(self):
            return plane
        turned = plane.T if self.swap else plane
        return np.ascontiguousarray(turned[:: -1 if self.mirror_y else 1, :: -1 if self.mirror_x else 1])


def has_counts(frame: av.VideoFrame) -> bool:
    return frame.format.name.startswith("gray") and frame.format.components[0].bits > _VIDEO_BITS


def counts_of(frame: av.VideoFrame) -> Counts:
    if frame.format.name.startswith("grayf") or frame.format.components[0].bits > 16:
        raise InputError("the pictures hold floating-point or 32-bit samples; convert them to 16-bit counts")
    plane = frame.planes[0]
    samples: Counts = np.frombuffer(cast(bytes, plane), ">u2" if frame.format.is_big_endian else "<u2")
    return samples[: plane.height * plane.line_size // 2].reshape(plane.height, -1)[:, : plane.width].astype(np.uint16)


def fit_tone(samples: Iterable[av.VideoFrame], margin: float = _TONE_MARGIN) -> ToneMap:
    """One mapping that suits all these frames, so that the picture's brightness never pumps."""
    histogram = np.zeros(1 << 16, np.int64)
    for frame in samples:
        histogram += np.bincount(counts_of(frame).ravel(), minlength=len(histogram))
    low, high = np.searchsorted(np.cumsum(histogram), np.array([_TONE_TAIL, 1 - _TONE_TAIL]) * histogram.sum()).tolist()
    span = min(max(round((high - low) * (1 + 2 * margin)), _LEAST_SPAN), 65535)
    start = min(max((low + high - span) // 2, 0), 65535 - span)
    return ToneMap(start, start + span)


def _is_rgb(frame: av.VideoFrame) -> bool:
    return bool(frame.format.is_rgb or frame.format.has_palette or frame.format.is_bayer)


def _is_full_range(frame: av.VideoFrame) -> bool:
    if frame.format.name.startswith(("gray", "ya", "mono")):
        return frame.color_range != _LIMITED_RANGE
    return frame.format.name.startswith("yuvj") or frame.color_range == _FULL_RANGE


def describe_video(
    first: av.VideoFrame, orientation: Orientation, fps: Fraction, aspect: Fraction, tone: ToneMap | None
) -> Video:
    """What frames like this one become. YUV keeps its range and matrix; RGB becomes limited-range BT.601."""
    width, height = (first.height, first.width) if orientation.swap else (first.width, first.height)
    check_size(width, height)
    full_range = tone is not None or (not _is_rgb(first) and _is_full_range(first))
    matrix = _BT601 if _is_rgb(first) else int(first.colorspace) or _UNKNOWN_MATRIX
    return Video(width, height, fps, full_range, matrix, 1 / aspect if orientation.swap else aspect, tone)


class Converter:
    """Makes frames that fit one `Video`. Samples that fit it already are copied untouched."""

    def __init__(self, video: Video) -> None:
        self._video = video
        self._scaler = VideoReformatter()

    def convert(self, frame: av.VideoFrame, orientation: Orientation, time_us: int) -> Frame:
        video = self._video
        size = (video.height, video.width) if orientation.swap else (video.width, video.height)
        if video.tone is None:
            return Frame(Picture(*map(orientation.apply, self._picture(frame, *size))), time_us)
        if not has_counts(frame) or (frame.width, frame.height) != size:
            frame = self._scaler.reformat(frame, *size, format="gray16le")
        counts = orientation.apply(counts_of(frame))
        return Frame(Picture.from_grey(video.tone.apply(counts)), time_us, counts=counts)

    def _picture(self, frame: av.VideoFrame, width: int, height: int) -> Picture:
        full_range = _is_rgb(frame) or _is_full_range(frame)
        if (frame.width, frame.height, full_range) == (width, height, self._video.full_range):
            if frame.format.name in ("yuv420p", "yuvj420p"):
                return from_av(frame)
            if frame.format.name == "gray":
                return Picture.from_grey(np.array(frame.to_ndarray(), np.uint8))
        converted = self._scaler.reformat(
            frame,
            width,
            height,
            "yuv420p",
            src_colorspace=Colorspace.ITU601,  # The same matrix on both sides leaves YUV as it is.
            dst_colorspace=Colorspace.ITU601,
            interpolation="BICUBIC",
            src_color_range="JPEG" if full_range else "MPEG",
            dst_color_range="JPEG" if self._video.full_range else "MPEG",
        )
        return from_av(converted)
