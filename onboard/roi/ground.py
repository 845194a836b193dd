"""A place on the ground, seen through each frame's pose."""

from __future__ import annotations

import math

import numpy as np

from onboard.frame import Box, Frame, Video
from onboard.roi.spelling import GroundPoint, clipped

_HOLD_US = 1_000_000  # The box outlasts a gap in the telemetry by this long.
_RIM = np.array([(math.cos(turn), math.sin(turn)) for turn in np.arange(16) * math.pi / 8])
_MIN_DEPTH_M = 0.1


class GroundRegion:
    """`blind` says that the frames have no pose to find the place by."""

    def __init__(self, point: GroundPoint, video: Video) -> None:
        self.blind = False
        self._point, self._video = point, video
        self._boxes: list[Box] = []
        self._seen_us: int | None = None

    def find(self, frame: Frame) -> list[Box]:
        camera, pose = self._video.camera, frame.pose
        matrix = None if camera is None or pose is None else camera.ground_to_picture(pose, self._point.position)
        if matrix is None or not np.isfinite(matrix).all():
            self.blind = self._seen_us is None or frame.time_us - self._seen_us > _HOLD_US
            return [] if self.blind else self._boxes
        self.blind, self._seen_us, self._boxes = False, frame.time_us, []
        rim = np.column_stack([_RIM * self._point.radius_m, np.ones(len(_RIM))]) @ matrix.T
        if (rim[:, 2] > _MIN_DEPTH_M).any():
            # What is behind the camera goes far off the picture, on the side where it lies.
            pixels = rim[:, :2] / np.maximum(rim[:, 2:], _MIN_DEPTH_M) + 0.5
            (x, y), (w, h) = pixels.min(axis=0), np.maximum(np.ptp(pixels, axis=0), 1)
            self._boxes = [box] if (box := clipped(x, y, w, h, self._video)) else []
        return self._boxes
