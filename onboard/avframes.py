"""Conversions between pictures and PyAV frames or RGB arrays."""

from __future__ import annotations

from typing import cast

import av
import numpy as np

from onboard.frame import Picture, Plane, Video

_LIMITED_RANGE, _FULL_RANGE = 1, 2
_BT709 = 1


def plane_views(frame: av.VideoFrame) -> Picture:
    """The planes of an 8-bit 4:2:0 frame, sharing its memory."""
    views = (
        np.frombuffer(cast(bytes, p), np.uint8)[: p.height * p.line_size].reshape(p.height, -1) for p in frame.planes
    )
    return Picture(*(view[:, : plane.width] for view, plane in zip(views, frame.planes, strict=True)))


def from_av(frame: av.VideoFrame) -> Picture:
    """A copy of an 8-bit 4:2:0 frame."""
    return Picture(*(view.copy() for view in plane_views(frame)))


def to_av(picture: Picture, video: Video | None = None) -> av.VideoFrame:
    """A copy of the picture, labelled with the video's range and colour matrix."""
    frame = av.VideoFrame(picture.width, picture.height, "yuv420p")
    for view, plane in zip(plane_views(frame), picture, strict=True):
        view[:] = plane
    if video is not None:
        frame.color_range = _FULL_RANGE if video.full_range else _LIMITED_RANGE
        frame.colorspace = video.colorspace
    return frame


def to_rgb(picture: Picture, video: Video | None = None) -> Plane:
    """Rows of RGB pixels, for people to look at."""
    matrix = "ITU709" if video is not None and video.colorspace == _BT709 else "ITU601"
    source_range = "JPEG" if video is not None and video.full_range else "MPEG"
    rgb = to_av(picture).reformat(format="rgb24", src_colorspace=matrix, src_color_range=source_range)
    return np.ascontiguousarray(rgb.to_ndarray(), np.uint8)


def from_rgb(rgb: Plane) -> Picture:
    """A limited-range BT.601 picture."""
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")
    return from_av(frame.reformat(format="yuv420p", dst_colorspace="ITU601", dst_color_range="MPEG"))
